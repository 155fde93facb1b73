//! Reports the misuse of locks, and keeps one mistake from looking like several.

use crate::base::spin::Spin;
use crate::guest::caller::Caller;
use crate::guest::sync::HeldLock;
use crate::guest::sync::families::{Family, Lock, Reach};
use crate::guest::sync::locks::ALL_LEVELS;
use crate::guest::thread::{self, Held, Thread, registry};
use crate::guest::{report, stream};
use crate::sites::SiteId;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use unrace_detect::{Misuse, Ownership};
use unrace_model::{Event, LockMode, Operation, StackId, Target, ThreadId};

/// Holds that another thread has ended, until their own thread hears of it.
static LOST: Spin<Vec<(ThreadId, usize)>> = Spin::new(Vec::new());
static IS_ANY_LOST: AtomicBool = AtomicBool::new(false);
static PASSES_LOCKS_ON: AtomicBool = AtomicBool::new(false);

/// Whether a thread has unlocked another's lock. Then a holder that is stuck proves nothing.
pub fn passes_locks_on() -> bool {
    PASSES_LOCKS_ON.load(Relaxed)
}

fn blame(thread: &Thread, caller: Caller, operation: Operation, lock: usize, hold: Option<Event>) {
    let stack = StackId(thread.point_of_call(caller, false).0);
    let culprit = Event { thread: thread.id, stack, operation };
    report::report_finding(&Misuse::finding(culprit, stream::address(lock), hold));
}

pub fn unlock_without_hold(
    thread: &Thread,
    caller: Caller,
    lock: Lock,
    ownership: Ownership,
    condition: Option<usize>,
) {
    let address = stream::address(lock.address);
    let hold = ownership.last_taking(address);
    let is_read =
        hold.is_some_and(|hold| matches!(hold.operation, Operation::Lock(_, LockMode::Shared)));
    // After a `fork`, nobody else can free a lock from a thread that was left behind.
    if hold.is_some_and(|hold| registry::lock().has_ended(hold.thread)) {
        return;
    }
    // The library cannot tell fibers apart, and a program's own kind of lock need not tell readers.
    if (thread.uses_fibers && hold.is_some()) || (lock.family == Family::Annotated && is_read) {
        return;
    }
    PASSES_LOCKS_ON.fetch_or(hold.is_some() && !lock.checks_holder(), Relaxed);
    let operation = match condition {
        Some(condition) => Operation::Attempt(Target::Condition(stream::address(condition))),
        None => {
            Operation::Unlock(address, if is_read { LockMode::Shared } else { LockMode::Exclusive })
        }
    };
    blame(thread, caller, operation, lock.address, hold);
}

#[cold]
pub fn locking_destroyed(caller: Caller, mutex: usize) {
    let operation = Operation::Attempt(Target::Lock(stream::address(mutex), LockMode::Exclusive));
    thread::enter(|thread| blame(thread, caller, operation, mutex, None));
}

/// A lock is destroyed or freed. Its holder may be gone, as after a `fork`, and then nothing is wrong.
pub fn ending_lock(
    thread: &Thread,
    caller: Caller,
    operation: Operation,
    lock: usize,
    ownership: Ownership,
) {
    let hold = ownership.last_taking(stream::address(lock));
    if hold.is_some_and(|hold| !registry::lock().has_ended(hold.thread)) {
        blame(thread, caller, operation, lock, hold);
    }
}

/// A lock that other processes may use outlives a mapping of it.
pub fn freeing(thread: &mut Thread, caller: Caller, lock: HeldLock, is_mapping: bool) {
    if !is_mapping || lock.reach == Reach::Private {
        let operation = Operation::Free { address: stream::address(lock.address), size: 1 };
        ending_lock(thread, caller, operation, lock.address, lock.ownership);
    }
    end_hold(thread, lock.address, lock.ownership);
}

/// The thread holds a lock where it must hold none.
pub fn held_at(thread: &Thread, point: SiteId, operation: Operation, held: &Held) {
    let hold = held.taking(thread.id);
    let culprit = Event { thread: thread.id, stack: StackId(point.0), operation };
    report::report_finding(&Misuse::finding(culprit, stream::address(held.address), Some(hold)));
}

/// Takes a lock from its holder, if it has one.
#[inline(always)]
pub fn end_hold(thread: &mut Thread, lock: usize, ownership: Ownership) {
    #[cold]
    fn end(thread: &mut Thread, lock: usize, holder: ThreadId) {
        if holder == thread.id {
            thread.held.remove(lock, ALL_LEVELS);
        } else if !registry::lock().has_ended(holder) {
            let mut lost = LOST.lock();
            lost.push((holder, lock));
            IS_ANY_LOST.store(true, Relaxed);
        }
    }
    if let Some(hold) = ownership.last_taking(stream::address(lock)) {
        end(thread, lock, hold.thread);
    }
}

/// Must come before the thread takes a lock, or relies on the list of those that it holds.
#[inline(always)]
pub fn drop_lost_holds(thread: &mut Thread) {
    #[cold]
    fn drop_own(thread: &mut Thread) {
        let (mut lost, id) = (LOST.lock(), thread.id);
        for (_, lock) in lost.extract_if(.., |(holder, _)| *holder == id) {
            thread.held.remove(lock, ALL_LEVELS);
        }
        IS_ANY_LOST.store(!lost.is_empty(), Relaxed);
    }
    if IS_ANY_LOST.load(Relaxed) {
        drop_own(thread);
    }
}

/// # Safety
/// Only in the child of a `fork`, before it uses this module.
pub(super) unsafe fn restart_after_fork() {
    // SAFETY: the caller's promise.
    unsafe { LOST.recover(Vec::new) };
    LOST.lock().clear();
}
