//! Goodlock on the orders in which a shared lock takes part. They go to the [`log`], and whichever
//! process searches builds a graph of its own from that.
//!
//! A search costs as much as the log is long, so the run has an allowance, to which each thread
//! that writes adds a little. While that lasts, orders are searched at once, and at each exit. The
//! rest is left to the watchdogs, and to the last process that ends.

use super::log::{self, Journal, Log};
use super::run_wide_ids::{self, Role};
use super::watchdog;
use crate::base::kernel;
use crate::base::spin::wait_until;
use crate::commons::Part;
use crate::guest::deadlocks::lost_holds;
use crate::guest::processes::roster::{self, Member, MemberId};
use crate::guest::{report, shared};
use alloc::{boxed::Box, vec::Vec};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicIsize, AtomicU8, AtomicU64};
use core::time::Duration;
use unrace_detect::goodlock::{Acquisition, Hold, LockGraph, Nesting, Sighting};
use unrace_model::Gap;

// In steps of a few nanoseconds.
const ALLOWANCE_AT_ONCE: isize = 1 << 21;
const ALLOWANCE_AT_EXIT: isize = 1 << 24;
const ADDED_BY_THREAD: isize = 1 << 13;
const COST_OF_SEARCH: usize = 1 << 8;
/// The watchdogs together rest this many times as long as a search took.
const REST: u32 = 100;
/// The process that holds the log may have been stopped, perhaps by the one that waits.
const PATIENCE: Duration = Duration::from_millis(250);

// No cycle can exist until the orders have shown all of these.
const GOES_DOWN: u8 = 1;
const GOES_UP: u8 = 2;
const HAS_CHAIN: u8 = 4;
const ALL_SIGNS: u8 = GOES_DOWN | GOES_UP | HAS_CHAIN;

const HAS_NEWS: u8 = 1;
/// Stays if the searcher is killed.
const IS_UNDER_WAY: u8 = 2;

static HAS_WRITTEN: AtomicBool = AtomicBool::new(false);

#[repr(C)]
struct Searches {
    signs: AtomicU8,
    progress: AtomicU8,
    /// Then a repeat at a worse time may close one.
    has_cycles: AtomicBool,
    is_reporting: AtomicBool,
    is_defeated: AtomicBool,
    spent: AtomicIsize,
    /// In nanoseconds.
    rested_at: AtomicU64,
    /// By its number, each member that will not search again.
    finished: [AtomicU64; roster::LIMIT + 1],
}

#[inline(always)]
fn searches() -> &'static Searches {
    // SAFETY: the part's one type.
    unsafe { Part::OrderSearches.get() }
}

/// One thread's side.
pub struct Writer {
    nesting: Nesting,
    journal: Journal,
}

impl Writer {
    #[cold]
    #[inline(never)]
    pub fn new() -> Box<Self> {
        HAS_WRITTEN.store(true, Relaxed);
        searches().spent.fetch_sub(ADDED_BY_THREAD, Relaxed);
        Self { nesting: Nesting::default(), journal: Journal::new() }.into()
    }

    /// For locks and stacks with run-wide ids.
    #[inline(always)]
    pub fn record(&mut self, taken: Acquisition, hold: impl Fn(usize) -> Hold) {
        // An id goes to another lock only if no open page mentions it.
        let era = self.journal.pages();
        let Some(seen) = self.nesting.sighting(Acquisition { era, ..taken }, hold) else { return };
        write(&mut self.journal, seen, |hold| hold);
        if self.journal.pages() != era {
            tidy_if_crowded();
        }
        if !seen.is_repeat {
            search_soon();
        }
    }
}

#[inline(always)]
pub fn write(journal: &mut Journal, seen: Sighting, rename: impl Fn(Hold) -> Hold + Copy) {
    if searches().is_defeated.load(Relaxed) {
        return;
    }
    if !seen.is_repeat && !may_have_cycles() {
        let [outer, inner] = seen.holds().map(|hold| rename(hold).lock);
        let has_chain = searches().signs.load(SeqCst) & HAS_CHAIN != 0
            || run_wide_ids::give_role(outer, Role::Outer)
                | run_wide_ids::give_role(inner, Role::Inner);
        let [goes_down, goes_up] = seen.directions().map(u8::from);
        let signs =
            (goes_down * GOES_DOWN) | (goes_up * GOES_UP) | (u8::from(has_chain) * HAS_CHAIN);
        raise(&searches().signs, signs);
    }
    journal.write(
        #[inline(always)]
        |page| page.add(seen, rename),
    );
    if !seen.is_repeat {
        raise(&searches().progress, HAS_NEWS);
    }
}

/// Mostly without a write, which would move the line between cores.
#[inline(always)]
fn raise(flags: &AtomicU8, bits: u8) {
    if flags.load(SeqCst) & bits != bits {
        flags.fetch_or(bits, SeqCst);
    }
}

#[inline(always)]
fn may_have_cycles() -> bool {
    searches().signs.load(SeqCst) == ALL_SIGNS
}

