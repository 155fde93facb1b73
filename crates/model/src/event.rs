//! What a program does, as analysers see it.

use crate::{Address, FunctionId, ProcessId, StackId, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub thread: ThreadId,
    pub stack: StackId,
    pub operation: Operation,
}

/// An event that lets others go on (`Unlock`, `Release`, `Spawn`, `End`), and a plain access, is
/// told just before it happens. One that may have waited (`Lock`, `Acquire`, `Join`), and an atomic
/// operation, is told just after.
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
    /// Of no size where a filter has dropped the access, and left the synchronisation.
    Atomic {
        address: Address,
        size: u64,
        effect: AtomicEffect,
        order: MemoryOrder,
    },
    Fence(MemoryOrder),
    /// The thread has been held up since its last `Access`, and now makes it.
    Proceed,
    /// Memory is given back. The write that this counts as has been told already.
    Free {
        address: Address,
        size: u64,
    },
    Start,
    End,
    /// As `Lock`, by a call that would not have waited for ever.
    TryLock(Address, LockMode),
    /// A lock or another object was set up: it is not the one that was at its address before.
    Create(Address),
    Destroy(Address),
    /// The thread is about to make a call that may wait. It may fail, too.
    Attempt(Target),
    /// It has found that it must wait, without a time limit.
    Block(Target),
    /// Not of a lock or a thread: a post, a signal, an arrival.
    Release(Target),
    Acquire(Target),
    /// Of a function that an analyser has asked for. The arguments are the first six as declared,
    /// `this` first; missing ones are zero. A signed one is extended with its sign, a floating-point
    /// one gives its bits, and a struct its first word. The stack has the function innermost.
    Call {
        function: FunctionId,
        arguments: [u64; 6],
    },
    /// No result if an exception, a jump or a cancellation ended the call. `void` is zero.
    Return {
        function: FunctionId,
        result: Option<u64>,
    },
    Transaction(TransactionStep),
}

/// Of transactional memory. Each start is ended by one of the others, innermost first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionStep {
    Start,
    Commit,
    /// Rolled back, to be tried again.
    Abort,
    /// Rolled back for good, as the program asked.
    Cancel,
}

/// What a thread synchronises with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Lock(Address, LockMode),
    Condition(Address),
    Semaphore(Address),
    Barrier(Address),
    Futex(Address),
    Thread(ThreadId),
    /// The end of this child, or else of any.
    Child(Option<ProcessId>),
    /// A lock on the file that a process has open under this descriptor.
    FileLock(ProcessId, i32),
    /// A pipe, a signal, a one-time initialisation or an annotation. The address may be made up.
    Other(Address),
}

impl Target {
    /// Of an object of the program.
    pub const fn address(self) -> Option<Address> {
        match self {
            Self::Lock(address, _)
            | Self::Condition(address)
            | Self::Semaphore(address)
            | Self::Barrier(address)
            | Self::Futex(address) => Some(address),
            Self::Thread(_) | Self::Child(_) | Self::FileLock(..) | Self::Other(_) => None,
        }
    }

    /// Changes its [`address`](Self::address), if it has one.
    pub fn moved(mut self, change: impl FnOnce(Address) -> Address) -> Self {
        if let Self::Lock(address, _)
        | Self::Condition(address)
        | Self::Semaphore(address)
        | Self::Barrier(address)
        | Self::Futex(address) = &mut self
        {
            *address = change(*address);
        }
        self
    }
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
