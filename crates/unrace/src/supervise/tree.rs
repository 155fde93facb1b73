//! Which processes belong to a run.
//!
//! We adopt the orphans below us, so a process is the run's if it descends from us, unless it
//! descends from one that was there before the run. It is watched if it has the channel mapped.

use super::processes::{self, Identity, Process};
use super::{Inbox, maps};
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};
use std::{mem, process, thread};
use unrace_model::{ProcessId, Roster, channel};
use unrace_report::Command;

#[derive(Clone)]
pub struct Tree {
    /// No older process is looked at.
    start: u64,
    /// Our descendants from before the run: what earlier runs left, or our own parent's children.
    strangers: HashSet<Identity>,
    has_survivors: bool,
    /// Each `unrace run --join` has the channel mapped, and is not watched.
    guests: HashSet<Identity>,
    /// In the environment of the run's processes, until they clear it.
    marker: String,
    channel_inode: u64,
    roster: &'static Roster,
}

pub(super) enum Kinship {
    Ours,
    Other,
    /// An orphan with no environment, which this run or a survivor of an earlier one has started.
    Unknown,
}

/// The live processes that are no older than we are.
pub struct Census(HashMap<u32, Process>);

/// Processes that have been stopped, so that none forks or is orphaned unseen.
#[must_use]
pub struct Frozen(Vec<Process>);

impl Tree {
    /// Before the program starts.
    pub fn begin(inbox: &Inbox, is_first_run: bool) -> Self {
        let mut tree = Self {
            start: 0,
            strangers: HashSet::new(),
            has_survivors: false,
            guests: HashSet::new(),
            marker: format!("{}={}", channel::TOKEN_VARIABLE, inbox.token()),
            channel_inode: inbox.inode(),
            roster: inbox.roster(),
        };
        if has_children() {
            let census = tree.census();
            let strangers = census.all().filter(|process| tree.holds(process, &census));
            tree.strangers = strangers.map(Process::identity).collect();
            tree.has_survivors = !is_first_run && !tree.strangers.is_empty();
        }
        tree.start = Process::own().map_or(0, |own| own.start);
        tree
    }

    pub fn add_guest(&mut self, guest: &Process) {
        self.guests.insert(guest.identity());
    }

    pub fn census(&self) -> Census {
        let all = processes::ids().filter_map(Process::find);
        let live = all.filter(|process| !self.is_older(process) && !process.is_zombie());
        Census(live.map(|process| (process.id, process)).collect())
    }

    pub(super) fn is_older(&self, process: &Process) -> bool {
        process.start < self.start
    }

    /// Whether the program has led to this process.
    pub fn holds(&self, process: &Process, census: &Census) -> bool {
        self.is_line_of_ours(&census.line_of(process).copied().collect::<Vec<_>>())
    }

    fn is_line_of_ours(&self, line: &[Process]) -> bool {
        line.last().is_some_and(|top| top.parent == process::id())
            && !line.iter().any(|process| self.strangers.contains(&process.identity()))
    }

    /// That includes forked children, which say nothing until they find something.
    pub fn is_watched(&self, process: &Process) -> bool {
        let is_mapped = match maps::shared_mappings(process.id) {
            Ok(mappings) => self.has_channel(&mappings),
            Err(_) => self.roster.was_watched(ProcessId(process.id)),
        };
        is_mapped && !self.guests.contains(&process.identity())
    }

    pub(super) fn has_channel(&self, mappings: &[maps::Mapping]) -> bool {
        mappings.iter().any(|mapping| mapping.is_channel(self.channel_inode))
    }

    /// For a process that showed `mapping` and no channel: it may have ended while we read.
    pub(super) fn may_have_been_watched(&self, id: u32, mapping: &maps::Mapping) -> bool {
        self.roster.was_watched(ProcessId(id)) && {
            let again = maps::shared_mappings(id).unwrap_or_default();
            self.has_channel(&again) || !again.iter().any(|other| other.object == mapping.object)
        }
    }

