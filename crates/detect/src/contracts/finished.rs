//! The targets and spoilers that are complete, and whether one can fall within the other.

use super::callers::{Call, Instant};
use super::sequences::{Pattern, Sequence};
use super::values::Value;
use super::{Role, Side};
use crate::recent::Recent;
use crate::{Epoch, Slot, VectorClock};
use alloc::{collections::BTreeMap, vec::Vec};
use unrace_model::Event;

const KEPT_FINISHED: usize = 1 << 15;

#[derive(Default)]
pub struct Finished {
    kept: Recent<Key, Instance, KEPT_FINISHED>,
    forgotten: BTreeMap<(Side, Slot), Forgotten>,
    pub may_have_missed: bool,
}

/// A thread's latest instance is the one that others are least likely to know of.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    side: Side,
    values: Vec<Value>,
    slot: Slot,
    is_guarded: bool,
}

struct Instance {
    calls: Vec<Event>,
    /// A target's end, or a spoiler's start: whoever knows it cannot be interleaved with this one.
    mark: Epoch,
    /// What was known at a target's start, or at a spoiler's end.
    known: VectorClock,
    known_unlocked: VectorClock,
    /// A target during which its thread never let go of some lock.
    is_guarded: bool,
}

impl Instance {
    fn target(Sequence { calls, start, first_end, .. }: Sequence, last: &Call) -> Self {
        let has_gaps = calls.len() > 1;
        let (after_first, before_last) =
            if has_gaps { (&first_end, &last.start) } else { (&start, &last.end) };
        let guards = || after_first.holds.iter().filter(|hold| before_last.holds.contains(hold));
        let has_all_guards = |instant: &Instant| guards().all(|hold| instant.holds.contains(hold));
        let start = if has_all_guards(&start) { &start } else { after_first };
        let end = if has_all_guards(&last.end) { &last.end } else { before_last };
        Self {
            mark: end.epoch,
            known: start.known.clone(),
            known_unlocked: start.known_unlocked.clone(),
            is_guarded: guards().next().is_some(),
            calls,
        }
    }

    fn spoiler(Sequence { calls, start, .. }: Sequence, last: &Call) -> Self {
        let Instant { known, known_unlocked, .. } = last.end.clone();
        Self { calls, mark: start.epoch, known, known_unlocked, is_guarded: false }
    }

    /// Only a lock that is held all through a target can keep a spoiler out.
    fn can_be_spoilt_by(&self, spoiler: &Self) -> bool {
        let knows = |one: &Self, other: &Self| {
            (if self.is_guarded { &one.known } else { &one.known_unlocked }).knows(other.mark)
        };
        self.calls[0].thread != spoiler.calls[0].thread
            && !knows(self, spoiler)
            && !knows(spoiler, self)
    }
}

impl Finished {
    /// Calls `violated` with the calls of a target and of its spoiler.
    pub fn add(
        &mut self,
        pattern: &Pattern,
        sequence: Sequence,
        last: &Call,
        mut violated: impl FnMut(&[Event], &[Event]),
    ) {
        let (side, values) = (pattern.side, sequence.bindings.values(&pattern.shared));
        let (new, role) = match side.role {
            Role::Target => (Instance::target(sequence, last), Role::Spoiler),
            Role::Spoiler => (Instance::spoiler(sequence, last), Role::Target),
        };
        let opposite = Side { role, ..side };
        let first = Key { side: opposite, values, slot: Slot(0), is_guarded: false };
        let matching = self.kept.range(&first..);
        for (_, old) in
            matching.take_while(|(key, _)| key.side == opposite && key.values == first.values)
        {
            let (target, spoiler) = if role == Role::Spoiler { (&new, old) } else { (old, &new) };
            if target.can_be_spoilt_by(spoiler) {
                violated(&target.calls, &spoiler.calls);
            }
        }
        let mut forgotten = self.forgotten.range((opposite, Slot(0))..=(opposite, Slot(u32::MAX)));
        self.may_have_missed |= forgotten
            .any(|(_, old)| !last.end.known.knows(old.latest) && old.may_have(&first.values));

        let key = Key { side, slot: new.mark.slot, is_guarded: new.is_guarded, ..first };
        self.kept.insert_and_forget(key, new, |key, old| {
            let forgotten = self.forgotten.entry((key.side, key.slot));
            forgotten.or_insert_with(|| Forgotten::new(&key.values)).add(&key.values, old.mark);
        });
    }
}

/// Enough of a thread's forgotten instances to tell, most of the time, that they would not matter.
struct Forgotten {
    latest: Epoch,
    values: Vec<Progression>,
}

/// From `lowest` to `highest` in steps of `stride`, which is zero while they are equal.
struct Progression {
    lowest: u64,
    highest: u64,
    stride: u64,
}

impl Forgotten {
    fn new(values: &[Value]) -> Self {
        let only =
            |value: &Value| Progression { lowest: value.bits, highest: value.bits, stride: 0 };
        Self { latest: Epoch::BEGINNING, values: values.iter().map(only).collect() }
    }

    fn add(&mut self, values: &[Value], mark: Epoch) {
        self.latest = self.latest.max(mark);
        for (all, value) in self.values.iter_mut().zip(values) {
            let mut rest = value.bits.abs_diff(all.lowest);
            while rest != 0 {
                (all.stride, rest) = (rest, all.stride % rest);
            }
            (all.lowest, all.highest) = (all.lowest.min(value.bits), all.highest.max(value.bits));
        }
    }

    fn may_have(&self, values: &[Value]) -> bool {
        self.values.iter().zip(values).all(|(all, value)| {
            (all.lowest..=all.highest).contains(&value.bits)
                && (value.bits - all.lowest).is_multiple_of(all.stride)
        })
    }
}
