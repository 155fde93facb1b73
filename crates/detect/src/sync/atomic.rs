//! C11 and C++ atomics, by memory order, with release sequences and fences.
//!
//! A location holds what the release sequences of its current value publish. An update continues
//! them and a store ends them, except a relaxed store by a thread that heads one: C11 continues the
//! sequence there and C++20 does not, and we side with the one that reports less.

use super::Handover;
use crate::{Epoch, Slot, ThreadClock};
use unrace_model::{AtomicEffect, MemoryOrder};

#[derive(Clone, Debug, Default)]
pub struct Atomic {
    published: Handover,
    heads: Heads,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Heads {
    #[default]
    None,
    One(Slot),
    Several,
}

impl Atomic {
    /// The reading half of an operation. The access itself belongs between the halves.
    #[inline(always)]
    pub fn read(&self, thread: &mut ThreadClock, effect: AtomicEffect, order: MemoryOrder) {
        if effect == AtomicEffect::Store {
            return;
        }
        if order.acquires() {
            self.published.acquire(thread);
        } else if !thread.is_firmly_after(self.summary()) {
            thread.glimpsed.join(self.published.clock());
        }
    }

    /// The writing half of an operation.
    #[inline(always)]
    pub fn write(&mut self, thread: &mut ThreadClock, effect: AtomicEffect, order: MemoryOrder) {
        let own = Heads::One(thread.epoch().slot);
        match effect {
            AtomicEffect::Load => return,
            AtomicEffect::Store if order.releases() || !self.may_be_headed_by(thread) => {
                self.clear()
            }
            AtomicEffect::Store | AtomicEffect::Update => {}
        }
        if order.releases() {
            self.published.release(thread);
        } else if thread.has_fenced() {
            self.published.add(&thread.fenced);
        } else {
            return;
        }
        self.heads = if [Heads::None, own].contains(&self.heads) { own } else { Heads::Several };
    }

    #[inline]
    pub fn clear(&mut self) {
        self.published.clear();
        self.heads = Heads::None;
    }

    /// Whoever is firmly after this epoch has nothing to learn from reading the location.
    #[inline]
    pub fn summary(&self) -> Epoch {
        self.published.summary()
    }

    fn may_be_headed_by(&self, thread: &ThreadClock) -> bool {
        let slot = thread.epoch().slot;
        match self.heads {
            Heads::None => false,
            Heads::One(head) => head == slot,
            Heads::Several => self.published.clock().get(slot).0 > 0,
        }
    }
}
