//! Condition variables. A wait may end for no reason, so a signal orders nothing: the mutex does.
//! A signal only makes that order firm.

use super::{intercept, on_success};
use crate::guest::caller::Caller;
use crate::guest::deadlocks::waiting;
use crate::guest::sync::families::Lock;
use crate::guest::sync::locks::{self, Taking};
use crate::guest::{stream, thread, unwind};
use core::cell::Cell;
use core::ffi::c_int;
use unrace_model::{LockMode, Operation, Target};

#[derive(PartialEq)]
enum Limit {
    None,
    Timed,
}

fn target(condition: usize) -> Target {
    Target::Condition(stream::address(condition))
}

/// A cancelled thread also has the mutex again, before its cleanup handlers run.
fn wait(
    caller: Caller,
    (condition, mutex): (usize, usize),
    limit: Limit,
    real: impl FnOnce() -> c_int,
) -> c_int {
    let lock = Lock::mutex(mutex);
    stream::tell(caller, || Operation::Attempt(target(condition)));
    locks::used(caller, condition);
    let was_held = locks::unlocking(caller, lock, 1, Some(condition)) > 0;
    let has_mutex = Cell::new(true);
    let awaited = (limit == Limit::None).then(|| target(condition));
    let wait = || {
        let result = waiting::wait(caller, awaited, Some(mutex), real);
        if result == libc::EOWNERDEAD {
            locks::taking_over(mutex);
        }
        has_mutex.set(if was_held {
            result != libc::ENOTRECOVERABLE
        } else {
            lock.is_held_by_caller()
        });
        result
    };
    let result = unwind::finally(wait, || {
        if has_mutex.get() {
            locks::locked(caller, lock, Taking::waiting(LockMode::Exclusive));
        }
    });
    on_success(result, || {
        thread::enter(|thread| {
            thread.recorder.synchronise(|clock| clock.trust_news());
            stream::emit(thread, caller, || Operation::Acquire(target(condition)));
        });
    })
}

intercept! { |real, caller|
    fn pthread_cond_init(condition: usize, attributes: usize) -> c_int {
        on_success(real(), || locks::created(caller, condition))
    }

    fn cnd_init(condition: usize) -> c_int {
        on_success(real(), || locks::created(caller, condition))
    }

    fn pthread_cond_destroy(condition: usize) -> c_int {
        on_success(real(), || locks::destroyed(caller, condition))
    }

    fn cnd_destroy(condition: usize) {
        real();
        locks::destroyed(caller, condition);
    }

    fn pthread_cond_signal | pthread_cond_broadcast | cnd_signal | cnd_broadcast (condition: usize) -> c_int {
        thread::enter(locks::signalling);
        stream::tell(caller, || Operation::Release(target(condition)));
        locks::used(caller, condition);
        real()
    }

    fn pthread_cond_wait | cnd_wait (condition: usize, mutex: usize) -> c_int {
        wait(caller, (condition, mutex), Limit::None, real)
    }

    fn pthread_cond_timedwait | cnd_timedwait (condition: usize, mutex: usize, deadline: usize) -> c_int {
        wait(caller, (condition, mutex), Limit::Timed, real)
    }

    fn pthread_cond_clockwait(condition: usize, mutex: usize, clock: c_int, deadline: usize) -> c_int {
        wait(caller, (condition, mutex), Limit::Timed, real)
    }
}
