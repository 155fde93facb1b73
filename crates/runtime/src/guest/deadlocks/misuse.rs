//! Reports the misuse of locks, and keeps one mistake from looking like several.

use super::holders;
use crate::base::layout;
use crate::guest::caller::Caller;
use crate::guest::sync::HeldLock;
use crate::guest::sync::families::{Family, Lock, Reach};
use crate::guest::thread::{self, Held, Thread};
use crate::guest::{report, shared, stream};
use crate::sites::SiteId;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use unrace_detect::{Misuse, Ownership};
use unrace_model::{Event, LockMode, Operation, StackId, Target};

pub use super::lost_holds::{drop_lost_holds, end_hold};

static PASSES_LOCKS_ON: AtomicBool = AtomicBool::new(false);

/// Whether a thread has unlocked another's lock. Then a holder that is stuck proves nothing.
pub fn passes_locks_on() -> bool {
    PASSES_LOCKS_ON.load(Relaxed)
        || (shared::was_any_mapped() && holders::passes_shared_locks_on().load(Relaxed))
}

/// A thread that asks again for a lock that it held at a `fork` expects the child to unlock it.
pub fn about_to_wait(thread: &Thread, target: Option<Target>) {
    if let Some(Target::Lock(place, _)) = target
        && thread.held.find(place.0 as usize).is_some_and(|held| held.has_heir)
    {
        holders::passes_shared_locks_on().store(true, Relaxed);
    }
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
    place: usize,
    ownership: Ownership,
    condition: Option<usize>,
) {
    let address = stream::address(lock.address);
    let hold = ownership.last_taking(address);
    let is_read =
        hold.is_some_and(|hold| matches!(hold.operation, Operation::Lock(_, LockMode::Shared)));
    let (holder, is_shared) = (hold.map(|hold| hold.thread), layout::is_shared(place));
    // Nobody else can free a lock from a thread that is dead, or that a `fork` has left behind.
    if holder.is_some_and(|holder| holders::is_gone(holder, is_shared)) {
        return;
    }
    // It was unmapped meanwhile, or its holder was killed before we saw it, or is not watched.
    if is_shared && holder.map_or_else(|| lock.is_taken(), |holder| holder == thread.id) {
        return;
    }
    // The library cannot tell fibers apart, and a program's own kind of lock need not tell readers.
    if (thread.uses_fibers && hold.is_some()) || (lock.family == Family::Annotated && is_read) {
        return;
    }
    let passes = if is_shared { holders::passes_shared_locks_on() } else { &PASSES_LOCKS_ON };
    passes.fetch_or(hold.is_some() && !lock.checks_holder(), Relaxed);
    if holders::has_inherited(place, holder) {
        return;
    }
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
    place: usize,
    ownership: Ownership,
) {
    if let Some(hold) = hold_in_force(place, ownership) {
        blame(thread, caller, operation, place, Some(hold));
    }
}

/// A shared lock has been set up again. Within a process, that is how programs abandon a lock.
#[cold]
pub fn setting_up(thread: &Thread, caller: Caller, place: usize, ownership: Ownership) {
    if let Some(hold) =
        hold_in_force(place, ownership).filter(|hold| holders::is_foreign(hold.thread))
    {
        blame(thread, caller, Operation::Create(stream::address(place)), place, Some(hold));
    }
}

fn hold_in_force(place: usize, ownership: Ownership) -> Option<Event> {
    ownership.last_taking(stream::address(place)).filter(|hold| {
        !holders::has_inherited(place, Some(hold.thread))
            && !holders::is_gone(hold.thread, layout::is_shared(place))
    })
}

/// A lock that other processes may use outlives a mapping of it.
pub fn freeing(thread: &mut Thread, caller: Caller, lock: HeldLock, is_mapping: bool) {
    if !is_mapping || lock.reach == Reach::Private {
        let operation = Operation::Free { address: stream::address(lock.address), size: 1 };
        ending_lock(thread, caller, operation, lock.address, lock.ownership);
    }
    end_hold(thread, lock.address, lock.ownership);
}

/// Our records of shared memory outlive a mapping, so [`freeing`] does not hear of the locks there.
pub fn unmapping(thread: &mut Thread, caller: Caller, addresses: Range<usize>) {
    drop_lost_holds(thread);
    for held in thread.held.shared().filter(|held| held.reach == Reach::Private) {
        if shared::mappings::address_of(held.address).is_some_and(|at| addresses.contains(&at)) {
            let operation = Operation::Free { address: stream::address(held.address), size: 1 };
            blame(thread, caller, operation, held.address, Some(held.taking(thread.id)));
        }
    }
}

/// The thread holds a lock where it must hold none.
pub fn held_at(thread: &Thread, point: SiteId, operation: Operation, held: &Held) {
    let hold = held.taking(thread.id);
    let culprit = Event { thread: thread.id, stack: StackId(point.0), operation };
    report::report_finding(&Misuse::finding(culprit, stream::address(held.address), Some(hold)));
}
