//! Turns what analysers find into raw findings, each set of stacks once.

use super::{OUTBOX, describe, event_log, figures, races, report_gap};
use crate::base::kernel;
use crate::guest::deadlocks::path_of_file;
use crate::guest::{functions, modules, noise};
use crate::sites::{self, Node, SiteId};
use alloc::{collections::BTreeMap, string::String, vec::Vec};
use unrace_detect::{Finding, Note};
use unrace_model::ThreadId;
use unrace_model::channel::Record;
use unrace_model::status::FOUND;
use unrace_model::{
    Action, Address, Body, Event, FindingKind, LockMode, Operation, RawEvent, RawFinding,
    RawLocation, RawTarget, StackId, Target,
};

type Identity = (&'static str, Option<String>, Vec<StackId>);

pub struct SeenFindings(BTreeMap<Identity, Record>);

impl SeenFindings {
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }
}

pub fn report_note(note: Note) {
    match note {
        Note::Gap(gap) => report_gap(gap),
        Note::Event(event) => event_log::log_event(&event),
        Note::SharedSite(site) => {
            if let Some(Node::Point { pc, .. }) = sites::node(SiteId(site.0))
                && noise::add_shared_site(pc)
            {
                OUTBOX.lock().send(Body::SharedSite(Address(pc as u64)));
            }
        }
        Note::Subject(subject) => figures::describe_subject(subject),
        Note::Figures(figures) => figures::report_figures(*figures),
    }
}

pub fn report_finding(finding: &Finding) {
    if finding.kind == FindingKind::DataRace && races::is_intended(finding) {
        return;
    }
    let mut stacks: Vec<_> = finding.events.iter().map(|event| event.stack).collect();
    stacks.sort_unstable();
    let identity = (finding.analyser, finding.message.clone(), stacks);
    if let Some(record) = OUTBOX.lock().seen_findings.0.get(&identity) {
        return record.count_repeat();
    }
    let raw = raw_finding(finding);
    modules::learn_of(raw.events.iter().flat_map(|event| &event.stack.frames));
    let mut outbox = OUTBOX.lock();
    if let Some((record, _)) = outbox.send(Body::Finding(raw)) {
        outbox.seen_findings.0.insert(identity, record);
    }
}

/// Ends the process, with the status that the reporter gives if there is one.
pub fn report_hang(hang: &Finding) -> ! {
    let raw = raw_finding(hang);
    OUTBOX.lock().send(Body::Finding(raw));
    kernel::exit(FOUND)
}

/// `others` are the threads that do not wait, each with its return addresses.
pub fn report_stacks(waits: &[Event], others: Vec<(ThreadId, Vec<usize>)>) {
    let mut events: Vec<_> = waits.iter().map(|wait| raw_event(wait, None)).collect();
    events.extend(others.into_iter().map(|(thread, frames)| {
        let bare = Event { thread, stack: StackId::default(), operation: Operation::Proceed };
        RawEvent { stack: describe::stack_of(&frames), ..raw_event(&bare, None) }
    }));
    events.sort_by_key(|event| event.thread);
    let threads = describe::threads_in(&events, None);
    OUTBOX.lock().send(Body::Stacks { events, threads });
}

fn raw_finding(finding: &Finding) -> RawFinding {
    let events = finding.events.iter().map(|event| raw_event(event, finding.address));
    let mut raw = RawFinding {
        kind: finding.kind,
        analyser: finding.analyser.into(),
        certainty: finding.certainty,
        message: finding.message.clone(),
        location: finding.address.map(location),
        events: events.collect(),
        threads: Vec::new(),
    };
    raw.threads = describe::threads_in(&raw.events, raw.location.as_ref());
    raw
}

/// An access to `subject` names no target of its own.
fn raw_event(event: &Event, subject: Option<Address>) -> RawEvent {
    let lock = |address, mode| Some(RawTarget::Lock(location(address), mode));
    let memory = |address: Address, size: u64| {
        let is_subject = subject.is_some_and(|subject| subject.0.wrapping_sub(address.0) < size);
        (Some(size), (!is_subject).then(|| RawTarget::Memory(location(address))))
    };
    let site = SiteId(event.stack.0);
    let (action, (size, target)) = match event.operation {
        Operation::Access { address, size, kind } => {
            (describe::action(site, kind), memory(address, size))
        }
        Operation::Atomic { address, size, effect, .. } => {
            (describe::action(site, effect.access_kind()), memory(address, size))
        }
        Operation::Free { address, size } => (Action::Free, memory(address, size)),
        Operation::Lock(address, mode) | Operation::TryLock(address, mode) => {
            (Action::Hold, (None, lock(address, mode)))
        }
        Operation::Attempt(Target::Lock(address, mode)) => {
            (Action::Lock, (None, lock(address, mode)))
        }
        Operation::Unlock(address, mode) => (Action::Unlock, (None, lock(address, mode))),
        Operation::Destroy(address) | Operation::Create(address) => {
            (Action::Destroy, (None, lock(address, LockMode::Exclusive)))
        }
        Operation::Attempt(target) | Operation::Block(target) => {
            (Action::Wait, (None, raw_target(target)))
        }
        Operation::End => (Action::Exit, (None, None)),
        Operation::Call { function, arguments } => {
            (Action::Call, (None, functions::describe(function, &arguments, site)))
        }
        _ => (Action::Run, (None, None)),
    };
    let locks = match sites::node(site) {
        Some(Node::Point { locks, .. }) => describe::locks(locks),
        _ => Vec::new(),
    };
    RawEvent { action, size, thread: event.thread, stack: describe::stack(site), locks, target }
}

pub(super) fn raw_target(target: Target) -> Option<RawTarget> {
    Some(match target {
        Target::Lock(address, mode) => RawTarget::Lock(location(address), mode),
        Target::Condition(address) => RawTarget::Condition(location(address)),
        Target::Semaphore(address) => RawTarget::Semaphore(location(address)),
        Target::Barrier(address) => RawTarget::Barrier(location(address)),
        Target::Futex(address) => RawTarget::Futex(location(address)),
        Target::Thread(thread) => RawTarget::Thread(thread),
        Target::Child(process) => RawTarget::Child(process),
        Target::FileLock(process, file) => RawTarget::FileLock(path_of_file(process.0, file)),
        Target::Other(_) => return None,
    })
}

fn location(address: Address) -> RawLocation {
    describe::location(address.0 as usize)
}
