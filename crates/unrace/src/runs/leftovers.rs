//! How long a run lasts after its program has ended.
//!
//! Watched daemons and the guests of a named run are waited for until they end. Any other watched
//! process was probably leaked, and gets a few seconds. An unwatched one gets a moment, in which it
//! may yet start a watched one.

use crate::options::Linger;
use crate::supervise::{Census, Ending, Process, Program, Tree, signal_name};
use std::collections::HashSet;
use std::process;
use std::time::{Duration, Instant};
use unrace_report::render::Console;
use unrace_report::{Command, Incomplete};

/// How long a process may take to end, as one does that was just killed. Longer waits are announced.
const GRACE: Duration = Duration::from_millis(250);
/// For a watched process that is no daemon, and for all after an interruption.
const PATIENCE: Duration = Duration::from_secs(5);
/// An unwatched process that is older, and idle, is taken for a helper such as `ssh-agent`.
const YOUTH: Duration = Duration::from_secs(2);
const LONGEST_STEP: Duration = Duration::from_millis(20);
/// Each census is followed by a rest this many times as long, up to a second.
const REST: u32 = 50;

pub struct Leftovers {
    linger: Option<Linger>,
    /// The host of a run answers for all its watched processes, a guest only for its descendants.
    is_host: bool,
    own: Option<Process>,
    start: Instant,
    /// When the last daemon or guest was seen.
    last_resident: Instant,
    interrupted: Option<Instant>,
    next_census: Instant,
    was_empty: bool,
    /// Whether the last census found a watched process or a guest.
    has_members: bool,
    is_announced: bool,
    /// The ids of those that have been told of the latest interruption.
    told: HashSet<u32>,
    /// Those whose ending we will learn.
    daemons: HashSet<u32>,
    /// Why the run is incomplete.
    pub gaps: Vec<Incomplete>,
    /// The unwatched processes that were still running in the end.
    pub left: Vec<Command>,
}

impl Leftovers {
    pub fn new(linger: Option<Linger>, is_host: bool) -> Self {
        let now = Instant::now();
        Self {
            linger,
            is_host,
            own: Process::own(),
            start: now,
            last_resident: now,
            interrupted: None,
            next_census: now,
            was_empty: false,
            has_members: true,
            is_announced: false,
            told: HashSet::new(),
            daemons: HashSet::new(),
            gaps: Vec::new(),
            left: Vec::new(),
        }
    }

    /// Returns when to call again, or nothing if the run is over. A guest that we cannot see is `None`.
    pub fn step(
        &mut self,
        program: &Program,
        tree: &Tree,
        guests: &[Option<Process>],
    ) -> Option<Duration> {
        let now = Instant::now();
        let (orphans, has_children) = program.reap_orphans();
        for &(id, ending) in &orphans {
            if let (true, Ending::Killed(signal)) = (self.daemons.remove(&id), ending) {
                self.gaps.push(Incomplete::Killed(signal_name(signal)));
            }
        }
        let is_interrupted_anew = program.take_signals();
        if is_interrupted_anew {
            self.told.clear();
        }
        if program.interruption().is_some() {
            self.interrupted.get_or_insert(now);
        }
        let has_news = is_interrupted_anew || (!orphans.is_empty() && !has_children);
        if (has_news || now >= self.next_census)
            && !self.take_census(program, tree, guests, has_children)
        {
            return None;
        }
        Some((self.start.elapsed() / 4).clamp(Duration::from_millis(1), LONGEST_STEP))
    }

