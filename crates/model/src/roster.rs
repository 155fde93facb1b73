//! What the processes of a run tell the reporter without a message. It has a fixed size, so that
//! any number of short processes leaves the channel small, and each entry is written in one step.

use crate::ProcessId;
use core::hash::{Hash, Hasher};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

/// Linux gives out no higher id.
const PROCESS_IDS: usize = 1 << 22;
const SLOTS: usize = 256;

const WATCHED: u8 = 1;
const PROGRAM: u8 = 2;
/// The executable that it has now, or last had, is a watched one that it started itself.
const STARTED: u8 = 4;
const HAS_WATCHED_DESCENDANT: u8 = 8;

#[repr(C)]
pub struct Roster {
    processes: AtomicU32,
    starts: AtomicU32,
    /// Digests of the programs that have described themselves.
    introduced: [AtomicU64; SLOTS],
    /// Each is a [`MappedObject`], and in its lowest bit whether it is writable.
    mapped: [AtomicU64; SLOTS],
    marks: [AtomicU8; PROCESS_IDS],
}

/// A digest of the identity of a file or segment. It only serves to name unwatched processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MappedObject(u64);

impl MappedObject {
    pub fn file(device: u64, inode: u64) -> Self {
        Self(digest((device, inode)) << 1 | 1 << 63)
    }

    pub fn segment(id: u64) -> Self {
        Self::file(u64::MAX, id)
    }
}

impl Roster {
    fn mark(&self, process: ProcessId) -> &AtomicU8 {
        &self.marks[process.0 as usize % PROCESS_IDS]
    }

    /// A watched executable has started, somewhere below the `unrace run` that is `supervisor`.
    pub fn count_start(&self, process: ProcessId, supervisor: ProcessId) {
        self.starts.fetch_add(1, Relaxed);
        self.mark(supervisor).fetch_or(HAS_WATCHED_DESCENDANT, Relaxed);
        if self.mark(process).fetch_or(WATCHED | STARTED, Relaxed) & WATCHED == 0 {
            self.processes.fetch_add(1, Relaxed);
        }
    }

    pub fn count_fork(&self, child: ProcessId) {
        self.mark(child).store(WATCHED, Relaxed);
        self.processes.fetch_add(1, Relaxed);
    }

    /// The process is about to execute another program.
    pub fn note_exec(&self, process: ProcessId) {
        self.mark(process).fetch_and(!STARTED, Relaxed);
    }

    pub fn has_started_watched(&self, process: ProcessId) -> bool {
        self.mark(process).load(Relaxed) & STARTED != 0
    }

    /// `supervisor` is about to execute its program in `process`.
    pub fn note_program(&self, process: ProcessId, supervisor: ProcessId) {
        self.mark(supervisor).store(0, Relaxed);
        self.mark(process).store(PROGRAM, Relaxed);
    }

    pub fn processes(&self) -> usize {
        self.processes.load(Relaxed) as usize
    }

    pub fn starts(&self) -> usize {
        self.starts.load(Relaxed) as usize
    }

    /// It may have executed something else since.
    pub fn was_watched(&self, process: ProcessId) -> bool {
        self.mark(process).load(Relaxed) & WATCHED != 0
    }

    pub fn is_program(&self, process: ProcessId) -> bool {
        self.mark(process).load(Relaxed) & PROGRAM != 0
    }

    pub fn has_watched_descendant(&self, supervisor: ProcessId) -> bool {
        self.mark(supervisor).load(Relaxed) & HAS_WATCHED_DESCENDANT != 0
    }

    /// Calls `introduce`, unless a process with the same `traits` lately has.
    pub fn introduce_once(&self, traits: impl Hash, introduce: impl FnOnce()) {
        let digest = digest(traits) | 1 << 63;
        let slot = &self.introduced[digest as usize % SLOTS];
        if slot.load(Relaxed) != digest {
            introduce();
            slot.store(digest, Relaxed);
        }
    }

    /// Returns whether that is news. It may displace another object.
    pub fn note_mapping(&self, object: MappedObject, is_writable: bool) -> bool {
        let entry = object.0 | u64::from(is_writable);
        self.mapped[entry as usize % SLOTS].swap(entry, Relaxed) != entry
    }

    /// What has been mapped since the last call, and whether for writing.
    pub fn take_mappings(&self) -> impl Iterator<Item = (MappedObject, bool)> {
        let taken = self.mapped.iter().filter(|slot| slot.load(Relaxed) != 0);
        taken
            .map(|slot| slot.swap(0, Relaxed))
            .map(|entry| (MappedObject(entry & !1), entry & 1 != 0))
    }
}

/// FNV-1a, which is the same in every process.
fn digest(value: impl Hash) -> u64 {
    struct Fnv(u64);
    impl Hasher for Fnv {
        fn write(&mut self, bytes: &[u8]) {
            for &byte in bytes {
                self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
            }
        }

        fn finish(&self) -> u64 {
            self.0
        }
    }
    let mut hasher = Fnv(0xcbf2_9ce4_8422_2325);
    value.hash(&mut hasher);
    hasher.finish()
}
