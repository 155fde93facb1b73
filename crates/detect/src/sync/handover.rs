//! The plainest synchronisation: an acquire comes after every release before it.

use crate::{Epoch, ThreadClock, VectorClock};

#[derive(Clone, Debug)]
pub struct Handover {
    clock: VectorClock,
    /// Whoever knows this epoch knows all of `clock`, and can skip the join.
    summary: Option<Epoch>,
}

impl Default for Handover {
    fn default() -> Self {
        Self::new()
    }
}

impl Handover {
    pub const fn new() -> Self {
        Self { clock: VectorClock::new(), summary: Some(Epoch::BEGINNING) }
    }

    #[inline]
    pub fn release(&mut self, thread: &mut ThreadClock) {
        self.summary = self.is_known_to(thread).then(|| thread.epoch());
        self.clock.join(thread.known());
        thread.tick();
    }

    #[inline]
    pub fn acquire(&self, thread: &mut ThreadClock) {
        if !self.is_known_to(thread) {
            thread.learn(&self.clock);
        }
    }

    /// May answer no although the thread knows it all.
    #[inline]
    pub fn is_known_to(&self, thread: &ThreadClock) -> bool {
        self.summary.is_some_and(|epoch| thread.known().knows(epoch))
    }

    #[inline]
    pub fn summary(&self) -> Option<Epoch> {
        self.summary
    }

    pub fn clear(&mut self) {
        self.clock.clear();
        self.summary = Some(Epoch::BEGINNING);
    }

    pub(super) fn clock(&self) -> &VectorClock {
        &self.clock
    }

    pub(super) fn add(&mut self, clock: &VectorClock) {
        self.clock.join(clock);
        self.summary = None;
    }
}
