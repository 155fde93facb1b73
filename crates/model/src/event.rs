//! What a program does, as analysers see it.

use crate::{Address, StackId, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub thread: ThreadId,
    pub stack: StackId,
    pub operation: Operation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Access {
        address: Address,
        size: u64,
        kind: AccessKind,
    },
    /// Memory is handed out anew, and has no past.
    Fresh {
        address: Address,
        size: u64,
    },
    Spawn(ThreadId),
    Join(ThreadId),
    Lock(Address, LockMode),
    Unlock(Address, LockMode),
    Atomic {
        address: Address,
        size: u64,
        effect: AtomicEffect,
        order: MemoryOrder,
    },
    Fence(MemoryOrder),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AccessKind {
    Read,
    Write,
    AtomicRead,
    AtomicWrite,
}

impl AccessKind {
    pub const fn writes(self) -> bool {
        matches!(self, Self::Write | Self::AtomicWrite)
    }

    pub const fn is_atomic(self) -> bool {
        matches!(self, Self::AtomicRead | Self::AtomicWrite)
    }

    /// Whether two such accesses to one byte race unless they are ordered.
    pub const fn conflicts_with(self, other: Self) -> bool {
        (self.writes() || other.writes()) && !(self.is_atomic() && other.is_atomic())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum LockMode {
    Exclusive,
    Shared,
}

/// What an atomic operation did. A failed compare-and-swap is a `Load`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtomicEffect {
    Load,
    Store,
    Update,
}

impl AtomicEffect {
    pub const fn access_kind(self) -> AccessKind {
        match self {
            Self::Load => AccessKind::AtomicRead,
            Self::Store | Self::Update => AccessKind::AtomicWrite,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryOrder {
    Relaxed,
    Acquire,
    Release,
    AcquireRelease,
    Sequential,
}

impl MemoryOrder {
    pub const fn acquires(self) -> bool {
        matches!(self, Self::Acquire | Self::AcquireRelease | Self::Sequential)
    }

    pub const fn releases(self) -> bool {
        matches!(self, Self::Release | Self::AcquireRelease | Self::Sequential)
    }
}
