//! Semaphores and barriers.

use super::states::BarrierState;
use super::{exchange, objects};
use crate::base::layout;
use crate::base::spin::Spin;
use crate::guest::shared;
use crate::guest::thread::{self, Thread};
use alloc::sync::Arc;
use unrace_detect::ThreadClock;
use unrace_detect::sync::{Barrier, Semaphore};

pub fn with_semaphore(address: usize, work: impl FnOnce(&mut Semaphore, &mut ThreadClock)) {
    shared::enter_at(address, |thread, place| {
        change(thread, place, work);
    });
}

/// After a wait has succeeded. `count` reads the semaphore.
pub fn took_semaphore(address: usize, count: impl FnOnce() -> u32) {
    shared::enter_at(address, |thread, place| {
        change(thread, place, |semaphore: &mut Semaphore, clock| match layout::is_shared(place) {
            true => semaphore.wait_leaving(clock, count()),
            false => semaphore.wait(clock),
        });
    });
}

fn change<K: super::states::Kind, R>(
    thread: &mut Thread,
    place: usize,
    work: impl FnOnce(&mut K, &mut ThreadClock) -> R,
) -> R {
    objects::change(thread, place, |thread, state| {
        exchange(thread, place, |clock| work(state, clock))
    })
}

pub fn barrier_created(address: usize, size: usize) {
    shared::enter_at(address, |thread, place| {
        change(thread, place, |state: &mut BarrierState, _| {
            *state = Some(Arc::new(Spin::new(Barrier::new(size))))
        });
    });
}

/// A shared barrier's own lock is taken only under that of its object, which can outlive a holder.
pub fn pass_barrier<R>(address: usize, wait: impl FnOnce() -> R) -> R {
    let arrived = shared::enter_at(address, |thread, place| {
        change(thread, place, |state: &mut BarrierState, clock| {
            let barrier = state.get_or_insert_with(|| Arc::new(Spin::new(Barrier::new(0))));
            let arrival = barrier.lock().arrive(clock);
            (place, Arc::clone(barrier), arrival)
        })
    });
    let result = wait();
    let Some((place, barrier, arrival)) = arrived else { return result };
    thread::enter(move |thread| {
        if !layout::is_shared(place) {
            return thread.recorder.synchronise(|clock| barrier.lock().leave(clock, arrival));
        }
        change(thread, place, |state: &mut BarrierState, clock| {
            barrier.try_lock().into_iter().for_each(|mut barrier| barrier.leave(clock, arrival));
            // Those who came after a salvage arrived at the new one.
            let new = state.as_ref().filter(|new| !Arc::ptr_eq(new, &barrier));
            new.inspect(|new| new.lock().inspect_unless_counted(clock));
        });
    });
    result
}
