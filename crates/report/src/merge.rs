//! One report per bug. Two findings are the same bug when they have the same source lines, in either
//! order, and the same variable or field. Every racing line thus stays in some report.

use crate::{Finding, Memory, Stack};
use std::collections::HashMap;
use unrace_model::{Address, FindingKind};

/// The distinct bugs of a run, in the order in which they were first seen.
#[derive(Default)]
pub struct Findings {
    bugs: Vec<Finding>,
    index_of: HashMap<Identity, usize>,
}

impl Findings {
    /// Returns the index of the finding's bug, and whether that bug is new.
    pub fn add(&mut self, finding: Finding) -> (usize, bool) {
        let next = self.bugs.len();
        let index = *self.index_of.entry(Identity::of(&finding)).or_insert(next);
        if index == next {
            self.bugs.push(finding);
        } else {
            self.count_more(index, finding.count);
        }
        (index, index == next)
    }

    pub fn count_more(&mut self, index: usize, sightings: u64) {
        let count = &mut self.bugs[index].count;
        *count = count.saturating_add(sightings);
    }

    pub fn all(&self) -> &[Finding] {
        &self.bugs
    }

    pub fn into_vec(self) -> Vec<Finding> {
        self.bugs
    }
}

#[derive(PartialEq, Eq, Hash)]
struct Identity {
    kind: FindingKind,
    sites: Vec<Site>,
    subject: Subject,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Site {
    Line(String, u32),
    Code(Option<String>, Option<Address>),
}

#[derive(PartialEq, Eq, Hash)]
enum Subject {
    Variable(Option<String>),
    AllocatedAt(Option<Site>),
}

impl Identity {
    fn of(finding: &Finding) -> Self {
        let mut sites: Vec<_> =
            finding.events.iter().filter_map(|event| Site::of(&event.stack)).collect();
        sites.sort();
        let subject = match finding.location.as_ref().map(|location| &location.memory) {
            Some(Memory::Heap(block) | Memory::Mapping(block)) => {
                Subject::AllocatedAt(Site::of(&block.allocated.stack))
            }
            _ => Subject::Variable(finding.variable.as_deref().map(last_field)),
        };
        Self { kind: finding.kind, sites, subject }
    }
}

impl Site {
    fn of(stack: &Stack) -> Option<Self> {
        let frame = stack.site()?;
        Some(match (&frame.file, frame.line) {
            (Some(file), Some(line)) => Self::Line(file.clone(), line),
            _ => Self::Code(frame.module.clone(), frame.offset),
        })
    }
}

/// `first.flags[2]` becomes `.flags[]`, because code that races on a field does so for every object.
fn last_field(variable: &str) -> String {
    without_indices(&variable[variable.rfind('.').unwrap_or(0)..])
}

/// `table[3].next` becomes `table[].next`.
pub(crate) fn without_indices(variable: &str) -> String {
    let mut in_index = false;
    let outside_index = |&character: &char| {
        let dropped = in_index && character.is_ascii_digit();
        in_index = dropped || character == '[';
        !dropped
    };
    variable.chars().filter(outside_index).collect()
}
