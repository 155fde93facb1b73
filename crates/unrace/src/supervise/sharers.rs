//! Finds unwatched processes that share memory with watched ones.
//!
//! Nothing tells us when such a process maps something, so we read `/proc/*/maps` again and again,
//! within a share of one processor, and only while watched processes have mapped a file or a
//! segment. They note those in the roster, so it is only the unwatched process that must live until
//! we look.

use super::maps::{self, Mapping};
use super::tree::Kinship;
use super::{Process, Tree, processes};
use std::collections::{HashMap, HashSet};
use std::fs;
use std::time::{Duration, Instant, SystemTime};
use unrace_model::{MappedObject, Roster};
use unrace_report::Sharer;

/// Each look is followed by a rest this many times as long.
const REST: u32 = 50;
/// So much rest may be put off, which lets us look often at the start of a short run.
const CREDIT: Duration = Duration::from_secs(1);
const SHORTEST_REST: Duration = Duration::from_millis(1);

/// Each with whether a watched process may write to it.
type Objects = HashMap<MappedObject, bool>;

pub struct Sharers {
    roster: &'static Roster,
    begun: SystemTime,
    /// Those older than the run are many, and are looked at apart.
    elders: Option<HashSet<u32>>,
    young: Round,
    old: Round,
    /// What watched processes had mapped at the last look.
    live: Objects,
}

/// The looks at one set of processes.
struct Round {
    /// What watched processes have mapped since the last.
    noted: Objects,
    /// When all the rest that is owed will have been taken.
    rested: Instant,
    next: Instant,
}

impl Round {
    fn new() -> Self {
        Self { noted: Objects::new(), rested: Instant::now(), next: Instant::now() }
    }

    fn charge(&mut self, work: Duration, credit: Duration) {
        let now = Instant::now();
        self.rested = self.rested.max(now) + work * REST;
        self.next = now + (self.rested - now).saturating_sub(credit).max(SHORTEST_REST);
        self.noted.clear();
    }
}

impl Sharers {
    pub fn new(roster: &'static Roster) -> Self {
        let (young, old) = (Round::new(), Round::new());
        Self { roster, begun: SystemTime::now(), elders: None, young, old, live: Objects::new() }
    }

    /// None while there is nothing to look for. The doorbell rings when that changes.
    pub fn time_to_next_look(&self) -> Option<Duration> {
        let rounds = [&self.young, &self.old].into_iter().filter(|round| self.is_needed(round));
        Some(rounds.map(|round| round.next).min()?.saturating_duration_since(Instant::now()))
    }

    fn is_needed(&self, round: &Round) -> bool {
        !round.noted.is_empty() || !self.live.is_empty()
    }

    /// Does nothing before its time, unless the run is over.
    pub fn look(&mut self, tree: &Tree, is_last: bool) -> Vec<Sharer> {
        let is_due = |round: &Round| is_last || round.next <= Instant::now();
        let mut found = Vec::new();
        if !is_due(&self.young) && !is_due(&self.old) {
            return found;
        }
        for (object, is_writable) in self.roster.take_mappings() {
            for round in [&mut self.young, &mut self.old] {
                *round.noted.entry(object).or_default() |= is_writable;
            }
        }
        if self.is_needed(&self.young) && is_due(&self.young) {
            let elders = self.elders.get_or_insert_with(|| {
                let all = processes::ids().filter_map(Process::find);
                all.filter(|process| tree.is_older(process)).map(|process| process.id).collect()
            });
            let start = time_on_processor();
            let (live, unwatched) =
                survey(processes::ids().filter(|id| !elders.contains(id)), tree);
            self.live = live;
            found.extend(self.matches(&unwatched, &self.young.noted, tree));
            self.young.charge(time_on_processor() - start, CREDIT);
        }
        if self.is_needed(&self.old) && is_due(&self.old) {
            let start = time_on_processor();
            let (_, unwatched) = survey(self.elders.iter().flatten().copied(), tree);
            found.extend(self.matches(&unwatched, &self.old.noted, tree));
            self.old.charge(time_on_processor() - start, Duration::ZERO);
        }
        found
    }

    fn matches(&self, unwatched: &[(u32, Mapping)], noted: &Objects, tree: &Tree) -> Vec<Sharer> {
        let shares = |(id, mapping): &&(u32, Mapping)| {
            let is_in = |objects: &Objects| {
                objects.get(&mapping.object).is_some_and(|&writes| writes || mapping.is_writable)
            };
            let is_same = is_in(&self.live)
                || (is_in(noted)
                    && (!self.may_reuse_inode(mapping)
                        || matches!(tree.kinship(*id), Kinship::Ours)));
            is_same && (!mapping.is_segment() || has_our_segments(*id))
        };
        let name = |(id, mapping): &(u32, Mapping)| Sharer {
            process: processes::command(*id),
            object: mapping.name(),
        };
        unwatched.iter().filter(shares).map(name).collect()
    }

    /// The file that a watched process had mapped may be gone, and its inode given to a new one.
    fn may_reuse_inode(&self, mapping: &Mapping) -> bool {
        let born = || fs::metadata(mapping.path()).and_then(|file| file.created());
        !mapping.is_in_memory() && !born().is_ok_and(|born| born <= self.begun)
    }
}

/// Returns what the watched ones have mapped, and the mappings of the others.
fn survey(ids: impl Iterator<Item = u32>, tree: &Tree) -> (Objects, Vec<(u32, Mapping)>) {
    let (mut live, mut unwatched) = (Objects::new(), Vec::new());
    for id in ids {
        let mappings = maps::shared_mappings(id).unwrap_or_default();
        let is_watched = tree.has_channel(&mappings);
        for mapping in mappings.into_iter().filter(Mapping::may_be_data) {
            if is_watched {
                *live.entry(mapping.object).or_default() |= mapping.is_writable;
            } else if !tree.may_have_been_watched(id, &mapping) {
                unwatched.push((id, mapping));
            }
        }
    }
    (live, unwatched)
}

/// Each IPC namespace counts its segments from zero.
fn has_our_segments(process: u32) -> bool {
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/ipc")).ok();
    namespace(&process.to_string()).is_none_or(|theirs| Some(theirs) == namespace("self"))
}

/// Of this thread. A busy machine does not stretch it.
fn time_on_processor() -> Duration {
    super::time_of(libc::CLOCK_THREAD_CPUTIME_ID)
}
