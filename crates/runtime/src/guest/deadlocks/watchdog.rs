//! A thread of our own, which looks for hangs while the program's threads wait.
//!
//! It starts with the first wait, and ends after a second without any. The C library does not know
//! of it, so it can start at any moment, even inside `malloc`, and never keeps the process alive. In
//! return it must call nothing there that has state, nor [`thread::enter`].

use super::hangs::Observer;
use super::{lock_order, stacks};
use crate::base::kernel::{self, PAGE};
use crate::base::spin::wait_until;
use crate::guest::processes::{self, roster};
use crate::guest::thread::{self, local, registry};
use crate::guest::{intercept, settings};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, fence};
use core::time::Duration;

pub(super) const TICK: Duration = Duration::from_millis(100);
const LEAVES_AFTER: Duration = Duration::from_secs(1);
/// Each of its jobs rests this many times as long as it took.
pub(super) const REST: u32 = 100;
const STACK_SIZE: usize = 1 << 20;

const ABSENT: u32 = 0;
const RUNNING: u32 = 1;
/// Sent away for a moment, or refused by the kernel.
const BARRED: u32 = 2;

static STATE: AtomicU32 = AtomicU32::new(ABSENT);
/// Its id while it uses its stack. The kernel clears this.
static ON_STACK: AtomicU32 = AtomicU32::new(0);
static LAST_ID: AtomicU32 = AtomicU32::new(0);
static STACK: AtomicUsize = AtomicUsize::new(0);
static HAS_SENT_STACKS: AtomicBool = AtomicBool::new(false);

/// After the calling thread has left it something to do.
#[inline]
pub fn wake() {
    fence(SeqCst);
    if STATE.load(Relaxed) == ABSENT {
        start();
    }
}

pub fn wake_for_deadline() {
    if deadline().is_some() {
        wake();
    }
}

#[cold]
fn start() {
    if local().in_vfork.get() || STATE.compare_exchange(ABSENT, RUNNING, SeqCst, SeqCst).is_err() {
        return;
    }
    wait_until(|| ON_STACK.load(SeqCst) == 0);
    // Its own thread-local block lies as far below its thread pointer as every thread's does.
    let locals = (kernel::thread_pointer() - (&raw const *local()).addr()).next_multiple_of(PAGE);
    if STACK.load(Relaxed) == 0 {
        STACK.store(kernel::reserve(0, STACK_SIZE + locals + PAGE).unwrap_or(0), Relaxed);
    }
    let top = STACK.load(Relaxed) + STACK_SIZE;
    let mut id = None;
    if top != STACK_SIZE {
        // SAFETY: the memory is ours and unused, and `watch` keeps to what such a thread may do.
        intercept::with_signals_blocked(|| unsafe {
            id = kernel::start_bare_thread(watch, top, top + locals, &ON_STACK);
        });
    }
    match id {
        Some(id) => LAST_ID.store(id, Relaxed),
        None => STATE.store(BARRED, SeqCst),
    }
}

/// For a call that needs the process to have one thread, or changes the rights of each.
pub fn without<R>(real: impl FnOnce() -> R) -> R {
    if local().in_vfork.get() {
        return real();
    }
    STATE.store(BARRED, SeqCst);
    kernel::wake_all(&STATE);
    let id = LAST_ID.swap(0, Relaxed);
    wait_until(|| ON_STACK.load(SeqCst) == 0 && (id == 0 || !kernel::thread_exists(id)));
    let result = real();
    STATE.store(ABSENT, SeqCst);
    thread::enter(|_| has_work().then(wake));
    result
}

pub(super) fn restart_after_fork() {
    [&STATE, &ON_STACK, &LAST_ID].into_iter().for_each(|word| word.store(0, Relaxed));
}

fn deadline() -> Option<Duration> {
    settings::get().deadline.map(Duration::from_nanos).filter(|_| !HAS_SENT_STACKS.load(Relaxed))
}

fn has_work() -> bool {
    let is_any_waiting =
        registry::lock().running().any(|(_, thread)| thread.local.waiting.serial().is_some());
    is_any_waiting || deadline().is_some() || lock_order::has_unsearched_orders()
}

extern "C" fn watch() {
    kernel::name_thread(c"unrace");
    let life = processes::begin_life();
    // Its death says nothing of the program. Its member frees the life if the process ends first.
    life.is_retired.store(true, Relaxed);
    life.member.store(roster::own().number(), SeqCst);
    keep_watch();
    life.give_up();
}

fn keep_watch() {
    let (mut observer, mut last_busy) = (Observer::default(), kernel::now());
    let [mut next_look, mut next_search] = [Duration::ZERO; 2];
    loop {
        let tick = if lock_order::has_unsearched_orders() { TICK } else { observer.pause() };
        let left = deadline().map_or(tick, |deadline| deadline.saturating_sub(kernel::now()));
        kernel::wait(&STATE, RUNNING, left.min(tick).as_nanos() as i64);
        if STATE.load(SeqCst) != RUNNING {
            return;
        }
        if deadline().is_some_and(|deadline| deadline <= kernel::now()) {
            HAS_SENT_STACKS.store(true, Relaxed);
            // The process is ended soon after its stacks have come.
            lock_order::finish();
            stacks::send_all();
        }
        when_rested(&mut next_look, || observer.look());
        observer.judge();
        if lock_order::has_unsearched_orders() {
            when_rested(&mut next_search, lock_order::search);
        }
        if has_work() {
            last_busy = kernel::now();
        } else if kernel::now() - last_busy >= LEAVES_AFTER && may_leave() {
            return;
        }
    }
}

/// Counts time on the processor, which a busy machine does not stretch.
fn when_rested(next: &mut Duration, job: impl FnOnce()) {
    if kernel::now() >= *next {
        let before = kernel::time_of_thread();
        job();
        *next = kernel::now() + REST * (kernel::time_of_thread() - before);
    }
}

/// A thread that left work just now saw the watchdog running, so it has to look once more.
fn may_leave() -> bool {
    STATE.compare_exchange(RUNNING, ABSENT, SeqCst, SeqCst).is_err()
        || !has_work()
        || STATE.compare_exchange(ABSENT, RUNNING, SeqCst, SeqCst).is_err()
}
