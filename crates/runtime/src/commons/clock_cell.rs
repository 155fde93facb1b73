//! A vector clock that only grows, and is whole whenever its writer is killed.

use super::heap::Block;
use crate::base::heap::block_size;
use crate::shadow::SLOT_LIMIT;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, fence};
use unrace_detect::{Epoch, Group, LANES, VectorClock};

/// Has one writer at a time, who fills a spare copy and then makes it the current one.
#[repr(C)]
pub struct ClockCell {
    /// The current copy, below a count of changes.
    current: AtomicU64,
    spare: AtomicU32,
}

/// A block of groups of ticks. In place of the first group stands how many follow.
#[derive(Clone, Copy)]
struct Stored(Block);

impl Stored {
    const fn size_for(groups: usize) -> usize {
        (1 + groups) * size_of::<Group>()
    }

    #[inline(always)]
    fn length_cell(self) -> *mut usize {
        // A free block has a link in its first word.
        self.0.start().cast::<usize>().wrapping_add(1)
    }

    #[inline(always)]
    fn length(self) -> usize {
        // SAFETY: inside the heap, even if the block has been freed.
        let read = || unsafe { self.length_cell().read_volatile() };
        if self.0.0 == 0 { 0 } else { read().min(SLOT_LIMIT / LANES) }
    }

    #[inline(always)]
    fn group(self, index: usize) -> *mut Group {
        self.0.start().cast::<Group>().wrapping_add(1 + index)
    }

    #[cold]
    fn resized(self, groups: usize) -> Self {
        let fits = block_size(Self::size_for(groups)) == block_size(Self::size_for(self.length()));
        let copy = if fits && self.0.0 != 0 {
            self
        } else {
            self.free();
            Self(Block::new(Self::size_for(groups)))
        };
        // SAFETY: inside the block, which is the writer's.
        unsafe { copy.length_cell().write(groups) };
        copy
    }

    fn free(self) {
        if self.0.0 != 0 {
            // SAFETY: the writer has taken it out of the cell.
            unsafe { self.0.free(Self::size_for(self.length())) };
        }
    }
}

impl ClockCell {
    /// Needs no lock.
    pub fn get(&self) -> VectorClock {
        loop {
            let current = self.current.load(Acquire);
            let copy = Stored(Block(current as u32));
            // SAFETY: inside the heap. What was read is dropped if the cell has changed meanwhile.
            let groups =
                (0..copy.length()).map(|index| unsafe { copy.group(index).read_volatile() });
            let clock = VectorClock::from_ticks(groups);
            fence(Acquire);
            if self.current.load(Relaxed) == current {
                return clock;
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.current.load(Relaxed) as u32 == 0
    }

    pub fn add(&self, clock: &VectorClock) {
        self.add_except(clock, None);
    }

    /// Leaves out an epoch of `clock` that is still running.
    #[inline]
    pub fn add_except(&self, clock: &VectorClock, running: Option<Epoch>) {
        let (current, (first, rest)) = (self.current.load(Relaxed), clock.ticks());
        let (old, mut new) =
            (Stored(Block(current as u32)), Stored(Block(self.spare.load(Relaxed))));
        let (known, length) = (old.length(), old.length().max(1 + rest.len()));
        self.spare.store(0, Relaxed);
        fence(Release);
        if new.length() != length {
            new = new.resized(length);
        }
        // SAFETY: inside the two copies, and nobody relies on the spare one.
        unsafe {
            for index in 0..length {
                let added = if index == 0 { Some(first) } else { rest.get(index - 1) };
                let added = added.copied().unwrap_or_default();
                let before = if index < known { old.group(index).read() } else { Group::default() };
                new.group(index).write(core::array::from_fn(|lane| before[lane].max(added[lane])));
            }
            if let Some(Epoch { slot, tick }) = running {
                new.group(0).cast::<u32>().add(slot.0 as usize).write(tick.0 - 1);
            }
        }
        self.current.store(((current >> 32) + 1) << 32 | u64::from(new.0.0), Release);
        self.spare.store(old.0.0, Release);
    }

    pub fn clear(&self) {
        let old = self.current.swap(((self.current.load(Relaxed) >> 32) + 1) << 32, Release);
        Stored(Block(old as u32)).free();
        Stored(Block(self.spare.swap(0, Release))).free();
    }
}
