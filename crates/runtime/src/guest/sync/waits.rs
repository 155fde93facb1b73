//! Semaphores and barriers.

use super::objects;
use super::states::BarrierState;
use crate::base::spin::Spin;
use crate::guest::thread;
use alloc::sync::Arc;
use unrace_detect::ThreadClock;
use unrace_detect::sync::{Barrier, Semaphore};

pub fn with_semaphore(address: usize, work: impl FnOnce(&mut Semaphore, &mut ThreadClock)) {
    thread::enter(|thread| {
        objects::change(thread, address, |thread, semaphore: &mut Semaphore| {
            thread.recorder.synchronise(|clock| work(semaphore, clock));
        });
    });
}

/// `size` is zero if other processes may take part.
pub fn barrier_created(address: usize, size: usize) {
    thread::enter(|thread| {
        let barrier = Arc::new(Spin::new(Barrier::new(size)));
        objects::change(thread, address, |_, state: &mut BarrierState| *state = Some(barrier));
    });
}

pub fn pass_barrier<R>(address: usize, wait: impl FnOnce() -> R) -> R {
    let arrived = thread::enter(|thread| {
        let barrier = objects::change(thread, address, |_, state: &mut BarrierState| {
            Arc::clone(state.get_or_insert_with(|| Arc::new(Spin::new(Barrier::new(0)))))
        });
        let arrival = thread.recorder.synchronise(|clock| barrier.lock().arrive(clock));
        (barrier, arrival)
    });
    let result = wait();
    if let Some((barrier, arrival)) = arrived {
        thread::enter(move |thread| {
            thread.recorder.synchronise(|clock| barrier.lock().leave(clock, arrival));
        });
    }
    result
}
