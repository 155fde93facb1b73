//! Mutexes, spinlocks, reader-writer locks, and the locks of streams.

use super::{intercept, on_success};
use crate::guest::caller::Caller;
use crate::guest::sync::{self, locks};
use core::ffi::c_int;
use unrace_model::LockMode::{self, Exclusive, Shared};

#[inline(always)]
fn after_locking(caller: Caller, lock: usize, mode: LockMode, result: c_int) -> c_int {
    if result == 0 || result == libc::EOWNERDEAD {
        locks::locked(caller, lock, mode, 1);
    }
    result
}

intercept! { |real, caller|
    fn pthread_mutex_init | pthread_rwlock_init | pthread_spin_init | mtx_init (lock: usize, setting: usize) -> c_int {
        on_success(real(), || locks::renewed(caller, lock))
    }

    fn pthread_mutex_destroy | pthread_rwlock_destroy | pthread_spin_destroy (lock: usize) -> c_int {
        on_success(real(), || locks::renewed(caller, lock))
    }

    fn mtx_destroy(lock: usize) {
        real();
        locks::renewed(caller, lock);
    }

    fn pthread_mutex_lock | pthread_mutex_trylock | pthread_spin_lock | pthread_spin_trylock
        | pthread_rwlock_wrlock | pthread_rwlock_trywrlock | mtx_lock | mtx_trylock (lock: usize) -> c_int {
        after_locking(caller, lock, Exclusive, real())
    }

    fn pthread_mutex_timedlock | pthread_rwlock_timedwrlock | mtx_timedlock (lock: usize, deadline: usize) -> c_int {
        after_locking(caller, lock, Exclusive, real())
    }

    fn pthread_mutex_clocklock | pthread_rwlock_clockwrlock (lock: usize, clock: c_int, deadline: usize) -> c_int {
        after_locking(caller, lock, Exclusive, real())
    }

    fn pthread_rwlock_rdlock | pthread_rwlock_tryrdlock (lock: usize) -> c_int {
        after_locking(caller, lock, Shared, real())
    }

    fn pthread_rwlock_timedrdlock(lock: usize, deadline: usize) -> c_int {
        after_locking(caller, lock, Shared, real())
    }

    fn pthread_rwlock_clockrdlock(lock: usize, clock: c_int, deadline: usize) -> c_int {
        after_locking(caller, lock, Shared, real())
    }

    fn pthread_mutex_unlock | pthread_spin_unlock | pthread_rwlock_unlock | mtx_unlock (lock: usize) -> c_int {
        locks::unlocking(caller, lock, 1);
        real()
    }

    fn flockfile(stream: usize) {
        real();
        sync::acquire(stream);
    }

    fn ftrylockfile(stream: usize) -> c_int {
        on_success(real(), || sync::acquire(stream))
    }

    fn funlockfile(stream: usize) {
        sync::release(stream);
        real();
    }
}
