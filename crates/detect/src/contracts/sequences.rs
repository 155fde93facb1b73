//! Finds the sequences of calls that match one side of a rule.
//!
//! Other calls may come in between. Of two beginnings with the same values the later one counts, so
//! checking again under a lock keeps a contract. A call that continues a sequence begins none.

use super::callers::{Call, Instant};
use super::values::{Lives, Value};
use super::{Role, Side};
use crate::recent::Recent;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::{vec, vec::Vec};
use unrace_model::{CallPattern, Contract, Event, FunctionId, Placeholder, ThreadId};

/// A sequence is given up once this many later ones have got as far as a call.
const KEPT_UNFINISHED: usize = 1 << 14;

pub struct Pattern {
    pub side: Side,
    steps: Vec<Step>,
    /// The placeholders that the other side has too.
    pub shared: Vec<Placeholder>,
}

struct Step {
    call: CallPattern,
    /// Its placeholders that earlier calls have given a value.
    links: Vec<Placeholder>,
}

impl Pattern {
    pub fn new(side: Side, rule: &Contract) -> Self {
        let in_calls = |calls: &[CallPattern]| -> BTreeSet<_> {
            calls.iter().flat_map(CallPattern::placeholders).collect()
        };
        let calls = if side.role == Role::Target { &rule.target } else { &rule.spoiler };
        let mut bound = BTreeSet::new();
        let step = |call: &CallPattern| {
            let links = call.placeholders().filter(|name| bound.contains(name)).collect();
            bound.extend(call.placeholders());
            Step { call: call.clone(), links }
        };
        let shared = &in_calls(&rule.target) & &in_calls(&rule.spoiler);
        Self { side, steps: calls.iter().map(step).collect(), shared: Vec::from_iter(shared) }
    }

    pub fn functions(&self) -> impl Iterator<Item = FunctionId> {
        self.steps.iter().map(|step| step.call.function)
    }
}

/// Sorted by placeholder.
#[derive(Default)]
pub struct Bindings(Vec<(Placeholder, Value)>);

impl Bindings {
    /// Nothing if the call does not match.
    fn of(pattern: &CallPattern, call: &Call, lives: &mut Lives) -> Option<Self> {
        (pattern.function == call.function).then_some(())?;
        let arguments = pattern.arguments.into_iter().zip(call.arguments.map(Some));
        let mut bindings = BTreeMap::new();
        for (name, bits) in arguments.chain([(pattern.result, call.result)]) {
            let Some(name) = name else { continue };
            let value = lives.value(bits?);
            (*bindings.entry(name).or_insert(value) == value).then_some(())?;
        }
        Some(Self(Vec::from_iter(bindings)))
    }

    fn extend(&mut self, more: &Self) {
        self.0.extend(&more.0);
        self.0.sort_unstable();
        self.0.dedup();
    }

    pub fn values(&self, names: &[Placeholder]) -> Vec<Value> {
        let value = |name| self.0.iter().find(|(bound, _)| bound == name).map(|&(_, value)| value);
        names.iter().filter_map(value).collect()
    }
}

pub struct Sequence {
    pub calls: Vec<Event>,
    pub bindings: Bindings,
    /// Of the first call.
    pub start: Instant,
    pub first_end: Instant,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    thread: ThreadId,
    side: Side,
    next_step: usize,
    /// Those that the next call must have, then all of them.
    values: Vec<Value>,
}

#[derive(Default)]
pub struct Sequences(Recent<Key, Sequence, KEPT_UNFINISHED>);

impl Sequences {
    /// Returns the sequences that the call completes.
    pub fn advance(&mut self, pattern: &Pattern, call: &Call, lives: &mut Lives) -> Vec<Sequence> {
        let key = |next_step, values| Key {
            thread: call.event.thread,
            side: pattern.side,
            next_step,
            values,
        };
        let mut advanced = Vec::new();
        for (index, step) in pattern.steps.iter().enumerate().rev() {
            let Some(bindings) = Bindings::of(&step.call, call, lives) else { continue };
            if index == 0 {
                if advanced.is_empty() {
                    let (start, first_end) = (call.start.clone(), call.end.clone());
                    advanced.push(Sequence { calls: vec![call.event], bindings, start, first_end });
                }
                break;
            }
            let wanted = key(index, bindings.values(&step.links));
            let awaits_call = |key: &Key| {
                (key.thread, key.side, key.next_step) == (wanted.thread, wanted.side, index)
                    && key.values.starts_with(&wanted.values)
            };
            for (_, mut sequence) in self.0.take_from(&wanted, awaits_call) {
                sequence.calls.reserve_exact(1);
                sequence.calls.push(call.event);
                sequence.bindings.extend(&bindings);
                advanced.push(sequence);
            }
        }
        let mut complete = Vec::new();
        for sequence in advanced {
            let Some(next) = pattern.steps.get(sequence.calls.len()) else {
                complete.push(sequence);
                continue;
            };
            let mut values = sequence.bindings.values(&next.links);
            values.extend(sequence.bindings.0.iter().map(|&(_, value)| value));
            self.0.insert(key(sequence.calls.len(), values), sequence);
        }
        complete
    }

    pub fn abandon(&mut self, thread: ThreadId) {
        let side = Side { rule: 0, role: Role::Target };
        let first = Key { thread, side, next_step: 0, values: Vec::new() };
        self.0.take_from(&first, |key| key.thread == thread);
    }
}
