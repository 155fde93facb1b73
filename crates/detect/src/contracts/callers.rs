//! What a thread knows and holds when a call starts, and when it ends.
//!
//! `lock; check(); unlock; lock; act(); unlock` is as broken as if both functions locked inside, but
//! here the lock comes before the call, and orders it with whoever was lucky enough to be first. So a
//! call also gets the clock that it would have had without the locks round it. That is sound while
//! the thread has read nothing under them that could have told it to go ahead.

use crate::{Epoch, HappensBefore, ThreadClock, VectorClock};
use alloc::{collections::BTreeMap, vec, vec::Vec};
use unrace_model::{Address, Event, FunctionId, Operation, Target, ThreadId};

/// One hold of a lock, from its first level to its last.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct HoldId(u64);

/// The start or the end of a call.
#[derive(Clone)]
pub struct Instant {
    pub epoch: Epoch,
    pub known: VectorClock,
    /// Had the locks that the thread holds been taken inside the call.
    pub known_unlocked: VectorClock,
    pub holds: Vec<HoldId>,
}

pub struct Call {
    pub event: Event,
    pub function: FunctionId,
    pub arguments: [u64; 6],
    pub result: Option<u64>,
    pub start: Instant,
    pub end: Instant,
}

#[derive(Default)]
pub struct Callers {
    threads: BTreeMap<ThreadId, Caller>,
    holds: u64,
    guarded: GuardedWords,
}

#[derive(Default)]
struct Caller {
    /// Outermost first.
    calls: Vec<(Event, FunctionId, [u64; 6], Instant)>,
    holds: Vec<Hold>,
    /// What it knew before its outermost lock, until it may have acted on what that taught it.
    known_before_lock: Option<VectorClock>,
}

struct Hold {
    lock: Address,
    id: HoldId,
    depth: u32,
}

impl Callers {
    /// Returns the call that the event ends.
    pub fn observe(&mut self, event: &Event, order: &HappensBefore) -> Option<Call> {
        let caller = self.threads.entry(event.thread).or_default();
        let clock = || order.clock(event.thread);
        match event.operation {
            Operation::Attempt(Target::Lock(..))
                if caller.holds.is_empty() && caller.calls.is_empty() =>
            {
                caller.known_before_lock = Some(clock().known().clone());
            }
            Operation::Lock(lock, _) | Operation::TryLock(lock, _) => {
                self.holds += 1;
                caller.lock(lock, HoldId(self.holds));
            }
            Operation::Unlock(lock, _) => caller.unlock(lock),
            Operation::Access { address, size, kind } if !caller.holds.is_empty() => {
                if kind.writes() {
                    self.guarded.add(address, size);
                } else if caller.calls.is_empty() && self.guarded.may_have(address, size) {
                    caller.known_before_lock = None;
                }
            }
            Operation::Call { function, arguments } => {
                caller.calls.push((*event, function, arguments, caller.instant(clock())));
            }
            Operation::Return { function, result } => {
                return caller.finish_call(function, result, clock());
            }
            Operation::End => drop(self.threads.remove(&event.thread)),
            _ => {}
        }
        None
    }

    pub fn is_inside(&self, thread: ThreadId, function: FunctionId) -> bool {
        let mut calls = self.threads.get(&thread).into_iter().flat_map(|caller| &caller.calls);
        calls.any(|(_, called, ..)| *called == function)
    }
}

impl Caller {
    fn lock(&mut self, lock: Address, id: HoldId) {
        match self.holds.iter_mut().rfind(|hold| hold.lock == lock) {
            Some(hold) => hold.depth = hold.depth.saturating_add(1),
            None => self.holds.push(Hold { lock, id, depth: 1 }),
        }
    }

    fn unlock(&mut self, lock: Address) {
        let Some(index) = self.holds.iter().rposition(|hold| hold.lock == lock) else { return };
        self.holds[index].depth -= 1;
        if self.holds[index].depth == 0 {
            self.holds.remove(index);
        }
        if self.holds.is_empty() {
            self.known_before_lock = None;
        }
    }

    fn finish_call(
        &mut self,
        function: FunctionId,
        result: Option<u64>,
        clock: &ThreadClock,
    ) -> Option<Call> {
        // Those inside it were left by a jump.
        let index = self.calls.iter().rposition(|(_, called, ..)| *called == function)?;
        let (event, _, arguments, start) = self.calls.drain(index..).next()?;
        let end = self.instant(clock);
        if self.calls.is_empty() {
            self.known_before_lock = None;
        }
        Some(Call { event, function, arguments, result, start, end })
    }

    fn instant(&self, clock: &ThreadClock) -> Instant {
        let known_unlocked = match &self.known_before_lock {
            Some(before) if !self.holds.is_empty() => {
                let mut known = clock.firm_with_news();
                known.join(before);
                known
            }
            _ => clock.known().clone(),
        };
        let holds = self.holds.iter().map(|hold| hold.id).collect();
        Instant { epoch: clock.latest(), known: clock.known().clone(), known_unlocked, holds }
    }
}

/// The words that were ever written under a lock, and by chance some others: a bit stands for all
/// words that are a multiple of the table's size apart.
struct GuardedWords(Vec<bool>);

impl GuardedWords {
    const SIZE: u64 = 65_521;

    fn places(Address(start): Address, size: u64) -> impl Iterator<Item = usize> {
        let words = start / 8..start.saturating_add(size).div_ceil(8);
        words.take(Self::SIZE as usize).map(|word| (word % Self::SIZE) as usize)
    }

    fn add(&mut self, start: Address, size: u64) {
        Self::places(start, size).for_each(|place| self.0[place] = true);
    }

    fn may_have(&self, start: Address, size: u64) -> bool {
        Self::places(start, size).any(|place| self.0[place])
    }
}

impl Default for GuardedWords {
    fn default() -> Self {
        Self(vec![false; Self::SIZE as usize])
    }
}
