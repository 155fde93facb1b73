//! Mutexes, spinlocks and reader-writer locks. Readers are not ordered with each other.

use super::Handover;
use crate::ThreadClock;
use unrace_model::LockMode;

#[derive(Clone, Debug, Default)]
pub struct Lock {
    writers: Handover,
    readers: Handover,
}

impl Lock {
    #[inline]
    pub fn acquire(&mut self, thread: &mut ThreadClock, mode: LockMode) {
        self.writers.acquire(thread);
        if mode == LockMode::Exclusive {
            self.readers.acquire(thread);
        }
    }

    #[inline]
    pub fn release(&mut self, thread: &mut ThreadClock, mode: LockMode) {
        match mode {
            LockMode::Exclusive => self.writers.release(thread),
            LockMode::Shared => self.readers.release(thread),
        }
    }
}
