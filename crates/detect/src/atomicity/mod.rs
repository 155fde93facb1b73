//! Critical sections that split what should be one step, although no two accesses race.
//!
//! Two heuristics share what is gathered here: [`consistency`] and [`stale`]. Each needs two holds
//! of a lock by one thread, and a hold by another that could come between them. Who got a lock first
//! is luck, so "could" is judged by [`ThreadClock::firm`] order, to which a flag that is set and
//! polled under a lock adds. Neither guarantees anything.

mod consistency;
mod history;
mod stale;
mod view;

use crate::{Analyser, Finding, HappensBefore, ThreadClock, VectorClock};
use alloc::collections::{BTreeMap, VecDeque};
use alloc::{rc::Rc, vec::Vec};
use core::ops::Range;
use history::{History, Section};
use stale::{Overwrite, ReadValues};
use unrace_model::{
    AccessKind, Address, AtomicEffect, Certainty, Event, FindingKind, Operation, ThreadId,
};
use view::{Access, HeldLock, Moment, View};

/// How many different sections back a thread's first half of a step may lie.
const RECENT_SECTIONS: usize = 8;
/// An access counts for this many of the holds round it.
const DEEPEST_NESTING: usize = 8;
const UNPUBLISHED_BLOCKS: usize = 8;

#[derive(Default)]
pub struct Atomicity {
    threads: BTreeMap<ThreadId, Thread>,
    history: History,
    now: Moment,
}

#[derive(Default)]
struct Thread {
    /// Innermost last.
    holds: Vec<Hold>,
    recent: VecDeque<Rc<View>>,
    values: ReadValues,
    /// What others did before they set the flags that the thread has polled.
    told_by_flags: VectorClock,
    /// Memory that the thread has allocated, and cannot have shown to another yet.
    unpublished: VecDeque<Range<u64>>,
}

struct Hold {
    view: View,
    /// How often a recursive lock is held.
    depth: u32,
    overwrites: Vec<Overwrite>,
}

impl Atomicity {
    pub const NAME: &str = "atomicity";
}

impl Analyser for Atomicity {
    fn observe(&mut self, event: &Event, order: &HappensBefore, found: &mut dyn FnMut(Finding)) {
        let thread = self.threads.entry(event.thread).or_default();
        self.now.0 += 1;
        match event.operation {
            Operation::Access { address, size, kind } if !kind.is_atomic() => {
                let writes = kind == AccessKind::Write;
                thread.access(Access { address, size, writes, stack: event.stack });
            }
            Operation::Lock(address, mode) | Operation::TryLock(address, mode) => {
                thread.lock(HeldLock { address, mode }, event, order.clock(event.thread), self.now);
            }
            Operation::Unlock(lock, _) => {
                if let Some(section) = thread.unlock(lock, order.clock(event.thread), self.now) {
                    let setters = self.history.setters_of_flag(&section.view);
                    setters.for_each(|setter| setter.tell_past(&mut thread.told_by_flags));
                    judge(&mut self.history, section, found);
                }
            }
            Operation::Fresh { address, size } => {
                let bytes = thread.forget(&mut self.history, address, size);
                thread.unpublished.truncate(UNPUBLISHED_BLOCKS - 1);
                thread.unpublished.push_front(bytes);
            }
            Operation::Free { address, size } => {
                thread.forget(&mut self.history, address, size);
            }
            // What comes before a thread's start is set-up, and what follows its end is clean-up.
            Operation::Spawn(_) | Operation::Join(_) => {
                thread.recent.clear();
                thread.values.clear();
                thread.unpublished.clear();
            }
            Operation::Release(_)
            | Operation::Atomic { effect: AtomicEffect::Store | AtomicEffect::Update, .. } => {
                thread.unpublished.clear();
            }
            Operation::End => drop(self.threads.remove(&event.thread)),
            _ => {}
        }
    }
}

/// The last of the three sections to end finds the other two.
fn judge(history: &mut History, section: Section, found: &mut dyn FnMut(Finding)) {
    let new = Rc::new(section);
    let rivals = history.add(&new);
    for rival in &rivals {
        for (split, intruder) in [(&new, &rival.view), (rival, &new.view)] {
            let second = &split.view;
            let halves = split.first_halves.iter();
            let torn =
                halves.filter_map(|first| consistency::check(first, second, intruder, history));
            let overwrites = split.overwrites.iter();
            let lost =
                overwrites.filter_map(|write| stale::check(write, second, intruder, history));
            torn.chain(lost).for_each(&mut *found);
        }
    }
}

fn suspicion(message: &str, address: Address, events: Vec<Event>) -> Finding {
    Finding {
        kind: FindingKind::Atomicity,
        analyser: Atomicity::NAME,
        certainty: Certainty::Suspected,
        message: Some(message.into()),
        address: Some(address),
        events,
    }
}

impl Thread {
    fn innermost(&mut self) -> impl Iterator<Item = &mut View> {
        self.holds.iter_mut().rev().take(DEEPEST_NESTING).map(|hold| &mut hold.view)
    }

    fn access(&mut self, access: Access) {
        let overwrites = self.values.take(&access);
        if self.unpublished.iter().any(|block| block.contains(&access.address.0)) {
            return;
        }
        self.innermost().for_each(|view| view.add(access));
        if let Some(hold) = self.holds.last_mut().filter(|_| access.writes) {
            let room = view::MOST_WORDS - hold.overwrites.len();
            hold.overwrites.extend(overwrites.into_iter().take(room));
        }
    }

    fn lock(&mut self, lock: HeldLock, event: &Event, clock: &ThreadClock, now: Moment) {
        if let Some(hold) = self.holds.iter_mut().rfind(|hold| hold.view.is_of(lock.address)) {
            hold.depth = hold.depth.saturating_add(1);
            return;
        }
        let mut view = View::open(lock, event, clock.latest(), now);
        for outer in self.innermost() {
            view.nest_in(outer);
        }
        if let Some(too_deep) = self.holds.iter_mut().nth_back(DEEPEST_NESTING - 1) {
            too_deep.view.is_partial = true;
        }
        self.holds.push(Hold { view, depth: 1, overwrites: Vec::new() });
    }

    fn unlock(&mut self, lock: Address, clock: &ThreadClock, now: Moment) -> Option<Section> {
        self.unpublished.clear();
        let index = self.holds.iter().rposition(|hold| hold.view.is_of(lock))?;
        self.holds[index].depth -= 1;
        if self.holds[index].depth > 0 {
            return None;
        }
        let Hold { mut view, overwrites, .. } = self.holds.remove(index);
        if view.words().is_empty() {
            return None;
        }
        let mut firmly_after = clock.firm_with_news();
        firmly_after.join(&self.told_by_flags);
        view.close(self.innermost().map(|outer| &*outer), firmly_after, now);
        let view = Rc::new(view);
        self.values.remember(&view);
        let halves = self.recent.iter().filter(|first| consistency::may_be_halves(first, &view));
        let first_halves = halves.cloned().collect();
        self.recent.retain(|older| !view.supersedes(older));
        self.recent.truncate(RECENT_SECTIONS - 1);
        self.recent.push_front(view.clone());
        Some(Section { view, first_halves, overwrites })
    }

    fn forget(&mut self, history: &mut History, start: Address, size: u64) -> Range<u64> {
        let bytes = start.0..start.0.saturating_add(size);
        history.forget(&bytes);
        self.innermost().for_each(|view| view.forget(&bytes));
        bytes
    }
}
