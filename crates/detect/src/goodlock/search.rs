//! Looks among orders that form cycles for one whose threads could all be there at once.
//!
//! That is NP-hard in general, so the search has a budget. What keeps it small in practice is to
//! rule out a whole *class* of orders (one thread, at the same places, under the same further locks)
//! when the classes that it could meet form no cycle with it.

use super::Goodlock;
use super::components::components;
use super::order::{Context, Hold, LockId, Order};
use crate::Finding;
use alloc::collections::BTreeSet;
use alloc::{vec, vec::Vec};
use core::ops::Range;
use unrace_model::{Address, Certainty, Event, FindingKind, LockMode, Operation, StackId, Target};

/// In steps of a few nanoseconds.
const BUDGET: usize = 200_000_000;
const BUDGET_PER_ORDER: usize = 200;
/// Edges take memory too.
const COST_OF_EDGE: usize = 40;

/// Where an outer and an inner lock were taken.
pub type Place = (StackId, StackId);

/// A thread that holds `from` asks for the inner lock of `order`, at each of `times`.
struct Edge<'a> {
    from: Hold,
    order: &'a Order,
    times: Range<usize>,
    class: usize,
}

impl Edge<'_> {
    fn place(&self) -> Place {
        (self.from.stack, self.order.context.manner.inner.1)
    }

    fn waits_for(&self, holder: &Self) -> bool {
        self.order.inner == holder.from.lock
            && excludes(self.order.context.manner.inner.0, holder.from.mode)
    }
}

struct Class<'a> {
    times: Vec<&'a Context>,
    edges: Vec<usize>,
}

/// Each method gives nothing once the budget is spent.
pub struct Search<'a> {
    /// Sorted by the lock held.
    edges: Vec<Edge<'a>>,
    times: Vec<&'a Context>,
    classes: Vec<Class<'a>>,
    /// False for an edge that is known to be on no cycle.
    is_open: Vec<bool>,
    threads: usize,
    gates: Gates,
    budget: usize,
}

impl<'a> Search<'a> {
    pub fn new(mut orders: Vec<&'a Order>, component: &[u32]) -> Option<Self> {
        orders.sort_by_cached_key(|order| {
            (order.context.key, order.likeness(), order.context.last())
        });
        let mut budget = budget_for(orders.len());
        let (mut edges, mut classes, mut start) = (Vec::new(), Vec::new(), 0);
        for members in orders.chunk_by(|a, b| a.context.key == b.context.key) {
            for alike in members.chunk_by(|a, b| a.likeness() == b.likeness()) {
                let (order, times) = (alike[0], start..start + alike.len());
                let own = component[order.inner.0 as usize];
                for from in order.holds().take_while(|hold| component[hold.lock.0 as usize] == own)
                {
                    budget = budget.checked_sub(COST_OF_EDGE)?;
                    edges.push(Edge { from, order, times: times.clone(), class: classes.len() });
                }
                start = times.end;
            }
            let mut times: Vec<_> = members.iter().map(|order| &*order.context).collect();
            times.dedup_by(|a, b| core::ptr::eq(*a, *b));
            times.sort_by_cached_key(|context| context.last());
            times.dedup_by(|a, b| core::ptr::eq(*a, *b));
            classes.push(Class { times, edges: Vec::new() });
        }
        edges.sort_by_key(|edge| edge.from.lock);
        edges.iter().enumerate().for_each(|(index, edge)| classes[edge.class].edges.push(index));
        let slots: BTreeSet<_> = classes.iter().map(|class| class.times[0].manner.slot).collect();
        Some(Self {
            is_open: vec![true; edges.len()],
            edges,
            times: orders.iter().map(|order| &*order.context).collect(),
            classes,
            threads: slots.len(),
            gates: Gates(vec![0; component.len()]),
            budget,
        })
    }

    /// Returns the steps that it took.
    pub fn run(
        mut self,
        reported: &mut BTreeSet<Place>,
        address: &dyn Fn(LockId) -> Address,
        found: &mut dyn FnMut(Finding),
    ) -> Option<usize> {
        for class in 0..self.classes.len() {
            // Ruling out costs a pass over all edges, so it waits until searching has cost as much.
            let mut patience = Some(self.edges.len() + self.gates.0.len());
            let mut starts = core::mem::take(&mut self.classes[class].edges);
            while let Some(&start) = starts.last() {
                if !self.is_open[start] || reported.contains(&self.edges[start].place()) {
                    starts.pop();
                    continue;
                }
                let before = self.budget;
                let floor = patience.map_or(0, |patience| before.saturating_sub(patience));
                match self.cycle_through(start, floor) {
                    Some(Some(cycle)) => {
                        reported.extend(cycle.iter().map(|&(edge, _)| self.edges[edge].place()));
                        found(self.finding(&cycle, address));
                    }
                    Some(None) => self.is_open[start] = false,
                    None => {
                        patience.take()?;
                        self.rule_out(class, &starts)?;
                    }
                }
                patience = patience.map(|patience| patience.saturating_sub(before - self.budget));
            }
        }
        Some(budget_for(self.times.len()) - self.budget)
    }

