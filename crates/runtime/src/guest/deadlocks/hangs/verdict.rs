//! Tells [`Hangs`] who can end each wait in the run.
//!
//! The first trial assumes the worst of the [`Surroundings`], and costs no system call. What is
//! learnt of them afterwards can only set threads free, and is asked only about those still stuck.

use super::board::{self, Run};
use super::statement::{self, Statement, Waiter, Writer, is_shared};
use super::surroundings::{Surroundings, Suspect};
use crate::guest::processes::roster::MemberId;
use crate::guest::processes::threads;
use crate::guest::sync::families::Reach;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;
use unrace_detect::{Analyser, Finding, Hangs, HappensBefore};
use unrace_model::{Address, Event, LockMode, Operation, StackId, Target, ThreadId};

/// How long the rest of the run is given to kill a process, where nothing else can end its wait.
const PATIENCE: Duration = Duration::from_secs(10);

/// Stands for all that runs, or that we cannot see.
const SOMEBODY: ThreadId = ThreadId(u32::MAX);
/// Goes on if any thread of the run does.
const ANY_THREAD: ThreadId = ThreadId(u32::MAX - 1);
/// As [`ANY_THREAD`], or if a timer is armed.
const ANY_SENDER: ThreadId = ThreadId(u32::MAX - 2);
/// As [`ANY_SENDER`], or if a handler waits for a signal from outside.
const ANYTHING: ThreadId = ThreadId(u32::MAX - 3);

/// Goes on if anything in the process of that statement does.
fn process_at(index: usize) -> ThreadId {
    ThreadId(ANYTHING.0 - 1 - index as u32)
}

pub struct Hang {
    pub finding: Finding,
    pub members: Vec<MemberId>,
}

/// Only a hang that is this process's to report.
pub fn find_hang(run: &Run) -> Option<Hang> {
    let (case, mut surroundings) = (Case::new(run), Surroundings::default());
    let mut suspects = case.suspects(&case.trial(&surroundings).stuck());
    let awaits_child = |one: &Suspect| matches!(one.waiter.wait.target, Some(Target::Child(_)));
    let is_plain = suspects.iter().all(|one| one.is_explained && one.orphaned.is_none());
    for inquiry in Surroundings::INQUIRIES.iter().filter(|_| !is_plain) {
        if suspects.iter().all(awaits_child) {
            return None;
        }
        // An inquiry borrows descriptors, which a thread that runs might notice.
        if !run.statements[0].is_whole && suspects[0].index != 0 {
            board::ask(suspects.iter().find(|one| !awaits_child(one))?.statement.member);
            return None;
        }
        inquiry(&mut surroundings, run, &suspects);
        suspects = case.suspects(&case.trial(&surroundings).stuck());
    }
    // Had one of them moved meanwhile, we would have seen no state that ever was.
    if !suspects.iter().all(|suspect| suspect.waiter.is_still_waiting()) {
        return None;
    }
    let reporters = case.reporters(&mut suspects);
    let others = reporters.iter().filter(|&&index| index != 0);
    others.for_each(|&index| board::ask(run.statements[index].member));
    reporters.contains(&0).then(|| case.hang(&surroundings, &suspects))
}

/// A lock as one address, though processes have private ones alike.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    statement: Option<usize>,
    lock: Address,
}

impl Key {
    fn new(statement: usize, lock: Address) -> Self {
        Self { statement: (!is_shared(lock)).then_some(statement), lock }
    }
}

struct Case<'a> {
    run: &'a Run,
    /// The analyser knows each lock that is waited for by its index here. They are in order.
    locks: Vec<Key>,
    writers: BTreeMap<Key, Writer>,
    by_process: BTreeMap<u32, usize>,
    watched: BTreeSet<u32>,
    passes_locks_on: bool,
}

impl<'a> Case<'a> {
    fn new(run: &'a Run) -> Self {
        let (mut locks, mut writers) = (BTreeSet::new(), BTreeMap::new());
        for (index, statement) in run.statements.iter().enumerate() {
            let wanted = statement.waiters.iter().flat_map(Waiter::locks);
            locks.extend(wanted.map(|lock| Key::new(index, lock)));
            writers.extend(statement.writers.iter().map(|one| (Key::new(index, one.lock), *one)));
        }
        for &key in locks.iter().filter(|key| key.statement.is_none()) {
            writers.extend(shared_writer(run, key.lock).map(|writer| (key, writer)));
        }
        let numbered = run.statements.iter().enumerate();
        let visible = numbered.filter(|(_, one)| one.namespace == run.statements[0].namespace);
        Self {
            run,
            locks: locks.into_iter().collect(),
            writers,
            by_process: visible.map(|(index, statement)| (statement.process, index)).collect(),
            watched: run.members.values().copied().collect(),
            passes_locks_on: run.statements.iter().any(|statement| statement.passes_locks_on),
        }
    }

