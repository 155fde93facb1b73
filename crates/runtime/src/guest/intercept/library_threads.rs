//! Calls after which the C library may start a thread by itself, as for `SIGEV_THREAD`. Such a
//! thread comes after all of these calls that were made before it.

use super::{intercept, on_success};
use crate::guest::sync::{self, Topic, descriptors, queues};
use crate::guest::thread::{self, registry};
use core::ffi::{c_int, c_uint};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use libc::sigevent;

static ARE_EXPECTED: AtomicBool = AtomicBool::new(false);

fn expect() {
    ARE_EXPECTED.store(true, Relaxed);
    thread::enter(|_| registry::lock().expect_library_threads());
    may_trigger();
}

fn may_trigger() {
    if ARE_EXPECTED.load(Relaxed) {
        sync::release(Topic::LibraryThreads.address());
    }
}

/// # Safety
/// `event` must be null or valid.
unsafe fn expect_for(event: *const sigevent) {
    // SAFETY: the caller's promise.
    if unsafe { event.as_ref() }.is_some_and(|event| event.sigev_notify == libc::SIGEV_THREAD) {
        expect();
    }
}

intercept! { |real, caller|
    fn timer_create(clock: c_int, event: *const sigevent, timer: usize) -> c_int {
        crate::guest::deadlocks::timers::count_new();
        // SAFETY: the library is about to read it too.
        unsafe { expect_for(event) };
        real()
    }

    fn timer_settime(timer: usize, flags: c_int, new: usize, old: usize) -> c_int {
        may_trigger();
        sync::release(Topic::Timers.address());
        real()
    }

    fn mq_notify(queue: c_int, event: *const sigevent) -> c_int {
        // SAFETY: the library is about to read it too.
        unsafe { expect_for(event) };
        real()
    }

    fn mq_send(queue: c_int, message: usize, size: usize, priority: c_uint) -> c_int {
        may_trigger();
        descriptors::sending(queue);
        on_success(real(), || queues::took_room(queue))
    }

    fn mq_timedsend(queue: c_int, message: usize, size: usize, priority: c_uint, deadline: usize) -> c_int {
        may_trigger();
        descriptors::sending(queue);
        on_success(real(), || queues::took_room(queue))
    }

    fn aio_read | aio_write | aio_read64 | aio_write64 (request: usize) -> c_int {
        expect();
        real()
    }

    fn aio_fsync | aio_fsync64 (operation: c_int, request: usize) -> c_int {
        expect();
        real()
    }

    fn lio_listio | lio_listio64 | getaddrinfo_a (mode: c_int, requests: usize, count: c_int, event: usize) -> c_int {
        expect();
        real()
    }
}
