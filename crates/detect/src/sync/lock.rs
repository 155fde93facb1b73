//! Mutexes, spinlocks and reader-writer locks. Readers are not ordered with each other.

use super::Handover;
use crate::thread_clock::LockRelease;
use crate::{Epoch, ThreadClock};
use unrace_model::LockMode::{self, Exclusive, Shared};

#[derive(Clone, Debug, Default)]
#[repr(C)]
pub struct Lock {
    /// The epoch of its first release, which no other lock shares.
    identity: Epoch,
    writers: Handover,
    readers: Option<alloc::boxed::Box<Handover>>,
}

impl Lock {
    #[inline(always)]
    pub fn acquire(&mut self, thread: &mut ThreadClock, mode: LockMode) {
        let own = thread.epoch();
        thread.retract_if(|release| {
            // Whoever acquired that release has released the lock since, and left its tick behind.
            let published = Epoch { tick: release.published, ..own };
            release.lock == self.identity
                && match (release.mode, mode) {
                    (Shared, _) => !self.writers.clock().knows(published),
                    (Exclusive, Shared) => false,
                    (Exclusive, Exclusive) => {
                        self.writers.summary() == published
                            && self
                                .readers
                                .as_ref()
                                .is_none_or(|readers| !readers.clock().knows(published))
                    }
                }
        });
        self.writers.acquire(thread);
        if let (Exclusive, Some(readers)) = (mode, &self.readers) {
            readers.acquire(thread);
        }
    }

    #[inline(always)]
    pub fn release(&mut self, thread: &mut ThreadClock, mode: LockMode) {
        if self.identity == Epoch::BEGINNING {
            self.identity = thread.latest();
        }
        match mode {
            Exclusive => self.writers.publish(thread),
            Shared => self.readers.get_or_insert_default().publish(thread),
        }
        let (published, ended) = (thread.latest().tick, thread.epoch().tick);
        thread.tick_after(Some(LockRelease { lock: self.identity, mode, published, ended }));
    }
}
