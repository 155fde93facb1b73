//! The plainest synchronisation: an acquire comes after every release before it.

use crate::{Epoch, ThreadClock, VectorClock};

#[derive(Clone, Debug, Default)]
#[repr(C)]
pub struct Handover {
    /// Whoever knows this epoch knows all of `clock`, and can skip the join.
    summary: Epoch,
    clock: VectorClock,
}

impl Handover {
    #[inline(always)]
    pub fn release(&mut self, thread: &mut ThreadClock) {
        self.publish(thread);
        thread.tick();
    }

    #[inline(always)]
    pub fn acquire(&self, thread: &mut ThreadClock) {
        if !thread.is_firmly_after(self.summary) {
            thread.learn(&self.clock);
        }
    }

    /// For a lock: see [`ThreadClock::firm`].
    #[inline(always)]
    pub(super) fn acquire_by_luck(&self, thread: &mut ThreadClock) {
        if !self.is_known_to(thread) {
            thread.learn_by_luck(&self.clock);
        }
    }

    /// May answer no although the thread knows it all.
    #[inline(always)]
    pub fn is_known_to(&self, thread: &ThreadClock) -> bool {
        thread.known().knows(self.summary)
    }

    /// [`Epoch::NEVER`] if no one epoch sums the releases up.
    #[inline(always)]
    pub fn summary(&self) -> Epoch {
        self.summary
    }

    #[inline]
    pub fn clear(&mut self) {
        self.clock.clear();
        self.summary = Epoch::BEGINNING;
    }

    /// A release, but for the tick.
    #[inline(always)]
    pub(super) fn publish(&mut self, thread: &ThreadClock) {
        self.summary = if self.is_known_to(thread) { thread.latest() } else { Epoch::NEVER };
        self.clock.join(thread.known());
    }

    #[inline(always)]
    pub(super) fn clock(&self) -> &VectorClock {
        &self.clock
    }

    pub(super) fn add(&mut self, clock: &VectorClock) {
        self.clock.join(clock);
        self.summary = Epoch::NEVER;
    }
}
