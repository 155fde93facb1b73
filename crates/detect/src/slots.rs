//! Keeps vector clocks short by letting threads take turns in a slot, without losing a race.
//!
//! Whoever learns of a thread also seems to know of those before it in its slot. That is true if
//! its creator knew all that they released, so only then is a slot reused. One thing remains: what
//! a thread did after its last release, if nobody joined it. That one epoch, an *orphan*, is before
//! nothing, whatever the clocks say, and analysers must remember it.

use crate::{Epoch, Slot, Tick, VectorClock};
use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use unrace_model::ThreadId;

/// How many vacant slots are looked at from each end of the queue, so that a start costs O(1).
const SEARCH_WIDTH: usize = 32;
const MOST_RESTING: usize = 32;

pub struct Slots {
    limit: usize,
    histories: BTreeMap<Slot, History>,
    vacant: VecDeque<Slot>,
    resting: VecDeque<Slot>,
}

#[derive(Default)]
struct History {
    /// Each holder with its first tick, in order.
    holders: Vec<(Tick, ThreadId)>,
    last_used: Tick,
    last_released: Tick,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub first: Epoch,
    pub orphan: Option<Epoch>,
    /// All slots were used up, so races with this slot's earlier holders may be missed.
    pub forced: bool,
}

impl Slots {
    pub const fn new(limit: usize) -> Self {
        Self {
            limit,
            histories: BTreeMap::new(),
            vacant: VecDeque::new(),
            resting: VecDeque::new(),
        }
    }

    /// A slot for a thread that starts knowing `known`. Nothing if every slot is held.
    pub fn lease(&mut self, thread: ThreadId, known: &VectorClock) -> Option<Lease> {
        let next = self.histories.len();
        let unused =
            (next < self.limit).then_some(Epoch { slot: Slot(next as u32), tick: Tick(0) });
        self.lease_or_import(thread, known, || unused)
    }

    /// As [`Self::lease`], where others use slots too. `import` gives the last epoch of a slot that
    /// is ours from now on.
    pub fn lease_or_import(
        &mut self,
        thread: ThreadId,
        known: &VectorClock,
        import: impl FnOnce() -> Option<Epoch>,
    ) -> Option<Lease> {
        let exact = self.take_known(known).or_else(|| import().map(|last| self.adopt(last)));
        let slot =
            exact.or_else(|| self.vacant.pop_front().or_else(|| self.resting.pop_front()))?;
        let history = self.histories.entry(slot).or_default();
        let first = Epoch { slot, tick: Tick(history.last_used.0 + 1) };
        history.holders.push((first.tick, thread));
        let orphan = (history.last_used > history.last_released)
            .then_some(Epoch { slot, tick: history.last_used });
        Some(Lease { first, orphan, forced: exact.is_none() })
    }

    /// The holder has ended in `last`. If it was `joined`, that epoch was released too.
    pub fn vacate(&mut self, last: Epoch, joined: bool) {
        let history = self.histories.entry(last.slot).or_default();
        let has_released = history.holders.last().is_some_and(|&(first, _)| first < last.tick);
        history.last_used = last.tick;
        if joined {
            history.last_released = last.tick;
        } else if has_released {
            history.last_released = Tick(last.tick.0 - 1);
        }
        self.vacant.push_back(last.slot);
    }

    /// Keeps the slot that was vacated last out of use, until several more rest. Its next holder
    /// will seem to come firmly after the last, though its creator may know that one only by luck.
    pub fn rest_last_vacated(&mut self) {
        self.resting.extend(self.vacant.pop_back());
        if self.resting.len() > MOST_RESTING {
            self.vacant.extend(self.resting.pop_front());
        }
    }

    pub fn holder(&self, epoch: Epoch) -> Option<ThreadId> {
        let holders = &self.histories.get(&epoch.slot)?.holders;
        let started = holders.partition_point(|&(first, _)| first <= epoch.tick);
        Some(holders[..started].last()?.1)
    }

    /// A clock that knows all that the past holders of vacant slots did.
    pub fn ended(&self) -> VectorClock {
        let mut clock = VectorClock::default();
        for (&slot, history) in self.histories.iter().rev() {
            clock.set(Epoch { slot, tick: history.last_used });
        }
        clock
    }

    fn take_known(&mut self, known: &VectorClock) -> Option<Slot> {
        let count = self.vacant.len();
        let width = count.min(SEARCH_WIDTH);
        let found = (count - width..count).rev().chain(0..width).find(|&index| {
            let slot = self.vacant[index];
            self.histories[&slot].last_released <= known.get(slot)
        });
        if found.is_none() {
            self.vacant.rotate_left(width);
        }
        self.vacant.remove(found?)
    }

    fn adopt(&mut self, Epoch { slot, tick }: Epoch) -> Slot {
        let history = History { holders: Vec::new(), last_used: tick, last_released: tick };
        self.histories.insert(slot, history);
        slot
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn epoch(slot: u32, tick: u32) -> Epoch {
        Epoch { slot: Slot(slot), tick: Tick(tick) }
    }

    fn knowing(known: Epoch) -> VectorClock {
        let mut clock = VectorClock::default();
        clock.set(known);
        clock
    }

    fn after_one_thread(limit: usize, joined: bool) -> Slots {
        let mut slots = Slots::new(limit);
        slots.lease(ThreadId(7), &VectorClock::default());
        slots.vacate(epoch(0, 5), joined);
        slots
    }

    #[test]
    fn a_slot_goes_only_to_those_who_know_its_past() {
        let mut slots = after_one_thread(8, true);
        assert_eq!(slots.lease(ThreadId(8), &knowing(epoch(0, 4))).unwrap().first, epoch(1, 1));
        let lease = slots.lease(ThreadId(9), &knowing(epoch(0, 5))).unwrap();
        assert_eq!(lease, Lease { first: epoch(0, 6), orphan: None, forced: false });
        assert_eq!(slots.holder(epoch(0, 5)), Some(ThreadId(7)));
        assert_eq!(slots.holder(epoch(0, 6)), Some(ThreadId(9)));
    }

    #[test]
    fn the_last_epoch_of_a_detached_thread_becomes_an_orphan() {
        let lease = after_one_thread(8, false).lease(ThreadId(8), &knowing(epoch(0, 4))).unwrap();
        assert_eq!(lease, Lease { first: epoch(0, 6), orphan: Some(epoch(0, 5)), forced: false });
    }

    #[test]
    fn at_the_limit_a_slot_is_forced_and_then_refused() {
        let mut slots = after_one_thread(1, true);
        assert!(slots.lease(ThreadId(8), &VectorClock::default()).unwrap().forced);
        assert_eq!(slots.lease(ThreadId(9), &VectorClock::default()), None);
    }
}
