//! The log of every event. A process writes it to a ring in the channel, which the reporter empties:
//! so the log needs no more room however long the run, and its last entry outlives a crash.

use crate::RawEvent;
use alloc::{string::String, vec::Vec};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEntry {
    /// One word, such as `read` or `try-lock`.
    pub operation: String,
    /// A memory order, a mode or a result.
    pub remark: Option<String>,
    /// Without locks, and with the innermost frames only.
    pub event: RawEvent,
}

impl LogEntry {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_allocvec(self).expect("every entry has an encoding")
    }

    /// Takes one entry off the front of `bytes`, and returns its encoding too.
    pub fn decode<'a>(bytes: &mut &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (entry, rest) = postcard::take_from_bytes(bytes).ok()?;
        Some((entry, bytes.split_off(..bytes.len() - rest.len())?))
    }
}

/// For one writer and one reader. All zeroes is an empty ring, and any bytes are a valid one.
#[repr(C)]
pub struct Ring {
    /// Both count bytes, and wrap round.
    written: AtomicU32,
    read: AtomicU32,
    bytes: [AtomicU8; Self::CAPACITY],
}

impl Ring {
    pub const CAPACITY: usize = 1 << 16;

    /// Writes all of `entry`, or nothing if it does not fit. Returns the room that is left.
    pub fn push(&self, entry: &[u8]) -> Option<usize> {
        let written = self.written.load(Relaxed);
        let unread = written.wrapping_sub(self.read.load(Acquire)) as usize;
        let room = Self::CAPACITY.checked_sub(unread + entry.len())?;
        for (byte, cell) in entry.iter().zip(self.cells_from(written)) {
            cell.store(*byte, Relaxed);
        }
        self.written.store(written.wrapping_add(entry.len() as u32), Release);
        Some(room)
    }

    /// Whole entries only.
    pub fn take_all(&self) -> Vec<u8> {
        let (read, written) = (self.read.load(Relaxed), self.written.load(Acquire));
        let unread = (written.wrapping_sub(read) as usize).min(Self::CAPACITY);
        let bytes = self.cells_from(read).take(unread).map(|cell| cell.load(Relaxed)).collect();
        self.read.store(written, Release);
        bytes
    }

    fn cells_from(&self, position: u32) -> impl Iterator<Item = &AtomicU8> {
        self.bytes[position as usize % Self::CAPACITY..].iter().chain(&self.bytes)
    }
}
