//! Goodlock on the program's threads. Each thread collects its new orders, and hands them to the
//! graph in batches. The first few are searched at once; later ones by the watchdog, and at exit.

use super::watchdog;
use crate::base::layout;
use crate::base::spin::{Guard, Spin, wait_until};
use crate::guest::thread::{Held, Thread};
use crate::guest::{report, settings, sync};
use alloc::{sync::Arc, vec::Vec};
use core::mem::{forget, take};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use unrace_detect::goodlock::{Acquisition, Hold, LockGraph, LockId, Nesting, Order};
use unrace_model::{Address, AnalyserName, Gap, StackId};

const SEARCHED_AT_ONCE: u32 = 512;
const BATCH: usize = 256;
/// A thread with this many orders waits for the graph, rather than keep more.
const LONGEST_BATCH: usize = 1 << 16;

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
        if let Some(id) = self.get() {
            IDS.lock().dead.push(id);
        }
    }
}

fn address_of(id: LockId) -> &'static AtomicU64 {
    // SAFETY: inside the table, which has room for every id.
    unsafe { layout::at(layout::LOCK_ADDRESSES + id.0 as usize * size_of::<u64>()) }
}

pub struct ThreadOrders {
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
    let hold = |held: &Held| Hold {
        lock: held.id.unwrap_or(LockId(0)),
        mode: held.mode,
        stack: StackId(held.acquired.0),
    };
    let acquisition = Acquisition {
        thread: thread.id,
        clock: thread.recorder.clock(),
        new: hold(new),
        may_wait,
        ascends: thread.held.all().back().is_some_and(|outer| outer.address < new.address),
        held: count,
        unchanged: thread.held.take_unchanged(),
        era: ERA.load(Relaxed),
    };
    let own = thread.orders.get_or_insert_with(first_order);
    if let Some(order) = own.nesting.order(acquisition, |index| hold(&thread.held.all()[index])) {
        let mut batch = own.batch.lock();
        batch.push(order);
        match batch.len() {
            1 => first_of_batch(batch),
            length if length % BATCH == 0 => hand_over(batch),
            _ => {}
        }
    }
}

#[cold]
fn first_order() -> alloc::boxed::Box<ThreadOrders> {
    let batch = Arc::new(Spin::new(Vec::new()));
    BATCHES.lock().push(batch.clone());
    ThreadOrders { nesting: Nesting::default(), batch }.into()
}

#[cold]
fn first_of_batch(batch: Guard<Vec<Order>>) {
    drop(batch);
    let count = |searches| (searches < SEARCHED_AT_ONCE).then_some(searches + 1);
    match SEARCHES_AT_ONCE.fetch_update(Relaxed, Relaxed, count) {
        Ok(_) => search(),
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

pub fn has_unsearched_orders() -> bool {
    BATCHES.lock().iter().any(|batch| !batch.lock().is_empty())
        || GRAPH
            .try_lock()
            .is_none_or(|graph| graph.as_ref().is_some_and(LockGraph::has_new_orders))
}

pub fn search() {
    search_if(|_| true);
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
    let mut findings = Vec::new();
    if is_due(graph) {
        graph.search(|id| Address(address_of(id).load(Relaxed)), &mut |found| findings.push(found));
    }
    if graph.is_crowded() || graph.size() == 0 {
        graph.tidy(&dead);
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
}

/// The process is about to end.
pub fn finish() {
    if SEARCHES_AT_ONCE.load(Relaxed) > 0 {
        search();
        wait_until(|| REPORTING.load(Acquire) == 0);
    }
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
    }
    forget((GRAPH.lock().take(), take(&mut *BATCHES.lock())));
    SEARCHES_AT_ONCE.store(0, Relaxed);
    REPORTING.store(0, Relaxed);
}
