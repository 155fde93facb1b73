//! Small facts that all processes of the run can look up without a lock. A new note may push an old
//! one out, so the lack of one must always lead to more order.

use crate::base::id_table::scramble;
use crate::commons::Part;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};

const NOTES: usize = 1 << 16;

#[derive(Clone, Copy)]
pub enum Note {
    /// The inbox of the connected Unix socket with this inode.
    Socket(u64),
    /// A watched process made this inbox, when the run had started so many programs.
    Made(u64),
    /// A watched process has written to this inbox.
    Written(u64),
    /// A watched process has read from it.
    Read(u64),
    /// This process is watched, and has sent this signal.
    Signaller(u32, i32),
    /// Whether the name existed when a watched process last changed or saw it.
    Name(u64),
    /// A watched process has mapped this file, shared and for writing.
    Mapped(u64),
}

impl Note {
    /// The cell holds the tag above the value.
    fn cell_and_tag(self) -> (&'static AtomicU64, u64) {
        let (kind, key) = match self {
            Self::Socket(inode) => (1, inode),
            Self::Made(inbox) => (2, inbox),
            Self::Written(inbox) => (3, inbox),
            Self::Read(inbox) => (4, inbox),
            Self::Signaller(process, signal) => (5, u64::from(process) << 8 | signal as u64),
            Self::Name(name) => (6, name),
            Self::Mapped(file) => (15, file),
        };
        let hash = scramble(scramble(scramble(key) ^ kind));
        // SAFETY: the part's one type.
        let cells = unsafe { Part::Notes.get::<[AtomicU64; NOTES]>() };
        (&cells[(hash >> 16) as usize % NOTES], hash >> 32 | 1)
    }

    pub fn get(self) -> Option<u32> {
        let (cell, tag) = self.cell_and_tag();
        Some(cell.load(Acquire)).filter(|note| note >> 32 == tag).map(|note| note as u32)
    }

    pub fn set(self, value: u32) {
        let (cell, tag) = self.cell_and_tag();
        let note = tag << 32 | u64::from(value);
        if cell.load(Acquire) != note {
            cell.store(note, Release);
        }
    }

    pub fn exists(self) -> bool {
        self.get().is_some()
    }

    pub fn make(self) {
        self.set(0);
    }
}
