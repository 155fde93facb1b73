//! Creating, joining, detaching and naming threads, POSIX's and C11's.

use super::signals::{self, SignalSet};
use super::strings::strnlen;
use super::{c_string, intercept, on_success};
use crate::guest::caller::Caller;
use crate::guest::deadlocks::waiting;
use crate::guest::thread::{self, Unborn};
use crate::guest::{memory, noise, stream};
use alloc::boxed::Box;
use core::ffi::c_int;
use libc::{pthread_attr_t, pthread_t};
use unrace_model::{Operation, Target};

/// C11's routines return an `int`, which passes through the same register.
type Routine = extern "C" fn(usize) -> usize;

struct Start {
    unborn: Unborn,
    routine: Routine,
    argument: usize,
    /// Signals wait until the thread is known, or a handler would run as a stranger.
    signal_mask: Option<SignalSet>,
}

unsafe extern "C" {
    fn pthread_attr_getdetachstate(attributes: *const pthread_attr_t, state: *mut c_int) -> c_int;
    fn pthread_attr_getsigmask_np(
        attributes: *const pthread_attr_t,
        mask: *mut libc::sigset_t,
    ) -> c_int;
}

extern "C" fn start_thread(start: usize) -> usize {
    let start = start as *mut Start;
    // SAFETY: `create` made it for this thread alone.
    let Start { unborn, routine, argument, signal_mask } = unsafe { start.read() };
    let own_mask = signals::block_all();
    unborn.start();
    // SAFETY: as above.
    thread::enter(|_| drop(unsafe { Box::from_raw(start) }));
    signals::set_mask(signal_mask.unwrap_or(own_mask));
    // As if the routine had been called from its own first byte.
    noise::at_synchronisation(routine as usize + 1);
    routine(argument)
}

fn create(
    caller: Caller,
    handle: *const pthread_t,
    attributes: *const pthread_attr_t,
    (routine, argument): (Routine, usize),
    real: impl FnOnce(Routine, usize) -> c_int,
) -> c_int {
    let mut state = libc::PTHREAD_CREATE_JOINABLE;
    // SAFETY: the program's attributes, and room for the answers.
    let has_own_mask = !attributes.is_null()
        && unsafe {
            pthread_attr_getdetachstate(attributes, &mut state);
            pthread_attr_getsigmask_np(attributes, &mut core::mem::zeroed()) == 0
        };
    let is_detached = state == libc::PTHREAD_CREATE_DETACHED;
    // The library stores the handle before the thread starts.
    memory::write(caller, handle.addr(), size_of::<pthread_t>());
    let Some(unborn) = thread::conceive(caller, is_detached) else {
        return real(routine, argument);
    };
    let mask = signals::block_all();
    let signal_mask = (!has_own_mask).then_some(mask);
    let start = Box::into_raw(Box::new(Start { unborn, routine, argument, signal_mask }));
    let result = real(start_thread, start as usize);
    if result == 0 {
        // SAFETY: the library has stored it, and the thread has not run and freed it yet.
        unborn.bind(|| unsafe { handle.read_volatile() });
    } else {
        // SAFETY: no thread got it.
        drop(unsafe { Box::from_raw(start) });
        unborn.abandon();
    }
    signals::set_mask(mask);
    noise::at_synchronisation(caller.pc);
    result
}

fn try_to_join(caller: Caller, handle: pthread_t, real: impl FnOnce() -> c_int) -> c_int {
    join_by(caller, handle, |_| real())
}

fn join(caller: Caller, handle: pthread_t, real: impl FnOnce() -> c_int) -> c_int {
    join_by(caller, handle, |target| waiting::wait(caller, target, None, real))
}

fn join_by(caller: Caller, handle: pthread_t, real: impl FnOnce(Option<Target>) -> c_int) -> c_int {
    let Some(id) = thread::id_of(handle) else { return real(None) };
    stream::tell(caller, || Operation::Attempt(Target::Thread(id)));
    on_success(real(Some(Target::Thread(id))), || thread::joined(caller, id))
}

intercept! { |real, caller|
    fn pthread_create(handle: *mut pthread_t, attributes: *const pthread_attr_t, routine: Routine, argument: usize) -> c_int {
        // SAFETY: the program's call, with a routine that calls the program's.
        let real = |routine, argument| unsafe { self::real(handle, attributes, routine, argument) };
        create(caller, handle, attributes, (routine, argument), real)
    }

    fn thrd_create(handle: *mut pthread_t, routine: Routine, argument: usize) -> c_int {
        // SAFETY: as above.
        let real = |routine, argument| unsafe { self::real(handle, routine, argument) };
        create(caller, handle, core::ptr::null(), (routine, argument), real)
    }

    fn pthread_join | thrd_join (handle: pthread_t, result: usize) -> c_int {
        join(caller, handle, real)
    }

    fn pthread_tryjoin_np(handle: pthread_t, result: usize) -> c_int {
        try_to_join(caller, handle, real)
    }

    fn pthread_timedjoin_np(handle: pthread_t, result: usize, deadline: usize) -> c_int {
        try_to_join(caller, handle, real)
    }

    fn pthread_clockjoin_np(handle: pthread_t, result: usize, clock: c_int, deadline: usize) -> c_int {
        try_to_join(caller, handle, real)
    }

    fn pthread_exit | thrd_exit (result: usize) {
        thread::enter(|thread| thread.exit_point = thread.point_of_call(caller, false));
        real();
    }

    fn pthread_detach | thrd_detach (handle: pthread_t) -> c_int {
        let id = thread::id_of(handle);
        on_success(real(), || id.into_iter().for_each(thread::detached))
    }

    fn pthread_setname_np(handle: pthread_t, name: usize) -> c_int {
        on_success(real(), || {
            if let Some(id) = thread::id_of(handle) {
                // SAFETY: the library has just accepted the name.
                thread::set_name(Some(id), unsafe { c_string(name) });
            }
        })
    }

    fn prctl(option: c_int, second: usize, third: usize, fourth: usize, fifth: usize) -> c_int {
        on_success(real(), || {
            if option == libc::PR_SET_NAME {
                // SAFETY: the kernel has just read the name, which ends at a zero or after 15 bytes.
                let name = unsafe {
                    core::slice::from_raw_parts(second as *const u8, strnlen::real(second, 15))
                };
                thread::set_name(None, name);
            }
        })
    }
}
