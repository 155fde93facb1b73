//! Goodlock (Havelund, 2000; for cycles of any length, Bensalem and Havelund, 2005): finds orders of
//! locks that could deadlock, although this run did not.
//!
//! A cycle is reported if each of its threads waits for a lock that the next one holds, and nothing
//! keeps them from all being there at once:
//!
//! - the threads are different, and hold no lock in common, unless both only read;
//! - no request is a try-lock, or a read of a lock that is held for reading;
//! - none is firmly after another ([`crate::ThreadClock::firm`]), where the papers know create and
//!   join alone.
//!
//! Each pair of places that takes one lock inside another is reported in one cycle, a short one.
//!
//! A thread's [`Nesting`] turns its acquisitions into [`Order`]s, and the [`LockGraph`] searches them.
//! A host with threads of its own uses those two directly; [`Goodlock`] joins them for a stream.
//! Between processes, orders travel through a [`PageWriter`].

mod bridges;
mod components;
mod directions;
mod graph;
mod journal;
mod nesting;
mod order;
mod search;

pub use bridges::Bridges;
pub use graph::LockGraph;
pub use journal::PageWriter;
pub use nesting::{Acquisition, Nesting};
pub use order::{Hold, LockId, Order, Sighting};
pub use search::Place;

use crate::{Analyser, Finding, HappensBefore, Note};
use alloc::{collections::BTreeMap, vec::Vec};
use unrace_model::{Address, Event, Gap, LockMode, Operation, ThreadId};

#[derive(Default)]
pub struct Goodlock {
    threads: BTreeMap<ThreadId, Thread>,
    ids: Ids,
    graph: LockGraph,
}

#[derive(Default)]
struct Thread {
    held: Vec<Hold>,
    /// The inner levels of locks that it holds more than once.
    repeats: Vec<LockId>,
    nesting: Nesting,
}

#[derive(Default)]
struct Ids {
    live: BTreeMap<Address, LockId>,
    addresses: Vec<Address>,
    dead: Vec<LockId>,
}

impl Ids {
    fn of(&mut self, address: Address) -> LockId {
        *self.live.entry(address).or_insert_with(|| {
            self.addresses.push(address);
            LockId(self.addresses.len() as u32 - 1)
        })
    }

    fn retire(&mut self, start: Address, size: u64) {
        while let Some((&address, &id)) = self.live.range(start..Address(start.0 + size)).next() {
            self.live.remove(&address);
            self.dead.push(id);
        }
    }
}

impl Goodlock {
    pub const NAME: &str = "goodlock";

    fn acquired(&mut self, event: &Event, order: &HappensBefore, at: Address, mode: LockMode) {
        let new = Hold { lock: self.ids.of(at), mode, stack: event.stack };
        let Thread { held, repeats, nesting } = self.threads.entry(event.thread).or_default();
        if held.iter().any(|hold| hold.lock == new.lock) {
            return repeats.push(new.lock);
        }
        let acquisition = Acquisition {
            thread: event.thread,
            clock: order.clock(event.thread),
            new,
            may_wait: matches!(event.operation, Operation::Lock(..)),
            ascends: held
                .last()
                .is_some_and(|outer| self.ids.addresses[outer.lock.0 as usize] < at),
            held: held.len(),
            unchanged: 0,
            era: 0,
        };
        self.graph.add(nesting.order(acquisition, |index| held[index]));
        held.push(new);
    }

    fn released(&mut self, thread: ThreadId, at: Address) {
        let (Some(thread), Some(&lock)) = (self.threads.get_mut(&thread), self.ids.live.get(&at))
        else {
            return;
        };
        match thread.repeats.iter().position(|&repeat| repeat == lock) {
            Some(index) => drop(thread.repeats.swap_remove(index)),
            None => thread.held.retain(|hold| hold.lock != lock),
        }
    }
}

impl Analyser for Goodlock {
    fn observe(&mut self, event: &Event, order: &HappensBefore, found: &mut dyn FnMut(Finding)) {
        match event.operation {
            Operation::Lock(at, mode) | Operation::TryLock(at, mode) => {
                self.acquired(event, order, at, mode);
            }
            Operation::Unlock(at, _) => self.released(event.thread, at),
            Operation::Create(at) | Operation::Destroy(at) => self.ids.retire(at, 1),
            Operation::Fresh { address, size } => self.ids.retire(address, size),
            Operation::End => drop(self.threads.remove(&event.thread)),
            _ => {}
        }
        if self.graph.is_crowded() {
            self.finish(found);
            self.graph.tidy(&core::mem::take(&mut self.ids.dead));
        }
    }

    fn finish(&mut self, found: &mut dyn FnMut(Finding)) {
        self.graph.search(|lock| self.ids.addresses[lock.0 as usize], found);
    }

    fn take_note(&mut self) -> Option<Note> {
        self.graph.take_defeat().then_some(Note::Gap(Gap::TooManyLockOrders))
    }
}
