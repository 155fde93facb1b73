//! The stream of events, for the analysers that must see each of them. They run under one lock.
//!
//! While none is on, an access pays nothing for them, and any other event one test of a flag.

mod analysers;
mod flights;

use super::caller::Caller;
use super::processes::roster;
use super::thread::{self, Thread, local};
use super::{code, modules, noise, report, settings, shared};
use crate::base::spin::Spin;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use unrace_detect::{Analysis, Finding, Note};
use unrace_model::{AccessKind, Address, AnalyserName, Event, Operation, StackId};

static IS_ON: AtomicBool = AtomicBool::new(false);
/// The stream is on, or noise is.
static IS_TOLD: AtomicBool = AtomicBool::new(false);
static ANALYSIS: Spin<Option<Shared>> = Spin::new(None);

struct Shared(Analysis);

// SAFETY: an analyser keeps nothing that belongs to one thread, and runs under the lock.
unsafe impl Send for Shared {}

/// Before the first thread is adopted.
pub fn start() {
    let analysers = analysers::chosen(settings::get());
    IS_ON.store(!analysers.is_empty(), Relaxed);
    IS_TOLD.store(is_on() || settings::get().noise.is_some(), Relaxed);
    *ANALYSIS.lock() = Some(Shared(Analysis::new(analysers)));
}

/// The child's analysers start afresh.
///
/// # Safety
/// Only in the child of a `fork`, once the heap can be used.
pub unsafe fn restart_after_fork() {
    // SAFETY: the caller's promise.
    unsafe { ANALYSIS.recover(|| None) };
    // Dropping the parent's would copy every page that they use.
    core::mem::forget(ANALYSIS.lock().take());
    start();
}

#[inline(always)]
pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

pub const fn address(address: usize) -> Address {
    Address(address as u64)
}

/// For an event that the runtime is at work on.
#[inline(always)]
pub fn emit(thread: &mut Thread, caller: Caller, operation: impl FnOnce() -> Operation) {
    if is_on() {
        feed(thread, caller, operation());
    }
}

/// As [`emit`], from outside the runtime. Noise may delay the thread first.
#[inline(always)]
pub fn tell(caller: Caller, operation: impl FnOnce() -> Operation) {
    #[cold]
    #[inline(never)]
    fn enter_and_feed(caller: Caller, operation: Operation) {
        if matches!(
            operation,
            Operation::Attempt(_) | Operation::Unlock(..) | Operation::Release(_)
        ) {
            noise::at_synchronisation(caller.pc);
        }
        if is_on() {
            thread::enter(|thread| feed(thread, caller, operation));
        }
    }
    if IS_TOLD.load(Relaxed) {
        enter_and_feed(caller, operation());
    }
}

/// A plain access of a thread whose accesses are diverted. Returns whether shadow memory is to
/// record it too.
#[cold]
#[inline(never)]
pub fn access(caller: Caller, start: usize, size: usize, kind: AccessKind) -> bool {
    if modules::code_at(caller.pc) == modules::Code::Unwatched || is_filtered_out(caller.pc) {
        return false;
    }
    if !IS_TOLD.load(Relaxed) {
        return local().is_recording();
    }
    thread::enter(|thread| {
        let (address, size) = (address(start), size as u64);
        emit(thread, caller, || Operation::Access { address, size, kind });
        noise::at_access(thread, caller, kind.writes());
        emit(thread, caller, || Operation::Proceed);
    });
    local().is_recording()
}

#[inline(always)]
fn is_filtered_out(pc: usize) -> bool {
    let find_out = || thread::enter_to_record(|_| code::is_watched(pc));
    local().is_filtered() && code::is_known_as_watched(pc).or_else(find_out) != Some(true)
}

/// The process is about to end.
pub fn finish() {
    if is_on() {
        with_analysis(|analysis, found| analysis.finish(found));
    }
}

#[cold]
#[inline(never)]
fn feed(thread: &mut Thread, caller: Caller, operation: Operation) {
    // What an annotated lock does inside is its own business.
    if thread.ignoring_sync > 0 && thread.ignoring_accesses > 0 {
        return;
    }
    let stack = StackId(thread.point_of_call(caller, true).0);
    let event = Event { thread: thread.id, stack, operation };
    with_analysis(|analysis, found| {
        analysis.feed_with_clock(&event, thread.recorder.clock(), found);
    });
    if shared::was_any_mapped() {
        feed_other_processes(thread, event);
    }
}

fn feed_other_processes(thread: &mut Thread, event: Event) {
    let detects = |analyser| settings::get().detects(analyser);
    if detects(AnalyserName::AtomRace) {
        flights::land();
    }
    let address = match event.operation {
        Operation::Access { address, .. }
        | Operation::Atomic { address, .. }
        | Operation::TryLock(address, _) => Some(address),
        Operation::Attempt(target) | Operation::Release(target) => target.address(),
        _ => None,
    };
    let Some(address) = address.map(|address| address.0 as usize) else { return };
    let place = shared::place(thread, address);
    if place == address {
        return;
    }
    if detects(AnalyserName::AtomRace) {
        flights::meet(event, place).iter().for_each(report::report_finding);
    }
    // No one process can see who else uses it.
    if detects(AnalyserName::SharedSites) && roster::has_had_company() {
        report::report_note(Note::SharedSite(event.stack));
    }
}

/// Reports only once the lock is free again, because a report waits for its answer.
fn with_analysis(work: impl FnOnce(&mut Analysis, &mut dyn FnMut(Finding))) {
    let (mut findings, mut notes) = (Vec::new(), Vec::new());
    if let Some(Shared(analysis)) = &mut *ANALYSIS.lock() {
        work(analysis, &mut |finding| findings.push(finding));
        notes.extend(core::iter::from_fn(|| analysis.take_note()));
    }
    notes.into_iter().for_each(report::report_note);
    findings.iter().for_each(report::report_finding);
}
