//! The happens-before order of a stream of events.

use crate::sync::{Atomic, Handover, Lock};
use crate::{Epoch, Slot, ThreadClock, Tick, VectorClock};
use alloc::collections::BTreeMap;
use unrace_model::{Address, Event, Operation, Target, ThreadId};

#[derive(Default)]
pub struct HappensBefore {
    threads: BTreeMap<ThreadId, ThreadClock>,
    locks: BTreeMap<Address, Lock>,
    /// The lock that each thread last took or gave back, and whether it took it.
    last_locks: BTreeMap<ThreadId, (Address, bool)>,
    atomics: BTreeMap<Address, Atomic>,
    /// Each acquire comes after all earlier releases, which for semaphores and barriers adds order.
    others: BTreeMap<Address, Handover>,
}

impl HappensBefore {
    /// # Panics
    /// If no event of `thread` has been seen. A host that keeps clocks itself also drops that of a
    /// thread that has ended.
    pub fn clock(&self, thread: ThreadId) -> &ThreadClock {
        &self.threads[&thread]
    }

    pub(crate) fn adopt(&mut self, event: &Event, clock: &ThreadClock) {
        let is_access = matches!(event.operation, Operation::Access { .. } | Operation::Proceed);
        let time = |clock: &ThreadClock| (clock.latest(), clock.phase());
        match self.threads.get(&event.thread) {
            // Whatever else the thread has learnt since, it learnt in an event.
            Some(known) if is_access && time(known) == time(clock) => {}
            _ => drop(self.threads.insert(event.thread, clock.clone())),
        }
    }

    pub(crate) fn drop_if_ended(&mut self, event: &Event) {
        if event.operation == Operation::End {
            self.threads.remove(&event.thread);
        }
    }

    pub(crate) fn acquire(&mut self, event: &Event) {
        let joined = match event.operation {
            Operation::Join(other) => self.threads.get(&other).cloned(),
            _ => None,
        };
        let thread = started(&mut self.threads, event.thread);
        match event.operation {
            Operation::Join(_) => joined.iter().for_each(|joined| thread.follow(joined)),
            Operation::Lock(lock, mode) | Operation::TryLock(lock, mode) => {
                self.locks.entry(lock).or_default().acquire(thread, mode);
                self.last_locks.insert(event.thread, (lock, true));
            }
            Operation::Atomic { address, effect, order, .. } => {
                self.atomics.entry(address).or_default().read(thread, effect, order);
            }
            Operation::Acquire(Target::Condition(_)) => thread.trust_news(),
            Operation::Acquire(Target::Semaphore(at) | Target::Barrier(at) | Target::Other(at)) => {
                self.others.entry(at).or_default().acquire(thread);
            }
            Operation::Create(address) => drop(self.locks.remove(&address)),
            Operation::Fresh { address, size } => {
                forget(&mut self.locks, address, size);
                forget(&mut self.atomics, address, size);
                forget(&mut self.others, address, size);
            }
            _ => {}
        }
    }

    pub(crate) fn release(&mut self, event: &Event) {
        let thread = started(&mut self.threads, event.thread);
        match event.operation {
            Operation::Spawn(child) => {
                let parent = thread.clone();
                thread.tick();
                started(&mut self.threads, child).follow(&parent);
            }
            Operation::Unlock(lock, mode) => {
                self.locks.entry(lock).or_default().release(thread, mode);
                self.last_locks.insert(event.thread, (lock, false));
            }
            Operation::Atomic { address, effect, order, .. } => {
                self.atomics.entry(address).or_default().write(thread, effect, order);
            }
            Operation::Release(Target::Condition(_)) => {
                if let Some(&(lock, is_held)) = self.last_locks.get(&event.thread) {
                    self.locks.entry(lock).or_default().signal(thread, is_held);
                }
            }
            Operation::Release(Target::Semaphore(at) | Target::Barrier(at) | Target::Other(at)) => {
                self.others.entry(at).or_default().release(thread);
            }
            Operation::Fence(order) => thread.fence(order),
            _ => {}
        }
    }
}

fn started(threads: &mut BTreeMap<ThreadId, ThreadClock>, thread: ThreadId) -> &mut ThreadClock {
    let first = Epoch { slot: Slot(threads.len() as u32), tick: Tick(1) };
    threads.entry(thread).or_insert_with(|| ThreadClock::new(first, VectorClock::new()))
}

/// Removes what is known about a range of memory.
pub(crate) fn forget<T>(map: &mut BTreeMap<Address, T>, start: Address, size: u64) {
    while let Some((&address, _)) = map.range(start..Address(start.0 + size)).next() {
        map.remove(&address);
    }
}
