//! One-time initialisation: `pthread_once`, `call_once`, and the guards of C++'s local statics.

use super::{intercept, on_success};
use crate::base::kernel;
use crate::guest::caller::{Caller, ReturnAddress, entry_stub};
use crate::guest::deadlocks::waiting;
use crate::guest::stream;
use crate::guest::thread::{calls, local};
use crate::guest::{sync, unwind};
use crate::sites::Deed;
use core::ffi::c_int;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};
use unrace_model::Target;

/// In glibc's `pthread_once_t`.
const ONCE_IS_RUNNING: u32 = 1;

struct Once {
    caller: Caller,
    control: usize,
    routine: extern "C" fn(),
}

/// The routine takes no argument, so its wrapper finds the call in the thread-local block.
fn run_once(once: Once, real: impl FnOnce(extern "C" fn()) -> c_int) -> c_int {
    extern "C" fn wrapper() {
        // SAFETY: `run_once` is further up this stack.
        let once = unsafe { &*(local().once.get() as *const Once) };
        // An earlier attempt may have ended with an exception or a cancellation.
        sync::acquire(once.control);
        let run = || calls::with_frame(once.caller.pc, || (once.routine)());
        waiting::while_interrupted(|| unwind::finally(run, || sync::release(once.control)));
    }
    let outer = local().once.get();
    local().once.set(&raw const once as usize);
    // SAFETY: the program's control word, which the library is about to read too.
    let is_running = unsafe { (once.control as *const u32).read_volatile() } & ONCE_IS_RUNNING != 0;
    let target = Target::Futex(stream::address(once.control));
    let result = match is_running {
        true => waiting::wait_for(once.caller, target, || real(wrapper)),
        false => real(wrapper),
    };
    local().once.set(outer);
    on_success(result, || sync::acquire(once.control))
}

intercept! { |real, caller|
    fn pthread_once(control: usize, routine: extern "C" fn()) -> c_int {
        // SAFETY: the program's call, with a routine that calls the program's.
        run_once(Once { caller, control, routine }, |wrapper| unsafe { self::real(control, wrapper) })
    }

    fn call_once(control: usize, routine: extern "C" fn()) {
        // SAFETY: as above; in glibc the two are one function.
        run_once(Once { caller, control, routine }, |wrapper| unsafe { pthread_once::real(control, wrapper) });
    }
}

// The guards are written out, because the C++ library may be linked statically or not be loaded
// yet. Compiled code reads the first byte, with an atomic load, and calls here if it is zero.
const DONE: u32 = 1;
const RUNNING: u32 = 1 << 8;

extern "C" fn guard_acquire(guard: &AtomicU32, return_address: ReturnAddress) -> c_int {
    let caller = Caller { pc: return_address.get(), deed: &Deed::Call("__cxa_guard_acquire") };
    let target = Target::Futex(stream::address(guard.as_ptr().addr()));
    loop {
        match guard.compare_exchange(0, RUNNING, Acquire, Acquire) {
            Err(RUNNING) => waiting::wait_for(caller, target, || {
                while guard.load(Acquire) == RUNNING {
                    kernel::wait(guard, RUNNING, 500_000_000);
                }
            }),
            outcome => {
                sync::acquire(guard.as_ptr().addr());
                return c_int::from(outcome.is_ok());
            }
        }
    }
}

extern "C" fn guard_release(guard: &AtomicU32) {
    leave_guard(guard, DONE);
}

extern "C" fn guard_abort(guard: &AtomicU32) {
    leave_guard(guard, 0);
}

fn leave_guard(guard: &AtomicU32, state: u32) {
    sync::release(guard.as_ptr().addr());
    guard.store(state, Release);
    kernel::wake_all(guard);
}

entry_stub!(".weak", "__cxa_guard_acquire", guard_acquire);
entry_stub!(".weak", "__cxa_guard_release", guard_release);
entry_stub!(".weak", "__cxa_guard_abort", guard_abort);
