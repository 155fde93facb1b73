//! Waiting for a child, which puts the thread after all that the child did.

use super::{errno, intercept};
use crate::guest::caller::Caller;
use crate::guest::deadlocks::waiting;
use crate::guest::processes::ends;
use crate::guest::thread;
use core::ffi::c_int;
use libc::siginfo_t;

const ANY: c_int = -1;

/// A group of children counts as all of them.
fn blocking(caller: Caller, wanted: c_int, options: c_int, real: impl FnOnce() -> c_int) -> c_int {
    match options & libc::WNOHANG {
        0 => waiting::wait_for_child(caller, (wanted > 0).then_some(wanted as u32), real),
        _ => real(),
    }
}

/// `real` waits, and leaves the status where it is told to.
fn wait_for_child(
    caller: Caller,
    (wanted, status, options): (c_int, *mut c_int, c_int),
    real: impl FnOnce(*mut c_int) -> c_int,
) -> c_int {
    let mut own = 0;
    let status = if status.is_null() { &raw mut own } else { status };
    let child = blocking(caller, wanted, options, || real(status));
    // SAFETY: the kernel has just stored it.
    let has_ended =
        |status: *mut c_int| unsafe { libc::WIFEXITED(*status) || libc::WIFSIGNALED(*status) };
    if child > 0 && has_ended(status) {
        thread::enter(|thread| ends::waited_for(thread, child as u32, true));
    }
    noting_no_child(child)
}

/// Where `SIGCHLD` is ignored, or another thread has waited, this is how the end shows.
fn noting_no_child(result: c_int) -> c_int {
    if result < 0 && *errno() == libc::ECHILD {
        thread::enter(ends::found_no_child);
    }
    result
}

intercept! { |real, caller|
    fn wait(status: *mut c_int) -> c_int {
        // SAFETY: the program's call, with room for the status.
        wait_for_child(caller, (ANY, status, 0), |status| unsafe { self::real(status) })
    }

    fn waitpid(child: c_int, status: *mut c_int, options: c_int) -> c_int {
        // SAFETY: as above.
        wait_for_child(caller, (child, status, options), |status| unsafe { self::real(child, status, options) })
    }

    fn wait3(status: *mut c_int, options: c_int, usage: usize) -> c_int {
        // SAFETY: as above.
        wait_for_child(caller, (ANY, status, options), |status| unsafe { self::real(status, options, usage) })
    }

    fn wait4(child: c_int, status: *mut c_int, options: c_int, usage: usize) -> c_int {
        // SAFETY: as above.
        wait_for_child(caller, (child, status, options), |status| unsafe { self::real(child, status, options, usage) })
    }

    fn waitid(kind: c_int, id: u32, information: *mut siginfo_t, options: c_int) -> c_int {
        // SAFETY: zeros are valid information, and the rest is the program's call.
        let (result, child, code) = unsafe {
            let mut own = core::mem::zeroed();
            let information = if information.is_null() { &raw mut own } else { information };
            let wanted = if kind == libc::P_PID as c_int { id as c_int } else { ANY };
            match blocking(caller, wanted, options, || self::real(kind, id, information, options)) {
                0 => (0, (*information).si_pid(), (*information).si_code),
                failed => (failed, 0, 0),
            }
        };
        if child > 0 && matches!(code, libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED) {
            thread::enter(|thread| ends::waited_for(thread, child as u32, options & libc::WNOWAIT == 0));
        }
        noting_no_child(result)
    }
}
