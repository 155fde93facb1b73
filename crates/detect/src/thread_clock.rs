//! What one thread knows of the others.

use crate::{Epoch, VectorClock};
use unrace_model::MemoryOrder;

#[derive(Clone, Debug)]
pub struct ThreadClock {
    epoch: Epoch,
    known: VectorClock,
    /// What the last release fence covers; relaxed stores publish it.
    pub(crate) fenced: VectorClock,
    /// What relaxed loads have seen; an acquire fence makes it known.
    pub(crate) glimpsed: VectorClock,
}

impl ThreadClock {
    /// A thread that starts in `epoch`, after everything in `known`.
    pub fn new(epoch: Epoch, mut known: VectorClock) -> Self {
        known.set(epoch);
        Self { epoch, known, fenced: VectorClock::default(), glimpsed: VectorClock::default() }
    }

    #[inline]
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    #[inline]
    pub fn known(&self) -> &VectorClock {
        &self.known
    }

    #[inline]
    pub fn learn(&mut self, clock: &VectorClock) {
        self.known.join(clock);
    }

    /// Must follow every publication of `known`, so that later accesses are not covered by it.
    #[inline]
    pub fn tick(&mut self) {
        self.epoch.tick.0 += 1;
        self.known.set(self.epoch);
    }

    /// Everything so far, for a thread that this one starts.
    pub fn publish(&mut self) -> VectorClock {
        let known = self.known.clone();
        self.tick();
        known
    }

    /// Goes on in another slot, when this one has run out of ticks.
    pub fn move_to(&mut self, epoch: Epoch) {
        self.epoch = epoch;
        self.known.set(epoch);
    }

    /// Whether a relaxed store has anything to publish.
    #[inline]
    pub fn has_fenced(&self) -> bool {
        !self.fenced.is_empty()
    }

    pub fn fence(&mut self, order: MemoryOrder) {
        if order.acquires() {
            self.known.join(&self.glimpsed);
        }
        if order.releases() {
            self.fenced.join(&self.known);
            self.tick();
        }
    }
}
