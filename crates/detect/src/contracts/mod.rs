//! Contracts (Dias, Ferreira, Fiedor, Lourenço, Smrčka, Sousa and Vojnar, "Verifying Concurrent
//! Programs Using Contracts", ICST 2017).
//!
//! A spoiler can fall within a target of another thread unless it starts before the target starts,
//! or ends after the target ends, by happens-before. A call starts before it takes a lock of its own
//! and ends after it has given that back, so such a lock orders neither. As in the paper, only each
//! thread's last target and last spoiler with the same values are kept.
//!
//! Departures: a lock taken just for one call counts as that call's own (see [`callers`]), and one
//! that the first call leaves held counts as held from the start. Memory is bounded: where that
//! may have hidden a violation, there is a gap.

mod callers;
mod finished;
mod sequences;
mod values;

use crate::{Analyser, Finding, HappensBefore, Note};
use alloc::{collections::BTreeMap, format, vec::Vec};
use callers::{Call, Callers};
use finished::Finished;
use sequences::{Pattern, Sequences};
use unrace_model::{Certainty, Contract, Event, FindingKind, FunctionId, Gap, Operation};
use values::Lives;

pub struct Contracts {
    rules: Vec<Contract>,
    /// Each rule's target, then its spoiler.
    patterns: Vec<Pattern>,
    patterns_with: BTreeMap<FunctionId, Vec<usize>>,
    callers: Callers,
    lives: Lives,
    sequences: Sequences,
    finished: Finished,
    has_told_of_gap: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    Target,
    Spoiler,
}

/// One side of one rule.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Side {
    rule: usize,
    role: Role,
}

impl Contracts {
    pub const NAME: &str = "contract";

    pub fn new(rules: &[Contract]) -> Self {
        let sides = (0..rules.len())
            .flat_map(|rule| [Role::Target, Role::Spoiler].map(|role| Side { rule, role }));
        let patterns: Vec<_> = sides.map(|side| Pattern::new(side, &rules[side.rule])).collect();
        let mut patterns_with = BTreeMap::<_, Vec<_>>::new();
        for (index, pattern) in patterns.iter().enumerate() {
            for function in pattern.functions() {
                let users = patterns_with.entry(function).or_default();
                users.extend((users.last() != Some(&index)).then_some(index));
            }
        }
        Self {
            rules: rules.into(),
            patterns,
            patterns_with,
            callers: Callers::default(),
            lives: Lives::default(),
            sequences: Sequences::default(),
            finished: Finished::default(),
            has_told_of_gap: false,
        }
    }

    fn returned(&mut self, call: &Call, found: &mut dyn FnMut(Finding)) {
        for &index in self.patterns_with.get(&call.function).into_iter().flatten() {
            let pattern = &self.patterns[index];
            // How a function does its work is not a use of it.
            if pattern.functions().any(|outer| self.callers.is_inside(call.event.thread, outer)) {
                continue;
            }
            for sequence in self.sequences.advance(pattern, call, &mut self.lives) {
                let text = &self.rules[pattern.side.rule].text;
                self.finished.add(pattern, sequence, call, |target, spoiler| {
                    found(violation(text, target, spoiler));
                });
            }
        }
    }
}

impl Analyser for Contracts {
    fn observe(&mut self, event: &Event, order: &HappensBefore, found: &mut dyn FnMut(Finding)) {
        match event.operation {
            // Others may have asked for the calls of more functions.
            Operation::Call { function, .. } | Operation::Return { function, .. }
                if !self.patterns_with.contains_key(&function) =>
            {
                return;
            }
            Operation::Fresh { address, size } => self.lives.renew(address, size),
            Operation::End => self.sequences.abandon(event.thread),
            _ => {}
        }
        if let Some(call) = self.callers.observe(event, order) {
            self.returned(&call, found);
        }
    }

    fn take_note(&mut self) -> Option<Note> {
        let is_new = self.finished.may_have_missed && !self.has_told_of_gap;
        self.has_told_of_gap |= is_new;
        is_new.then_some(Note::Gap(Gap::TooManyContractValues))
    }
}

/// The calls are in the order that breaks the rule.
fn violation(rule: &str, target: &[Event], spoiler: &[Event]) -> Finding {
    let (before, after) = target.split_at(1);
    Finding {
        kind: FindingKind::Atomicity,
        analyser: Contracts::NAME,
        certainty: Certainty::Predicted,
        message: Some(format!("another thread can break the contract `{rule}`")),
        address: None,
        events: [before, spoiler, after].concat(),
    }
}