    /// Returns whether to go on waiting.
    fn take_census(
        &mut self,
        program: &Program,
        tree: &Tree,
        guests: &[Option<Process>],
        has_children: bool,
    ) -> bool {
        let (now, census) = (Instant::now(), tree.census());
        let (mut watched, mut unwatched) = (Vec::new(), Vec::new());
        for process in census.all() {
            let is_ours = tree.holds(process, &census);
            if (is_ours || self.is_host) && tree.is_watched(process) {
                watched.push(*process);
            } else if is_ours {
                unwatched.push(*process);
            }
        }
        let rest = (now.elapsed() * REST).min(self.start.elapsed() / 4).min(Duration::from_secs(1));
        self.next_census = Instant::now() + rest;

        let is_daemon =
            |process: &&Process| self.own.is_some_and(|own| own.session != process.session);
        let adopted =
            watched.iter().filter(is_daemon).filter(|daemon| daemon.parent == process::id());
        // One that ends at once has been killed by the program itself.
        if self.start.elapsed() > GRACE || self.interrupted.is_some() {
            self.daemons.extend(adopted.map(|daemon| daemon.id));
        }
        if watched.iter().any(|process| is_daemon(&process)) || !guests.is_empty() {
            self.last_resident = now;
        }
        let mut awaited: Vec<_> = watched.iter().chain(guests.iter().flatten()).copied().collect();
        let mut goes_on =
            self.awaits_guests(guests) || (!watched.is_empty() && self.awaits_watched());
        self.has_members = !watched.is_empty() || !guests.is_empty();
        self.left = if self.has_members && goes_on { Vec::new() } else { commands(&unwatched) };
        self.pass_on_interruption(program, &awaited, &census);
        if awaited.is_empty() && !goes_on {
            awaited.extend(unwatched.iter().filter(|process| self.awaits_unwatched(process)));
            // A process that forks and ends while we look can hide its child from one census.
            let is_sure = self.was_empty || !has_children;
            goes_on = !awaited.is_empty() || !is_sure;
        }
        self.was_empty = awaited.is_empty();

        if !goes_on {
            self.gaps.extend(
                (!awaited.is_empty()).then(|| Incomplete::StillRunning(commands(&awaited))),
            );
        } else if !self.is_announced && !awaited.is_empty() && self.start.elapsed() > GRACE {
            self.is_announced = true;
            // A guest is known to its user by its program.
            let named = if watched.is_empty() { &awaited } else { &watched };
            let names = Command::list(&commands(&topmost(named, &census)));
            Console::Stderr.note(&format!(
                "the program has ended; waiting for {names}. Ctrl-C ends the run, and --linger limits the wait"
            ));
        }
        goes_on
    }

    pub fn has_members(&self) -> bool {
        self.has_members
    }

    fn is_out_of_patience(&self) -> bool {
        self.interrupted.is_some_and(|since| since.elapsed() >= PATIENCE)
    }

    fn awaits_guests(&self, guests: &[Option<Process>]) -> bool {
        !guests.is_empty() && !self.is_out_of_patience()
    }

    fn awaits_watched(&self) -> bool {
        let is_in_time = match self.linger {
            None => self.last_resident.elapsed() < PATIENCE,
            Some(Linger::For(limit)) => self.start.elapsed() < limit.max(GRACE),
            Some(Linger::Forever) => true,
        };
        is_in_time && !self.is_out_of_patience()
    }

    fn awaits_unwatched(&self, process: &Process) -> bool {
        let is_starting = process.age() < YOUTH || process.is_busy();
        let is_in_time = match self.linger {
            Some(Linger::For(limit)) => self.start.elapsed() < limit,
            _ => is_starting && self.last_resident.elapsed() < PATIENCE,
        };
        is_in_time && self.interrupted.is_none()
    }

    /// A server's first process knows best how to end the others.
    fn pass_on_interruption(&mut self, program: &Program, awaited: &[Process], census: &Census) {
        if self.interrupted.is_some() {
            let untold =
                topmost(awaited, census).into_iter().filter(|process| self.told.insert(process.id));
            untold.for_each(|process| program.interrupt(&process));
        }
    }
}

/// Those that descend from none of the others.
fn topmost(processes: &[Process], census: &Census) -> Vec<Process> {
    let ids: HashSet<_> = processes.iter().map(|process| process.id).collect();
    let is_top =
        |process: &&Process| !census.line_of(process).skip(1).any(|above| ids.contains(&above.id));
    processes.iter().filter(is_top).copied().collect()
}

fn commands(processes: &[Process]) -> Vec<Command> {
    let mut commands: Vec<_> = processes.iter().map(Process::command).collect();
    commands.sort_by_key(|command| command.id);
    commands
}
