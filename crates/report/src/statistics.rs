//! The figures of `--detect statistics`, with names, summed over processes and runs. Serialised,
//! [`Statistics`] is part of the JSON format.

use serde::Serialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::AddAssign;
use unrace_model::{Accesses, EventKind, Figures, Uses};

/// The length of each list.
const LISTED: usize = 100;

#[derive(Debug, Serialize)]
pub struct Statistics {
    pub events: BTreeMap<EventKind, u64>,
    pub sites: Vec<HotSite>,
    pub variables: Vec<SharedVariable>,
    pub locks: Vec<ContendedLock>,
}

#[derive(Debug, Serialize)]
pub struct HotSite {
    #[serde(flatten)]
    pub site: Named,
    #[serde(flatten)]
    pub accesses: Accesses,
}

#[derive(Debug, Serialize)]
pub struct SharedVariable {
    #[serde(flatten)]
    pub variable: Named,
    pub accesses: u64,
}

#[derive(Debug, Serialize)]
pub struct ContendedLock {
    #[serde(flatten)]
    pub lock: Named,
    pub waits: u64,
    pub taken: u64,
}

/// A function and a line in it, or memory and the line that declares or allocates it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Named {
    pub name: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
}

#[derive(Default)]
pub(crate) struct Totals {
    events: BTreeMap<EventKind, u64>,
    sites: BTreeMap<Named, Accesses>,
    variables: BTreeMap<Named, Uses>,
    locks: BTreeMap<Named, Uses>,
}

impl Totals {
    pub fn add(&mut self, figures: Figures<Named, Named>) {
        sum(&mut self.events, figures.events);
        sum(&mut self.sites, figures.sites);
        sum(&mut self.variables, figures.variables);
        sum(&mut self.locks, figures.locks);
    }

    pub fn finish(self) -> Statistics {
        Statistics {
            events: self.events,
            sites: greatest(self.sites, |accesses| accesses.reads + accesses.writes)
                .map(|(site, accesses)| HotSite { site, accesses })
                .collect(),
            variables: greatest(self.variables, |uses| uses.count)
                .map(|(variable, uses)| SharedVariable { variable, accesses: uses.count })
                .collect(),
            locks: greatest(self.locks, |uses| uses.waits)
                .map(|(lock, uses)| ContendedLock { lock, waits: uses.waits, taken: uses.count })
                .collect(),
        }
    }
}

fn sum<Key: Ord, Count: AddAssign + Default>(
    totals: &mut BTreeMap<Key, Count>,
    more: Vec<(Key, Count)>,
) {
    more.into_iter().for_each(|(key, count)| *totals.entry(key).or_default() += count);
}

fn greatest<Count>(
    totals: BTreeMap<Named, Count>,
    weight: fn(&Count) -> u64,
) -> impl Iterator<Item = (Named, Count)> {
    let mut all: Vec<_> = totals.into_iter().collect();
    all.sort_by_key(|(_, count)| Reverse(weight(count)));
    all.into_iter().take(LISTED)
}
