//! What a process did, in figures. An analyser names sites and subjects by id, and a message spells
//! them out.

use crate::{RawLocation, RawStack};
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Figures<Site, Subject> {
    pub events: Vec<(EventKind, u64)>,
    pub sites: Vec<(Site, Accesses)>,
    /// The busiest first.
    pub variables: Vec<(Subject, Uses)>,
    /// The most waited for first.
    pub locks: Vec<(Subject, Uses)>,
}

/// A site has one frame.
pub type RawFigures = Figures<RawStack, RawSubject>;

/// A variable or a lock, and one use of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawSubject {
    pub location: RawLocation,
    pub size: u64,
    pub stack: RawStack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    Read,
    Write,
    Atomic,
    Fence,
    Lock,
    Unlock,
    Release,
    Acquire,
    Block,
    Spawn,
    Join,
    Free,
    Call,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accesses {
    pub reads: u64,
    pub writes: u64,
}

/// Sorts by waits, and then by uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Uses {
    /// How often a thread had to wait for the lock.
    pub waits: u64,
    /// How often the lock was taken, or the variable accessed since it became shared.
    pub count: u64,
}

impl core::ops::AddAssign for Accesses {
    fn add_assign(&mut self, more: Self) {
        self.reads += more.reads;
        self.writes += more.writes;
    }
}

impl core::ops::AddAssign for Uses {
    fn add_assign(&mut self, more: Self) {
        self.waits += more.waits;
        self.count += more.count;
    }
}