#[inline(always)]
fn needs_search() -> bool {
    may_have_cycles() && searches().progress.load(SeqCst) != 0
}

/// Spares all other programs a look at the commons.
fn is_in_use() -> bool {
    super::is_on() && (shared::was_any_mapped() || roster::has_had_company())
}

pub fn has_unsearched_orders() -> bool {
    is_in_use() && needs_search()
}

#[inline(always)]
fn is_within(allowance: isize) -> bool {
    searches().spent.load(Relaxed) + (log::size() / size_of::<u32>()) as isize <= allowance
}

#[inline(always)]
pub fn search_soon() {
    if needs_search() && !(is_within(ALLOWANCE_AT_ONCE) && search_now()) {
        watchdog::wake();
    }
}

#[cold]
fn search_now() -> bool {
    let log = lock_patiently();
    if log.is_none() && !searches().is_reporting.load(Relaxed) {
        searches().spent.fetch_add(ALLOWANCE_AT_ONCE / 4, Relaxed);
    }
    log.inspect(search_and_pay).is_some()
}

/// A report may wait for the loader's lock, whose holder may be the caller or be waiting for it.
fn lock_patiently() -> Option<Log> {
    lock_unless(|| searches().is_reporting.load(Relaxed))
}

fn lock_unless(is_futile: impl Fn() -> bool) -> Option<Log> {
    let (mut log, deadline) = (None, kernel::now() + PATIENCE);
    wait_until(|| {
        log = log::try_lock();
        log.is_some() || is_futile() || kernel::now() > deadline
    });
    log
}

fn search_and_pay(log: &Log) {
    if needs_search() {
        let effort = search(log, false).graph.effort() + run_wide_ids::highest() + COST_OF_SEARCH;
        searches().spent.fetch_add(effort as isize, Relaxed);
    }
}

pub fn search_when_rested() {
    let is_rested = || searches().rested_at.load(Relaxed) <= kernel::now().as_nanos() as u64;
    if has_unsearched_orders()
        && is_rested()
        && let Some(log) = log::try_lock()
    {
        let before = kernel::time_of_thread();
        search(&log, false);
        let rested_at = kernel::now() + REST * (kernel::time_of_thread() - before);
        searches().rested_at.store(rested_at.as_nanos() as u64, Relaxed);
    }
}

/// Writers that are far ahead of the tidy wait for it.
#[cold]
pub fn tidy_if_crowded() {
    let log = match log::crowding() {
        0 => None,
        1 => log::try_lock(),
        _ => lock_patiently(),
    };
    if let Some(log) = log.filter(|_| log::crowding() > 0) {
        let unused = log.tidy(search(&log, true));
        if !unused.is_empty() {
            // A thread may still believe that it holds one of them.
            lost_holds::cast_doubt();
        }
        unused.into_iter().for_each(run_wide_ids::free);
    }
}

/// Reports under the lock, so that each cycle is reported once, and is not forgotten before that.
fn search(log: &Log, for_tidy: bool) -> log::Reading {
    searches().is_reporting.store(false, Relaxed);
    searches().progress.swap(IS_UNDER_WAY, SeqCst);
    let mut reading = log.read(for_tidy);
    if !searches().is_defeated.load(Relaxed) {
        report_cycles(&mut reading.graph);
    }
    searches().progress.fetch_and(!IS_UNDER_WAY, SeqCst);
    reading
}

fn report_cycles(graph: &mut LockGraph) {
    let (mut findings, mut journal) = (Vec::new(), Journal::new());
    graph.search(run_wide_ids::address_of, &mut |found| findings.push(found));
    searches().has_cycles.store(graph.has_cycles(), Relaxed);
    for finding in findings {
        searches().is_reporting.store(true, Relaxed);
        report::report_finding(&finding);
        searches().is_reporting.store(false, Relaxed);
        for step in finding.events.chunks_exact(2) {
            journal.write(|page| page.add_reported((step[0].stack, step[1].stack)));
        }
    }
    if graph.take_defeat() {
        report::report_gap(Gap::TooManyLockOrders);
        searches().is_defeated.store(true, Relaxed);
    }
}

/// The process is about to end.
pub fn finish() {
    if !is_in_use() {
        return;
    }
    if HAS_WRITTEN.load(Relaxed) && searches().has_cycles.load(Relaxed) {
        raise(&searches().progress, HAS_NEWS);
    }
    let mark = |member: MemberId| &searches().finished[member.number() as usize];
    mark(roster::own()).store(roster::own().0, SeqCst);
    let has_finished = |member: &Member| mark(member.id()).load(SeqCst) == member.id().0;
    let is_last = || roster::lock().living().all(has_finished);
    while needs_search() && (is_within(ALLOWANCE_AT_EXIT) || is_last()) {
        if lock_unless(|| false).inspect(search_and_pay).is_some() || !is_last() {
            return;
        }
    }
}

pub fn restart_after_fork() {
    HAS_WRITTEN.store(false, Relaxed);
}
