//! Condition variables. A wait may end for no reason, so a signal orders nothing: the mutex does.

use super::{intercept, on_success};
use crate::guest::caller::Caller;
use crate::guest::sync::locks;
use crate::guest::unwind;
use core::ffi::c_int;
use unrace_model::LockMode;

/// A cancelled thread also has the mutex again, before its cleanup handlers run.
fn wait(caller: Caller, condition: usize, mutex: usize, real: impl FnOnce() -> c_int) -> c_int {
    locks::used(caller, condition);
    locks::unlocking(caller, mutex, 1);
    unwind::finally(real, || locks::locked(caller, mutex, LockMode::Exclusive, 1))
}

intercept! { |real, caller|
    fn pthread_cond_init(condition: usize, attributes: usize) -> c_int {
        on_success(real(), || locks::renewed(caller, condition))
    }

    fn pthread_cond_destroy | cnd_init (condition: usize) -> c_int {
        on_success(real(), || locks::renewed(caller, condition))
    }

    fn cnd_destroy(condition: usize) {
        real();
        locks::renewed(caller, condition);
    }

    fn pthread_cond_signal | pthread_cond_broadcast | cnd_signal | cnd_broadcast (condition: usize) -> c_int {
        locks::used(caller, condition);
        real()
    }

    fn pthread_cond_wait | cnd_wait (condition: usize, mutex: usize) -> c_int {
        wait(caller, condition, mutex, real)
    }

    fn pthread_cond_timedwait | cnd_timedwait (condition: usize, mutex: usize, deadline: usize) -> c_int {
        wait(caller, condition, mutex, real)
    }

    fn pthread_cond_clockwait(condition: usize, mutex: usize, clock: c_int, deadline: usize) -> c_int {
        wait(caller, condition, mutex, real)
    }
}