    fn waiters(&self) -> impl Iterator<Item = (usize, &'a Waiter)> + use<'a> {
        let statements = self.run.statements.iter().enumerate();
        statements.flat_map(|(index, one)| one.waiters.iter().map(move |waiter| (index, waiter)))
    }

    fn writer(&self, index: usize, lock: Address) -> Option<&Writer> {
        self.writers.get(&Key::new(index, lock))
    }

    /// Whether a holder or a joined thread is all that the wait depends on.
    fn is_explained(&self, index: usize, waiter: &Waiter) -> bool {
        match waiter.wait.target {
            Some(Target::Lock(lock, _)) => {
                !self.passes_locks_on && self.writer(index, lock).is_some()
            }
            Some(Target::Thread(_)) | None => true,
            Some(_) => false,
        }
    }

    fn suspects(&self, stuck: &BTreeSet<ThreadId>) -> Vec<Suspect<'a>> {
        let suspect = |(index, waiter): (usize, &'a Waiter)| {
            let mut writers = waiter.locks().filter_map(|lock| self.writer(index, lock));
            let orphaned = writers.find(|writer| writer.has_ended && is_shared(writer.lock));
            Suspect {
                index,
                statement: &self.run.statements[index],
                waiter,
                is_explained: self.is_explained(index, waiter),
                orphaned: orphaned.copied(),
            }
        };
        self.waiters().filter(|(_, one)| stuck.contains(&one.wait.thread)).map(suspect).collect()
    }

    /// The groups that stand for these processes.
    fn processes(&self, ids: &[u32]) -> impl Iterator<Item = ThreadId> {
        ids.iter().map(|id| self.by_process.get(id).map_or(SOMEBODY, |&index| process_at(index)))
    }

    fn trial(&self, surroundings: &Surroundings) -> Hangs {
        let mut hangs = Hangs::default();
        hangs.passes_locks_on = self.passes_locks_on;
        let order = HappensBefore::default();
        self.events().iter().for_each(|event| hangs.observe(event, &order, &mut drop));
        let has_others = self.run.members.len() > self.run.statements.len();
        hangs.needs_one_of(ANY_THREAD, somebody_if(has_others || surroundings.has_strangers));
        hangs.needs_one_of(ANY_SENDER, [ANY_THREAD]);
        hangs.needs_one_of(ANYTHING, [ANY_SENDER]);
        for (index, statement) in self.run.statements.iter().enumerate() {
            let (process, has_handler) = (process_at(index), surroundings.has_handler(index));
            hangs.needs_one_of(process, statement.waiters.iter().map(|one| one.wait.thread));
            hangs.needs_one_of(process, somebody_if(!statement.is_whole));
            hangs.needs_one_of(process, somebody_if(surroundings.has_unknown_thread(index)));
            hangs.needs_one_of(process, self.interrupters(surroundings, index));
            hangs.needs_one_of(ANY_THREAD, [process]);
            hangs.needs_one_of(ANY_SENDER, somebody_if(statement.may_have_timer));
            hangs.needs_one_of(ANYTHING, somebody_if(has_handler));
        }
        for (index, waiter) in self.waiters().filter(|&(index, one)| !self.is_explained(index, one))
        {
            hangs.needs_one_of(waiter.wait.thread, self.helpers(surroundings, index, waiter));
        }
        // Whoever else has the memory may yet unlock what a dead thread held there.
        for writer in self.writers.values().filter(|one| one.has_ended && is_shared(one.lock)) {
            hangs.needs_one_of(writer.hold.thread, self.processes(surroundings.users(writer.lock)));
        }
        hangs
    }

    /// Who in the run may make a handler of the process run.
    fn interrupters(&self, surroundings: &Surroundings, index: usize) -> Option<ThreadId> {
        let has_timer = self.run.statements[index].may_have_timer;
        surroundings.has_handler(index).then_some(if has_timer { SOMEBODY } else { ANY_THREAD })
    }

    fn helpers(&self, surroundings: &Surroundings, index: usize, waiter: &Waiter) -> Vec<ThreadId> {
        let (thread, is_young) = (waiter.wait.thread, self.run.now < waiter.since + PATIENCE);
        let mut helpers = Vec::from_iter(somebody_if(surroundings.may_be_freed(thread)));
        match waiter.wait.target {
            Some(Target::Child(child)) if surroundings.awaited(thread).is_none() => match child {
                Some(child) if self.watched.contains(&child.0) => {
                    helpers.extend(self.processes(&[child.0]))
                }
                _ => helpers.extend(somebody_if(self.run.statements.len() == 1)),
            },
            _ => helpers.extend(self.processes(surroundings.awaited(thread).unwrap_or_default())),
        }
        match waiter.wait.target {
            Some(Target::Child(_) | Target::FileLock(..)) => {
                helpers.extend(self.interrupters(surroundings, index));
                helpers.extend(is_young.then_some(ANY_SENDER));
            }
            Some(target) if target.address().is_some_and(is_shared) => helpers.push(ANYTHING),
            _ => {
                helpers.push(process_at(index));
                helpers.extend(somebody_if(surroundings.has_handler(index)));
                helpers.extend((is_young && self.run.members.len() > 1).then_some(ANYTHING));
            }
        }
        helpers
    }