    fn rule_out(&mut self, class: usize, starts: &[usize]) -> Option<()> {
        let own = self.classes[class].times[0];
        let mut cost = self.edges.len() + self.gates.0.len();
        self.gates.enter(own.further_holds());
        let may_meet = |other: &Class| {
            let theirs = other.times[0];
            may_stand_beside(own, theirs)
                && self.gates.admit(theirs.further_holds(), &mut cost)
                && meeting(&[&self.classes[class].times, &other.times], &mut [0; 2], &mut cost)
        };
        let mut is_met: Vec<bool> = self.classes.iter().map(may_meet).collect();
        self.gates.leave(own.further_holds());
        // The rest of a cycle is of other threads, so one of them must leave where this one arrives.
        let mut ends = vec![[false; 2]; self.gates.0.len()];
        for edge in self.edges.iter().filter(|edge| is_met[edge.class]) {
            ends[edge.from.lock.0 as usize][0] = true;
            ends[edge.order.inner.0 as usize][1] = true;
        }
        for &start in starts {
            let Edge { from, order, .. } = self.edges[start];
            self.is_open[start] &= ends[order.inner.0 as usize][0] && ends[from.lock.0 as usize][1];
        }
        is_met[class] = true;
        let edges = self.edges.iter().zip(&self.is_open);
        let edges = edges.filter(|&(edge, &is_open)| is_open && is_met[edge.class]);
        let component = components(
            self.gates.0.len(),
            edges.map(|(edge, _)| (edge.from.lock.0, edge.order.inner.0)),
        );
        for &start in starts {
            let Edge { from, order, .. } = self.edges[start];
            self.is_open[start] &=
                component[from.lock.0 as usize] == component[order.inner.0 as usize];
        }
        self.budget = self.budget.checked_sub(cost)?;
        Some(())
    }

    /// A short cycle, as edges with the times at which they meet. Stops with `floor` of the budget left.
    fn cycle_through(&mut self, start: usize, floor: usize) -> Option<Option<Vec<(usize, usize)>>> {
        let mut longest = 2;
        loop {
            let mut path = Vec::new();
            self.step_onto(start, &mut path);
            let outcome = self.walk(&mut path, longest, floor);
            path.iter().for_each(|(edge, _)| self.gates.leave(self.edges[*edge].order.holds()));
            match outcome? {
                Walk::Closed(cycle) => return Some(Some(cycle)),
                Walk::CutShort if longest < self.threads => longest += longest.div_ceil(2),
                Walk::CutShort | Walk::Exhausted => return Some(None),
            }
        }
    }

    /// Depth first. Each step of `path` is an edge, and those that are yet to be tried after it.
    fn walk(&mut self, path: &mut Vec<Step>, longest: usize, floor: usize) -> Option<Walk> {
        let mut outcome = Walk::Exhausted;
        while let Some((last, untried)) = path.last_mut() {
            let last = *last;
            let Some(next) = untried.next() else {
                self.gates.leave(self.edges[last].order.holds());
                path.pop();
                continue;
            };
            let mut cost = 1;
            let closes = self.edges[next].waits_for(&self.edges[path[0].0]);
            let may_go_on = path.len() + 1 < longest;
            if (closes || may_go_on || matches!(outcome, Walk::Exhausted))
                && self.is_open[next]
                && self.edges[last].waits_for(&self.edges[next])
                && self.fits(next, path, &mut cost)
            {
                if closes {
                    let cycle: Vec<_> = path.iter().map(|step| step.0).chain([next]).collect();
                    let times: Vec<_> = cycle.iter().map(|&edge| self.times_of(edge)).collect();
                    let mut at = vec![0; cycle.len()];
                    if meeting(&times, &mut at, &mut cost) {
                        return Some(Walk::Closed(cycle.into_iter().zip(at).collect()));
                    }
                } else if may_go_on {
                    self.step_onto(next, path);
                } else {
                    outcome = Walk::CutShort;
                }
            }
            self.budget = self.budget.checked_sub(cost)?;
            (self.budget >= floor).then_some(())?;
        }
        Some(outcome)
    }

