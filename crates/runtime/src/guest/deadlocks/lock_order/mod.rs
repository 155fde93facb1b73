//! Goodlock on the program's threads. Each thread collects its new orders, and hands them to the
//! graph in batches. The first few are searched at once; later ones by the watchdog, and at exit.
//!
//! That graph is of private locks. An order that takes or holds a shared one is [`run_wide`].

mod aliases;
mod log;
mod run_wide;
mod run_wide_ids;

use super::watchdog;
use crate::base::layout;
use crate::base::spin::{Guard, Spin, wait_until};
use crate::guest::thread::{Held, Thread};
use crate::guest::{report, settings, sync};
use alloc::{boxed::Box, collections::VecDeque, sync::Arc, vec::Vec};
use core::mem::{forget, take};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, compiler_fence};
use run_wide_ids::Role;
use unrace_detect::goodlock::{Acquisition, Hold, LockGraph, LockId, Nesting, Order};
use unrace_model::{Address, AnalyserName, Gap, StackId};

const SEARCHED_AT_ONCE: u32 = 512;
const BATCH: usize = 256;
/// A thread with this many orders waits for the graph, rather than keep more.
const LONGEST_BATCH: usize = 1 << 16;
/// The ids of this many dead locks are worth a tidy, if the graph has no more orders than that.
const MANY_DEAD: usize = 1 << 12;
/// Marks the id of a shared lock.
const RUN_WIDE: u32 = 1 << 31;

type Batch = Spin<Vec<Order>>;

static IS_ON: AtomicBool = AtomicBool::new(false);
static GRAPH: Spin<Option<LockGraph>> = Spin::new(None);
static BATCHES: Spin<Vec<Arc<Batch>>> = Spin::new(Vec::new());
static SEARCHES_AT_ONCE: AtomicU32 = AtomicU32::new(0);
/// Searches that have yet to report what they found.
static REPORTING: AtomicU32 = AtomicU32::new(0);

static IDS: Spin<Ids> = Spin::new(NO_IDS);
static NEXT_ID: AtomicU32 = AtomicU32::new(1);
static ERA: AtomicU32 = AtomicU32::new(0);

struct Ids {
    /// Of locks that are gone, but may still be in orders.
    dead: Vec<LockId>,
    free: Vec<LockId>,
}

const NO_IDS: Ids = Ids { dead: Vec::new(), free: Vec::new() };

/// A lock's id, from its first order until it is dropped. Zero before.
#[derive(Default)]
pub struct Identity(u32);

impl Identity {
    #[inline(always)]
    pub fn get(&self) -> Option<LockId> {
        (self.0 != 0).then_some(LockId(self.0))
    }

    #[inline(always)]
    pub fn id(&mut self, address: usize) -> LockId {
        #[cold]
        fn new_id(address: usize) -> u32 {
            if layout::is_shared(address) {
                return run_wide_ids::new(address).0 | RUN_WIDE;
            }
            let reused = IDS.lock().free.pop();
            let id = reused.unwrap_or_else(|| LockId(NEXT_ID.fetch_add(1, Relaxed)));
            address_of(id).store(address as u64, Relaxed);
            id.0
        }
        if self.0 == 0 {
            self.0 = new_id(address);
        }
        LockId(self.0)
    }
}

impl Drop for Identity {
    fn drop(&mut self) {
        match take(&mut self.0) {
            0 => {}
            id if id & RUN_WIDE == 0 => IDS.lock().dead.push(LockId(id)),
            id => {
                // A process that is killed here must not leave a dead id in a lock.
                compiler_fence(SeqCst);
                run_wide_ids::retire(LockId(id ^ RUN_WIDE));
            }
        }
    }
}

fn address_of(id: LockId) -> &'static AtomicU64 {
    // SAFETY: inside the table, which has room for every id.
    unsafe { layout::at(layout::LOCK_ADDRESSES + id.0 as usize * size_of::<u64>()) }
}

#[derive(Default)]
pub struct ThreadOrders {
    private: Option<PrivateOrders>,
    run_wide: Option<Box<run_wide::Writer>>,
}

struct PrivateOrders {
    nesting: Nesting,
    batch: Arc<Batch>,
}

pub fn start() {
    IS_ON.store(settings::get().detects(AnalyserName::Goodlock), Relaxed);
}

#[inline(always)]
pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// The thread has taken `new`, which is not yet among the locks that it holds.
#[inline(never)]
pub fn record(thread: &mut Thread, new: &Held, may_wait: bool) {
    let count = thread.held.all().len();
    // All others got their id when the next lock was taken inside them.
    if let Some(&Held { id: None, address, .. }) = thread.held.all().back() {
        let id = sync::with_lock_state(thread, address, |state| state.identity.id(address));
        thread.held.get_mut(count - 1).id = Some(id);
    }
    let is_run_wide = thread.held.has_shared() || layout::is_shared(new.address);
    let acquisition = Acquisition {
        thread: thread.id,
        clock: thread.recorder.clock(),
        new: hold(new),
        may_wait,
        ascends: thread.held.all().back().is_some_and(|outer| outer.address < new.address),
        held: count,
        unchanged: thread.held.take_unchanged(is_run_wide),
        era: ERA.load(Relaxed),
    };
    let orders = thread.orders.get_or_insert_with(no_orders);
    if is_run_wide {
        return record_run_wide(orders, acquisition, thread.held.all());
    }
    let own = orders.private.get_or_insert_with(first_order);
    if let Some(order) = own.nesting.order(acquisition, |index| hold(&thread.held.all()[index])) {
        let mut batch = own.batch.lock();
        batch.push(order);
        match batch.len() {
            1 => {
                drop(batch);
                search_soon();
            }
            length if length % BATCH == 0 => hand_over(batch),
            _ => {}
        }
    }
}

