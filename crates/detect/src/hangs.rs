//! Real hangs: threads that wait for each other for good.
//!
//! A thread is stuck if it waits for a lock that a stuck or ended thread holds, or joins a stuck
//! one. Any thread may end a wait for a condition, a semaphore, a barrier or a futex, so those are
//! stuck only once no thread runs. A host that knows who can end a wait says so with
//! [`Hangs::needs_one_of`].
//!
//! The verdict comes with `finish`, and takes each `Block` at its word. A host therefore leaves out
//! waits that are about to end, and starts a thread for whatever outside could end one.

use crate::happens_before::forget;
use crate::{Analyser, Finding, HappensBefore};
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use unrace_model::{
    Address, Certainty, Event, FindingKind, LockMode, Operation, StackId, Target, ThreadId,
};

#[derive(Default)]
pub struct Hangs {
    /// Each live thread, with all that it needs before it can go on.
    waits: BTreeMap<ThreadId, Vec<Event>>,
    holds: BTreeMap<Address, Vec<Event>>,
    helpers: BTreeMap<ThreadId, Vec<ThreadId>>,
    /// Any thread may unlock any lock, so a stuck holder proves nothing.
    pub passes_locks_on: bool,
}

impl Hangs {
    pub const NAME: &str = "hangs";

    /// Besides all else that it needs, `waiter` goes on only if one of its helpers does. Each call adds
    /// to them. An id that no event has then stands for a group, and an ended thread for those who
    /// may free its locks.
    pub fn needs_one_of(&mut self, waiter: ThreadId, helpers: impl IntoIterator<Item = ThreadId>) {
        self.helpers.entry(waiter).or_default().extend(helpers);
    }

    fn holds_against(&self, wait: &Event) -> impl Iterator<Item = &Event> {
        let (holds, wanted) = match wait.operation {
            Operation::Block(Target::Lock(lock, mode)) => (self.holds.get(&lock), mode),
            _ => (None, LockMode::Exclusive),
        };
        holds.into_iter().flatten().filter(move |hold| {
            wanted == LockMode::Exclusive
                || matches!(hold.operation, Operation::Lock(_, LockMode::Exclusive))
        })
    }

    fn blockers(&self, wait: &Event) -> impl Iterator<Item = ThreadId> {
        let joined = match wait.operation {
            Operation::Block(Target::Thread(other)) if self.waits.contains_key(&other) => {
                Some(other)
            }
            _ => None,
        };
        let holds = self.holds_against(wait).filter(|_| !self.passes_locks_on);
        holds.map(|hold| hold.thread).chain(joined)
    }

    /// Lets each thread go whose needs have all been met. Those that are left never will.
    pub fn stuck(&self) -> BTreeSet<ThreadId> {
        let mut needs_left = BTreeMap::new();
        // For each thread: who needs it, and whether only as one of several.
        let mut needed_by = BTreeMap::<ThreadId, Vec<(ThreadId, bool)>>::new();
        let mut note = |needed, by| needed_by.entry(needed).or_default().push(by);
        for (&thread, waits) in &self.waits {
            let blockers = waits.iter().flat_map(|wait| self.blockers(wait));
            needs_left.insert(thread, blockers.inspect(|&by| note(by, (thread, false))).count());
        }
        for (&thread, helpers) in &self.helpers {
            helpers.iter().for_each(|&helper| note(helper, (thread, true)));
            *needs_left.entry(thread).or_default() += 1;
        }
        let free = needs_left.iter().filter(|&(_, &left)| left == 0);
        let mut gone: Vec<_> = free.map(|(&thread, _)| thread).collect();
        let mut helped = BTreeSet::new();
        while let Some(thread) = gone.pop() {
            needs_left.remove(&thread);
            for (waiter, is_help) in needed_by.remove(&thread).into_iter().flatten() {
                if let Some(left) = needs_left.get_mut(&waiter)
                    && (!is_help || helped.insert(waiter))
                {
                    *left -= 1;
                    gone.extend((*left == 0).then_some(waiter));
                }
            }
        }
        needs_left.retain(|thread, _| self.waits.contains_key(thread));
        if needs_left.is_empty() && self.waits.values().all(|waits| !waits.is_empty()) {
            return self.waits.keys().copied().collect();
        }
        needs_left.into_keys().collect()
    }

    /// Of these threads, with the holds that they wait for.
    pub fn finding(&self, stuck: &BTreeSet<ThreadId>) -> Finding {
        let mut by_thread = BTreeMap::<ThreadId, Vec<Event>>::new();
        let waits = || stuck.iter().filter_map(|thread| self.waits.get(thread)).flatten();
        for hold in waits().flat_map(|wait| self.holds_against(wait)) {
            let events = by_thread.entry(hold.thread).or_default();
            events.extend((!events.contains(hold)).then_some(hold));
        }
        waits().for_each(|wait| by_thread.entry(wait.thread).or_default().push(*wait));
        for (&thread, events) in &mut by_thread {
            let end = Event { thread, stack: StackId::default(), operation: Operation::End };
            events.extend((!self.waits.contains_key(&thread)).then_some(end));
        }
        Finding {
            kind: FindingKind::Deadlock,
            analyser: Self::NAME,
            certainty: Certainty::Observed,
            message: None,
            address: waits().find_map(|wait| match wait.operation {
                Operation::Block(target) => target.address(),
                _ => None,
            }),
            events: by_thread.into_values().flatten().collect(),
        }
    }
}

impl Analyser for Hangs {
    fn observe(&mut self, event: &Event, _: &HappensBefore, _: &mut dyn FnMut(Finding)) {
        let waits = self.waits.entry(event.thread).or_default();
        if let Operation::Block(_) = event.operation {
            return waits.push(*event);
        }
        waits.clear();
        match event.operation {
            Operation::Lock(lock, mode) | Operation::TryLock(lock, mode) => {
                let hold = Event { operation: Operation::Lock(lock, mode), ..*event };
                self.holds.entry(lock).or_default().push(hold);
            }
            Operation::Unlock(lock, _) => {
                if let Some(holds) = self.holds.get_mut(&lock).filter(|holds| holds.len() > 1) {
                    let own = holds.iter().rposition(|hold| hold.thread == event.thread);
                    holds.remove(own.unwrap_or(0));
                } else {
                    self.holds.remove(&lock);
                }
            }
            Operation::Spawn(child) => drop(self.waits.entry(child).or_default()),
            Operation::End => drop(self.waits.remove(&event.thread)),
            Operation::Create(lock) => drop(self.holds.remove(&lock)),
            Operation::Fresh { address, size } => forget(&mut self.holds, address, size),
            _ => {}
        }
    }

    fn finish(&mut self, found: &mut dyn FnMut(Finding)) {
        let stuck = self.stuck();
        if !stuck.is_empty() {
            found(self.finding(&stuck));
        }
    }
}
