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
    rare: Option<alloc::boxed::Box<Rare>>,
}

/// What most mutexes never need.
#[derive(Clone, Debug, Default)]
struct Rare {
    readers: Handover,
    /// The hold of the lock that the latest signal of a condition was about.
    signalled: Epoch,
    /// A bit for each slot that has signalled. Its later holds count as signals too, because it may
    /// signal only after the unlock, or only when somebody waits.
    signallers: u64,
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
                                .rare
                                .as_ref()
                                .is_none_or(|rare| !rare.readers.clock().knows(published))
                    }
                }
        });
        self.writers.acquire_by_luck(thread);
        thread.count_lock();
        if let Some(rare) = &self.rare {
            if mode == Exclusive {
                rare.readers.acquire_by_luck(thread);
            }
            if !thread.is_firmly_after(rare.signalled) {
                thread.hear(self.writers.clock());
            }
        }
    }

    /// The thread signals a condition about what it does, or last did, under this lock. A waiter
    /// may find that out without ever waiting, so the lock carries the signal.
    pub fn signal(&mut self, thread: &mut ThreadClock, is_held: bool) {
        let mut hold = thread.latest();
        if !is_held {
            hold.tick = self.writers.clock().get(hold.slot);
        }
        let rare = self.rare.get_or_insert_default();
        rare.signalled = hold;
        rare.signallers |= bit_of(thread);
        thread.begin_phase();
    }

    #[inline(always)]
    pub fn release(&mut self, thread: &mut ThreadClock, mode: LockMode) {
        if self.identity == Epoch::BEGINNING {
            self.identity = thread.latest();
        }
        if self.rare.as_ref().is_some_and(|rare| rare.signallers & bit_of(thread) != 0)
            && mode == Exclusive
        {
            self.signal(thread, true);
        }
        match mode {
            Exclusive => self.writers.publish(thread),
            Shared => self.rare.get_or_insert_default().readers.publish(thread),
        }
        thread.trust_news();
        let (published, ended) = (thread.latest().tick, thread.epoch().tick);
        thread.tick_after(Some(LockRelease { lock: self.identity, mode, published, ended }));
    }
}

#[inline(always)]
fn bit_of(thread: &ThreadClock) -> u64 {
    1 << (thread.epoch().slot.0 % u64::BITS)
}
