//! What one thread knows of the others.
//!
//! A release ends an epoch, and the first access to each word in the next one is slow. But when a
//! thread takes a lock again that nobody has acquired since it released it, nobody will ever learn
//! of that release alone: the next one covers it. So the thread goes back to the epoch that it was
//! in, and a lock that is not really shared costs no new epochs. No race is lost or made up, because
//! no clock will ever hold a tick between the two.

use crate::{Epoch, Tick, VectorClock};
use unrace_model::{LockMode, MemoryOrder};

/// How many releases in a row can be taken back.
const RETRACTABLE: usize = 4;

#[derive(Clone, Debug)]
pub struct ThreadClock {
    epoch: Epoch,
    latest: Tick,
    /// The thread's last releases, if they were all of locks: a ring, with the newest at `newest`.
    releases: [Option<LockRelease>; RETRACTABLE],
    newest: usize,
    known: VectorClock,
    has_fenced: bool,
    /// What the last release fence covers; relaxed stores publish it.
    pub(crate) fenced: VectorClock,
    /// What relaxed loads have seen; an acquire fence makes it known.
    pub(crate) glimpsed: VectorClock,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LockRelease {
    pub lock: Epoch,
    pub mode: LockMode,
    pub published: Tick,
    /// The epoch that the release ended.
    pub ended: Tick,
}

impl ThreadClock {
    /// A thread that starts in `epoch`, after everything in `known`.
    pub fn new(epoch: Epoch, mut known: VectorClock) -> Self {
        known.set(epoch);
        Self {
            epoch,
            latest: epoch.tick,
            releases: [None; RETRACTABLE],
            newest: 0,
            known,
            has_fenced: false,
            fenced: VectorClock::new(),
            glimpsed: VectorClock::new(),
        }
    }

    /// The epoch of the thread's accesses. No other thread knows it yet.
    #[inline(always)]
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The last epoch that the thread has been in, which is what its next release publishes.
    #[inline(always)]
    pub fn latest(&self) -> Epoch {
        Epoch { tick: self.latest, ..self.epoch }
    }

    #[inline(always)]
    pub fn known(&self) -> &VectorClock {
        &self.known
    }

    #[inline(always)]
    pub fn learn(&mut self, clock: &VectorClock) {
        self.known.join(clock);
    }

    /// Must follow every publication of `known`, so that later accesses are not covered by it.
    #[inline(always)]
    pub fn tick(&mut self) {
        self.tick_after(None);
    }

    #[inline(always)]
    pub(crate) fn tick_after(&mut self, release: Option<LockRelease>) {
        self.newest = (self.newest + 1) % RETRACTABLE;
        self.releases[self.newest] = release;
        self.latest.0 += 1;
        self.epoch = self.latest();
        self.known.set(self.epoch);
    }

    /// Takes the last release back, if nobody has seen it or can.
    #[inline(always)]
    pub(crate) fn retract_if(&mut self, is_unseen: impl FnOnce(&LockRelease) -> bool) {
        if let Some(release) =
            self.releases[self.newest % RETRACTABLE].take_if(|release| is_unseen(release))
        {
            self.epoch.tick = release.ended;
            self.newest = (self.newest + RETRACTABLE - 1) % RETRACTABLE;
        }
    }

    /// Everything so far, for a thread that this one starts.
    pub fn publish(&mut self) -> VectorClock {
        let known = self.known.clone();
        self.tick();
        known
    }

    /// Goes on in another slot, when this one has run out of ticks.
    pub fn move_to(&mut self, epoch: Epoch) {
        (self.epoch, self.latest, self.releases) = (epoch, epoch.tick, [None; RETRACTABLE]);
        self.known.set(epoch);
    }

    /// Whether a relaxed store has anything to publish.
    #[inline(always)]
    pub fn has_fenced(&self) -> bool {
        self.has_fenced
    }

    pub fn fence(&mut self, order: MemoryOrder) {
        if order.acquires() {
            self.known.join(&self.glimpsed);
        }
        if order.releases() {
            self.fenced.join(&self.known);
            self.has_fenced = true;
            self.tick();
        }
    }
}