#[inline(always)]
fn hold(held: &Held) -> Hold {
    Hold { lock: held.id.unwrap_or(LockId(0)), mode: held.mode, stack: StackId(held.acquired.0) }
}

#[inline(never)]
fn record_run_wide(orders: &mut ThreadOrders, taken: Acquisition, held: &VecDeque<Held>) {
    let is_private = |lock: LockId| lock.0 & RUN_WIDE == 0;
    let rename = |hold: Hold| match is_private(hold.lock) {
        true => aliases::rename(hold),
        false => Hold { lock: LockId(hold.lock.0 ^ RUN_WIDE), ..hold },
    };
    let (outer, inner) = (hold(&held[held.len() - 1]).lock, taken.new.lock);
    let writer = orders.run_wide.get_or_insert_with(run_wide::Writer::new);
    let taken = Acquisition { new: rename(taken.new), ..taken };
    writer.record(taken, |index| rename(hold(&held[index])));
    for (lock, role) in [(outer, Role::Outer), (inner, Role::Inner)] {
        if is_private(lock) && aliases::give_role(lock, role) && SEARCHES_AT_ONCE.load(SeqCst) > 0 {
            search_soon();
        }
    }
    if aliases::take_batch() {
        search_if(|_| false);
    }
}

#[cold]
#[inline(never)]
fn no_orders() -> Box<ThreadOrders> {
    Box::default()
}

#[cold]
fn first_order() -> PrivateOrders {
    let batch = Arc::new(Spin::new(Vec::new()));
    BATCHES.lock().push(batch.clone());
    PrivateOrders { nesting: Nesting::default(), batch }
}

#[cold]
fn search_soon() {
    let count = |searches| (searches < SEARCHED_AT_ONCE).then_some(searches + 1);
    match SEARCHES_AT_ONCE.fetch_update(SeqCst, Relaxed, count) {
        Ok(_) => search_if(|_| true),
        Err(_) => watchdog::wake(),
    }
}

#[cold]
fn hand_over(mut batch: Guard<Vec<Order>>) {
    let is_due = match GRAPH.try_lock() {
        Some(mut graph) => {
            let graph = graph.get_or_insert_default();
            graph.add(batch.drain(..));
            graph.is_crowded()
        }
        None => batch.len() >= LONGEST_BATCH,
    };
    drop(batch);
    if is_due {
        search_if(LockGraph::is_crowded);
    }
}

fn has_unsearched_private_orders() -> bool {
    BATCHES.lock().iter().any(|batch| !batch.lock().is_empty())
        || GRAPH
            .try_lock()
            .is_none_or(|graph| graph.as_ref().is_some_and(LockGraph::has_new_orders))
        || (aliases::may_have_new_bridges() && SEARCHES_AT_ONCE.load(Relaxed) > 0)
}

pub fn has_unsearched_orders() -> bool {
    has_unsearched_private_orders() || run_wide::has_unsearched_orders()
}

/// For the watchdog.
pub fn search() {
    if has_unsearched_private_orders() {
        search_if(|_| true);
    }
    run_wide::search_when_rested();
}

fn search_if(is_due: fn(&LockGraph) -> bool) {
    let mut guard = GRAPH.lock();
    let graph = guard.get_or_insert_default();
    // Taken first, so that all their orders are among those collected next.
    let mut dead = take(&mut IDS.lock().dead);
    BATCHES.lock().retain(|batch| {
        let is_in_use = Arc::strong_count(batch) > 1;
        graph.add(batch.lock().drain(..));
        is_in_use
    });
    let (mut findings, mut has_published) = (Vec::new(), false);
    let is_untidy = graph.is_crowded() || dead.len() >= graph.size().max(MANY_DEAD);
    if is_untidy || is_due(graph) {
        has_published = aliases::publish_bridges(graph);
        graph.search(|id| Address(address_of(id).load(Relaxed)), &mut |found| findings.push(found));
    }
    if is_untidy || graph.size() == 0 {
        graph.tidy(&dead);
        aliases::forget_locks(&dead);
        ERA.fetch_add(1, Relaxed);
        IDS.lock().free.append(&mut dead);
    }
    IDS.lock().dead.append(&mut dead);
    let is_defeated = graph.take_defeat();
    // A report may wait for the loader's lock, whose holder may be waiting for the graph.
    REPORTING.fetch_add(1, Relaxed);
    drop(guard);
    findings.iter().for_each(report::report_finding);
    if is_defeated {
        report::report_gap(Gap::TooManyLockOrders);
    }
    REPORTING.fetch_sub(1, Release);
    if has_published {
        run_wide::tidy_if_crowded();
        run_wide::search_soon();
    }
}

/// The process is about to end.
pub fn finish() {
    if SEARCHES_AT_ONCE.load(Relaxed) > 0 {
        search_if(|_| true);
        wait_until(|| REPORTING.load(Acquire) == 0);
    }
    run_wide::finish();
}

/// All that the parent did is before the child, so its orders go. They are not dropped, which would
/// copy every page of them.
///
/// # Safety
/// Only in the child of a `fork`, before it uses this module.
pub(super) unsafe fn restart_after_fork() {
    // SAFETY: the caller's promise.
    unsafe {
        GRAPH.recover(|| None);
        BATCHES.recover(Vec::new);
        IDS.recover(|| NO_IDS);
        aliases::restart_after_fork();
    }
    run_wide::restart_after_fork();
    forget((GRAPH.lock().take(), take(&mut *BATCHES.lock())));
    SEARCHES_AT_ONCE.store(0, Relaxed);
    REPORTING.store(0, Relaxed);
}
