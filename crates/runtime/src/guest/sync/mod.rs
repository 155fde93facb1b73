//! Synchronisation in the tested process: finds the object that an operation is about, and applies
//! the meaning that [`unrace_detect::sync`] gives it.

pub mod atomics;
pub mod descriptions;
pub mod descriptors;
pub mod families;
pub mod file_locks;
pub mod futexes;
mod ledger;
pub mod locks;
pub mod names;
mod notes;
mod objects;
pub mod outside;
mod pipes;
pub mod queues;
mod shared_objects;
pub mod signals;
pub mod sockets;
mod states;
pub mod system_v;
pub mod topics;
pub mod waits;

pub use descriptors::POLLED;
pub use locks::release_all_locks;
pub use objects::{HeldLock, ObjectCache, drop_objects, recover_after_fork};
pub use shared_objects::{discard_shared_objects, has_objects, shared_storage};
pub use topics::Topic;

use super::caller::Caller;
use super::deadlocks::misuse;
use super::processes::{roster, slots};
use super::thread::{self, Thread};
use super::{shared, stream};
use crate::base::layout;
use unrace_detect::ThreadClock;
use unrace_detect::sync::Atomic;
use unrace_model::{AtomicEffect, MemoryOrder, Operation, Target};

/// Whether what a thread sends or receives can order anything.
pub fn may_order() -> bool {
    thread::local().is_watching() || shared::was_any_mapped() || roster::has_had_company()
}

/// Lets the thread's clock and the object at `place` learn from each other. What the object needs
/// for that comes from its own heap.
#[inline(always)]
pub fn exchange<R>(
    thread: &mut Thread,
    place: usize,
    change: impl FnOnce(&mut ThreadClock) -> R,
) -> R {
    thread.recorder.synchronise(
        #[inline(always)]
        |clock| for_object(place, clock, change),
    )
}

#[inline(always)]
fn for_object<R>(
    place: usize,
    clock: &mut ThreadClock,
    change: impl FnOnce(&mut ThreadClock) -> R,
) -> R {
    let is_shared = layout::is_shared(place);
    if is_shared {
        if slots::are_many() {
            clock.allocate();
        }
        thread::local().allocates_in_commons.set(true);
    }
    let result = change(clock);
    if is_shared {
        thread::local().allocates_in_commons.set(false);
    }
    result
}

/// Drops the objects in a range of memory, and with them any hold of a lock there.
#[inline]
pub fn forget_objects(thread: &mut Thread, start: usize, size: usize) {
    drop_objects(thread, start, size, &|thread, lock| {
        misuse::end_hold(thread, lock.address, lock.ownership);
    });
}

/// Changes our record of a lock.
pub fn with_lock_state<R>(
    thread: &mut Thread,
    address: usize,
    work: impl FnOnce(&mut states::LockState) -> R,
) -> R {
    objects::change(thread, address, |_, state| work(state))
}

/// What the thread has done comes before every later [`acquire`] of `address`. Both share their
/// state with atomic operations on the address, as annotations for ThreadSanitizer expect.
pub fn release(address: usize) {
    thread::enter(|thread| release_in(thread, address));
}

pub fn acquire(address: usize) {
    thread::enter(|thread| acquire_in(thread, address));
}

pub fn release_in(thread: &mut Thread, address: usize) {
    if thread.ignoring_sync == 0 {
        stream::emit(thread, Caller::UNKNOWN, || Operation::Release(other(address)));
        let place = shared::place(thread, address);
        objects::change(thread, place, |thread, atomic: &mut Atomic| {
            let (effect, order) = (AtomicEffect::Update, MemoryOrder::Release);
            exchange(thread, place, |clock| atomic.write(clock, effect, order));
        });
    }
}

pub fn acquire_in(thread: &mut Thread, address: usize) {
    if thread.ignoring_sync == 0
        && let Some(object) = objects::find::<Atomic>(shared::place(thread, address))
    {
        object.inspect(thread, |thread, atomic| {
            thread
                .recorder
                .synchronise(|clock| atomic.read(clock, AtomicEffect::Load, MemoryOrder::Acquire));
        });
        stream::emit(thread, Caller::UNKNOWN, || Operation::Acquire(other(address)));
    }
}

/// Tells the stream of order that is not kept in the topic itself.
fn tell_released(thread: &mut Thread, topic: Topic) {
    stream::emit(thread, Caller::UNKNOWN, || Operation::Release(other(topic.address())));
}

fn tell_acquired(thread: &mut Thread, topic: Topic) {
    stream::emit(thread, Caller::UNKNOWN, || Operation::Acquire(other(topic.address())));
}

fn other(address: usize) -> Target {
    Target::Other(stream::address(address))
}

/// All that was released to `address`, for a thread that does not exist yet.
pub fn released_to(address: usize) -> ThreadClock {
    let mut clock = ThreadClock::before_all();
    if let Some(object) = objects::find::<Atomic>(address) {
        let read =
            |atomic: &Atomic| atomic.read(&mut clock, AtomicEffect::Load, MemoryOrder::Acquire);
        if object.inspect_without_thread(read).is_none() {
            clock.learn(&super::processes::ends::everything());
        }
    }
    clock
}
