//! The state that all processes of a run share. It has the same address in each, and starts as zeros.
//!
//! Any process may be killed between any two instructions. So a change here is either one store, or
//! is made under a [`Lock`] in steps that each leave things whole. What a killed process had in its
//! hands may leak.

mod clock_cell;
pub mod heap;
mod interner;
pub mod lives;
mod lock;

pub use clock_cell::ClockCell;
pub use interner::{Interned, intern};
pub use lock::{Guard, Lock};

use crate::base::layout;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Each belongs to one module.
#[derive(Clone, Copy)]
pub enum Part {
    Build,
    Lives,
    Interner,
    Sites,
    Claims,
    Flights,
    Noise,
    Roster,
    Slots,
    Tickets,
    Threads,
    Chunks,
    Objects,
    LockIds,
    OrderLog,
    OrderSearches,
    LostHolds,
    Holders,
    Waits,
    Notes,
    Outside,
    Descriptions,
    Semaphores,
    FileLocks,
    Pipes,
    Queues,
}

const PART_SIZE: usize = 32 << 30;

impl Part {
    /// # Safety
    /// A part must always be used as the same type, for which all zeros is valid.
    #[inline(always)]
    pub unsafe fn get<T>(self) -> &'static T {
        const { assert!(size_of::<T>() <= PART_SIZE) };
        // SAFETY: the caller's promise. The heap comes first.
        unsafe { layout::at(layout::COMMONS.start + heap::SIZE + self as usize * PART_SIZE) }
    }
}

/// A table of which only the start has ever been used.
#[repr(C)]
pub struct Table<T, const LIMIT: usize> {
    used: AtomicU32,
    items: [T; LIMIT],
}

impl<T, const LIMIT: usize> Table<T, LIMIT> {
    #[inline(always)]
    pub fn used(&self) -> &[T] {
        &self.items[..LIMIT.min(self.used.load(Relaxed) as usize)]
    }

    /// The first item from `start` on that `take` accepts, with its index.
    pub fn find(&self, start: usize, mut take: impl FnMut(&T) -> bool) -> Option<(usize, &T)> {
        self.items.iter().enumerate().skip(start).find(|&(index, item)| {
            if index >= self.used().len() {
                self.used.fetch_max(index as u32 + 1, Relaxed);
            }
            take(item)
        })
    }
}

impl<T, const LIMIT: usize> core::ops::Index<usize> for Table<T, LIMIT> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: usize) -> &T {
        &self.items[index % LIMIT]
    }
}