    fn step_onto(&mut self, edge: usize, path: &mut Vec<Step>) {
        let order = self.edges[edge].order;
        let gates = self.gates.enter(order.holds());
        self.budget = self.budget.saturating_sub(gates);
        let first = self.edges.partition_point(|next| next.from.lock < order.inner);
        let end = self.edges.partition_point(|next| next.from.lock <= order.inner);
        path.push((edge, first..end));
    }

    fn fits(&self, next: usize, path: &[Step], cost: &mut usize) -> bool {
        let context = |edge: usize| &*self.edges[edge].order.context;
        *cost += path.len();
        path.iter().all(|step| may_stand_beside(context(step.0), context(next)))
            && self.gates.admit(self.edges[next].order.holds(), cost)
            && path.iter().all(|step| {
                meeting(&[self.times_of(step.0), self.times_of(next)], &mut [0; 2], cost)
            })
    }

    fn times_of(&self, edge: usize) -> &[&'a Context] {
        &self.times[self.edges[edge].times.clone()]
    }

    fn finding(&self, cycle: &[(usize, usize)], address: &dyn Fn(LockId) -> Address) -> Finding {
        // The search starts wherever a hash says, but a report should not vary with that.
        let thread_at = |&step: &usize| self.times_of(cycle[step].0)[cycle[step].1].thread;
        let first = (0..cycle.len()).min_by_key(thread_at).unwrap_or(0);
        let cycle = [&cycle[first..], &cycle[..first]].concat();
        let events = cycle.iter().flat_map(|&(edge, time)| {
            let Edge { from, order, .. } = self.edges[edge];
            let (thread, (mode, stack)) =
                (self.times_of(edge)[time].thread, order.context.manner.inner);
            let hold = Operation::Lock(address(from.lock), from.mode);
            let request = Operation::Attempt(Target::Lock(address(order.inner), mode));
            [
                Event { thread, stack: from.stack, operation: hold },
                Event { thread, stack, operation: request },
            ]
        });
        Finding {
            kind: FindingKind::LockOrder,
            analyser: Goodlock::NAME,
            certainty: Certainty::Predicted,
            message: None,
            address: Some(address(self.edges[cycle[0].0].from.lock)),
            events: events.collect(),
        }
    }
}

type Step = (usize, Range<usize>);

enum Walk {
    Closed(Vec<(usize, usize)>),
    /// A longer cycle may exist.
    CutShort,
    Exhausted,
}

fn budget_for(orders: usize) -> usize {
    BUDGET + BUDGET_PER_ORDER * orders
}

fn excludes(first: LockMode, second: LockMode) -> bool {
    first == LockMode::Exclusive || second == LockMode::Exclusive
}

/// Threads take turns in a slot, so two of one slot never meet.
fn may_stand_beside(first: &Context, second: &Context) -> bool {
    first.manner.slot != second.manner.slot && !(first.manner.had_more && second.manner.had_more)
}

/// Whether each list has a time that is before none of the others' (Garg and Waldecker, 1994). Leaves
/// their indices in `at`.
fn meeting(lists: &[&[&Context]], at: &mut [usize], cost: &mut usize) -> bool {
    let count = lists.len();
    loop {
        *cost += count * count;
        let current = |list: usize| lists[list][at[list]];
        let is_too_early = |&list: &usize| {
            (0..count).any(|other| other != list && current(list).is_before(current(other)))
        };
        let Some(early) = (0..count).find(is_too_early) else { return true };
        at[early] += 1;
        if at[early] == lists[early].len() {
            return false;
        }
    }
}

/// For each lock, how it is held by the threads on the path.
struct Gates(Vec<u32>);

impl Gates {
    fn weight(mode: LockMode) -> u32 {
        if mode == LockMode::Exclusive { 1 << 31 } else { 1 }
    }

    fn admit(&self, mut holds: impl Iterator<Item = Hold>, cost: &mut usize) -> bool {
        holds.all(|hold| {
            *cost += 1;
            let held = self.0[hold.lock.0 as usize];
            held == 0 || (hold.mode == LockMode::Shared && held < Self::weight(LockMode::Exclusive))
        })
    }

    /// Returns how many there were.
    fn enter(&mut self, holds: impl Iterator<Item = Hold>) -> usize {
        holds.inspect(|hold| self.0[hold.lock.0 as usize] += Self::weight(hold.mode)).count()
    }

    fn leave(&mut self, holds: impl Iterator<Item = Hold>) {
        holds.for_each(|hold| self.0[hold.lock.0 as usize] -= Self::weight(hold.mode));
    }
}
