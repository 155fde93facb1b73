//! Mutexes, spinlocks, reader-writer locks, and the locks of streams.

use super::{intercept, on_success};
use crate::guest::caller::Caller;
use crate::guest::stream;
use crate::guest::sync::{self, locks};
use core::ffi::c_int;
use unrace_model::LockMode::{self, Exclusive, Shared};
use unrace_model::{Operation, Target};

#[inline(always)]
fn take(caller: Caller, lock: usize, mode: LockMode, real: impl FnOnce() -> c_int) -> c_int {
    locks::about_to_lock(lock);
    stream::tell(caller, || Operation::Attempt(Target::Lock(stream::address(lock), mode)));
    on_success(real(), || locks::locked(caller, lock, mode, 1))
}

#[inline(always)]
fn take_mutex(caller: Caller, mutex: usize, real: impl FnOnce() -> c_int) -> c_int {
    locks::about_to_lock(mutex);
    stream::tell(caller, || Operation::Attempt(Target::Lock(stream::address(mutex), Exclusive)));
    let result = real();
    if (result == 0 || result == libc::EOWNERDEAD) && !is_nested(mutex) {
        locks::locked(caller, mutex, Exclusive, 1);
    }
    result
}

/// Whether a recursive mutex is held more than once. Its inner levels order nothing.
#[inline(always)]
fn is_nested(mutex: usize) -> bool {
    // SAFETY: glibc's count, which is the second field of the program's mutex.
    unsafe { (mutex as *const u32).add(1).read_volatile() > 1 }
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

    fn pthread_mutex_lock | pthread_mutex_trylock | mtx_lock | mtx_trylock (mutex: usize) -> c_int {
        take_mutex(caller, mutex, real)
    }

    fn pthread_mutex_timedlock | mtx_timedlock (mutex: usize, deadline: usize) -> c_int {
        take_mutex(caller, mutex, real)
    }

    fn pthread_mutex_clocklock(mutex: usize, clock: c_int, deadline: usize) -> c_int {
        take_mutex(caller, mutex, real)
    }

    fn pthread_mutex_unlock | mtx_unlock (mutex: usize) -> c_int {
        if !is_nested(mutex) {
            locks::unlocking(caller, mutex, 1);
        }
        real()
    }

    fn pthread_spin_lock | pthread_spin_trylock | pthread_rwlock_wrlock | pthread_rwlock_trywrlock (lock: usize) -> c_int {
        take(caller, lock, Exclusive, real)
    }

    fn pthread_rwlock_timedwrlock(lock: usize, deadline: usize) -> c_int {
        take(caller, lock, Exclusive, real)
    }

    fn pthread_rwlock_clockwrlock(lock: usize, clock: c_int, deadline: usize) -> c_int {
        take(caller, lock, Exclusive, real)
    }

    fn pthread_rwlock_rdlock | pthread_rwlock_tryrdlock (lock: usize) -> c_int {
        take(caller, lock, Shared, real)
    }

    fn pthread_rwlock_timedrdlock(lock: usize, deadline: usize) -> c_int {
        take(caller, lock, Shared, real)
    }

    fn pthread_rwlock_clockrdlock(lock: usize, clock: c_int, deadline: usize) -> c_int {
        take(caller, lock, Shared, real)
    }

    fn pthread_spin_unlock | pthread_rwlock_unlock (lock: usize) -> c_int {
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