    fn events(&self) -> Vec<Event> {
        let bare = |thread, operation| Event { thread, stack: StackId::default(), operation };
        let number = |key| self.locks.binary_search(&key).ok().map(|at| Address(at as u64));
        let numbered = |key, hold: Event| match hold.operation {
            Operation::Lock(_, mode) => {
                Some(Event { operation: Operation::Lock(number(key)?, mode), ..hold })
            }
            _ => None,
        };
        let mut starts = alloc::vec![bare(SOMEBODY, Operation::Start)];
        let (mut ends, mut blocks) = (Vec::new(), Vec::new());
        for (&key, writer) in &self.writers {
            starts.extend(numbered(key, writer.hold));
            ends.extend(writer.has_ended.then(|| bare(writer.hold.thread, Operation::End)));
        }
        for (index, Waiter { wait, .. }) in self.waiters() {
            let (thread, stack) = (wait.thread, wait.stack);
            starts.push(bare(thread, Operation::Start));
            starts.extend(wait.read_holds.iter().filter_map(|&hold| match hold.operation {
                Operation::Lock(lock, _) => numbered(Key::new(index, lock), hold),
                _ => None,
            }));
            let mutex = wait.mutex.filter(|&mutex| self.writer(index, mutex).is_some());
            let mutex = mutex.map(|mutex| Target::Lock(mutex, LockMode::Exclusive));
            blocks.extend(wait.target.into_iter().chain(mutex).filter_map(|need| {
                let need = match need {
                    Target::Lock(lock, mode) => Target::Lock(number(Key::new(index, lock))?, mode),
                    other => other,
                };
                Some(Event { thread, stack, operation: Operation::Block(need) })
            }));
        }
        [starts, ends, blocks].concat()
    }

    /// The statements whose processes are to report. A process that hangs all by itself does so alone,
    /// and then only its threads stay among the suspects: its end sets a waiting parent free.
    fn reporters(&self, suspects: &mut Vec<Suspect>) -> BTreeSet<usize> {
        let mut loners: BTreeSet<_> = suspects.iter().map(|suspect| suspect.index).collect();
        let first = suspects.iter().find(|one| one.statement.has_watchdog).map(|one| one.index);
        for suspect in suspects.iter().filter(|suspect| !suspect.waiter.is_private()) {
            loners.remove(&suspect.index);
        }
        if loners.is_empty() || suspects.iter().any(|one| one.waiter.needs_shared_memory()) {
            return first.into_iter().collect();
        }
        suspects.retain(|suspect| suspect.index == 0);
        loners
    }

    fn hang(&self, surroundings: &Surroundings, suspects: &[Suspect]) -> Hang {
        let threads = suspects.iter().map(|suspect| suspect.waiter.wait.thread).collect();
        let mut finding = self.trial(surroundings).finding(&threads);
        for event in &mut finding.events {
            if let Operation::Lock(lock, _) | Operation::Block(Target::Lock(lock, _)) =
                &mut event.operation
            {
                *lock = self.locks[lock.0 as usize].lock;
            }
        }
        finding.address = finding.events.iter().find_map(|event| match event.operation {
            Operation::Block(target) => target.address(),
            _ => None,
        });
        let mut members: Vec<_> = suspects.iter().map(|suspect| suspect.statement.member).collect();
        members.dedup();
        Hang { finding, members }
    }
}

fn somebody_if(condition: bool) -> Option<ThreadId> {
    condition.then_some(SOMEBODY)
}

/// The kernel takes a robust mutex from a holder that has ended.
fn shared_writer(run: &Run, lock: Address) -> Option<Writer> {
    let (hold, reach) = statement::writer_of(lock)?;
    let member = threads::member_of(hold.thread)?;
    let has_left = |statement: &Statement| {
        statement.is_whole
            && !statement.others.contains(&hold.thread)
            && statement.waiters.iter().all(|waiter| waiter.wait.thread != hold.thread)
    };
    let has_ended = match run.statements.iter().find(|statement| statement.member == member) {
        Some(statement) => has_left(statement),
        None => board::has_ended(member),
    };
    (!has_ended || reach != Reach::Robust).then_some(Writer { lock, hold, has_ended })
}