    pub(super) fn kinship(&self, id: u32) -> Kinship {
        let Some(line) = line_up_to_us(id).filter(|line| self.is_line_of_ours(line)) else {
            return Kinship::Other;
        };
        let is_proof = |process: &Process| {
            self.roster.is_program(ProcessId(process.id)) || process.has_variable(&self.marker)
        };
        if !self.has_survivors || line.iter().rev().any(is_proof) {
            Kinship::Ours
        } else {
            Kinship::Unknown
        }
    }

    /// Our descendants, whatever is watched or has the run named in its environment, and theirs.
    pub fn freeze_all(&self) -> Frozen {
        self.freeze(None, |process, census| {
            self.holds(process, census)
                || process.has_variable(&self.marker)
                || self.is_watched(process)
        })
    }

    /// The processes of a hang and their descendants, but for the one that waits for our answer. If
    /// the program is among them, all that it has led to.
    pub fn freeze_hung(&self, hung: &[ProcessId], reporting: ProcessId) -> Frozen {
        // A process in a container of its own gives ids that mean others to us.
        let found = hung.iter().filter_map(|id| Process::find(id.0));
        let hung: Vec<_> = found.filter(|process| self.is_watched(process)).collect();
        let has_program = hung.iter().any(|process| {
            process.parent == process::id() && self.roster.is_program(ProcessId(process.id))
        });
        self.freeze(Some(reporting.0), |process, census| {
            hung.iter().any(|hung| hung.identity() == process.identity())
                || (has_program && self.holds(process, census))
        })
    }

    fn freeze(&self, spared: Option<u32>, is_root: impl Fn(&Process, &Census) -> bool) -> Frozen {
        /// Only a process that we may not stop can keep the search going.
        const ROUNDS: usize = 100;
        let mut members = HashMap::new();
        for _ in 0..ROUNDS {
            let (known, census) = (members.len(), self.census());
            for process in census.all() {
                if !members.contains_key(&process.id)
                    && (members.contains_key(&process.parent) || is_root(process, &census))
                {
                    if Some(process.id) != spared {
                        process.send(libc::SIGSTOP);
                    }
                    members.insert(process.id, *process);
                }
            }
            if members.len() == known {
                break;
            }
        }
        Frozen(members.into_values().filter(|process| Some(process.id) != spared).collect())
    }
}

impl Census {
    pub fn all(&self) -> impl Iterator<Item = &Process> {
        self.0.values()
    }

    /// The process and its ancestors.
    pub fn line_of<'a>(&'a self, process: &'a Process) -> impl Iterator<Item = &'a Process> {
        // Ids that were reused while we looked could form a cycle.
        std::iter::successors(Some(process), |child| self.0.get(&child.parent))
            .take(self.0.len() + 1)
    }
}

impl Frozen {
    pub fn has(&self, process: u32) -> bool {
        self.0.iter().any(|member| member.id == process)
    }

    /// Waits a while for them to die, so that they do not pass for survivors.
    pub fn kill(self) -> Vec<Command> {
        const PATIENCE: Duration = Duration::from_secs(2);
        let commands = self.0.iter().map(Process::command).collect();
        self.0.iter().for_each(|process| process.send(libc::SIGKILL));
        let start = Instant::now();
        for process in &self.0 {
            while process.is_alive() && start.elapsed() < PATIENCE {
                thread::sleep(Duration::from_millis(1));
            }
        }
        commands
    }
}

/// The process and its ancestors, as they are now, up to a child of ours or to the first process.
fn line_up_to_us(id: u32) -> Option<Vec<Process>> {
    /// An ancestor that ends on the way makes the line shorter, and we start again.
    const ATTEMPTS: usize = 100;
    let follow = || {
        let mut line = vec![Process::find(id)?];
        while let Some(child) = line.last().filter(|top| ![0, process::id()].contains(&top.parent))
        {
            line.push(Process::find(child.parent).filter(|parent| parent.start <= child.start)?);
        }
        Some(line)
    };
    (0..ATTEMPTS).find_map(|_| follow())
}

fn has_children() -> bool {
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WALL;
    // SAFETY: all zeroes is a valid `siginfo_t`, and the call leaves the children as they are.
    unsafe { libc::waitid(libc::P_ALL, 0, &mut mem::zeroed(), options) == 0 }
}
