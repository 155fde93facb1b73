//! Waiting for a child, which puts the thread after all that the child did.

use super::{errno, intercept};
use crate::guest::caller::Caller;
use crate::guest::deadlocks::waiting;
use crate::guest::processes::ends;
use crate::guest::sync::signals::{self, Arrival};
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
pub fn wait_for_child(
    caller: Caller,
    (wanted, status, options): (c_int, *mut c_int, c_int),
    real: impl FnOnce(*mut c_int) -> c_int,
) -> c_int {
    let mut own = 0;
    let status = if status.is_null() { &raw mut own } else { status };
    let child = blocking(caller, wanted, options, || real(status));
    if child > 0 {
        // SAFETY: the kernel has just stored it.
        let (code, status) = match unsafe { *status } {
            status if libc::WIFSIGNALED(status) => (libc::CLD_KILLED, libc::WTERMSIG(status)),
            status if libc::WIFSTOPPED(status) => (libc::CLD_STOPPED, libc::WSTOPSIG(status)),
            status if libc::WIFCONTINUED(status) => (libc::CLD_CONTINUED, libc::SIGCONT),
            status => (libc::CLD_EXITED, libc::WEXITSTATUS(status)),
        };
        saw_change(Arrival { signal: libc::SIGCHLD, code, process: child as u32, status }, true);
    }
    noting_no_child(child)
}

/// As [`wait_for_child`], for `waitid`.
pub fn wait_for_information(
    caller: Caller,
    (kind, id): (c_int, c_int),
    (information, options): (*mut siginfo_t, c_int),
    real: impl FnOnce(*mut siginfo_t) -> c_int,
) -> c_int {
    let mut own = core::mem::MaybeUninit::zeroed();
    let information = if information.is_null() { own.as_mut_ptr() } else { information };
    let wanted = if kind == libc::P_PID as c_int { id } else { ANY };
    let result = blocking(caller, wanted, options, || real(information));
    // SAFETY: the kernel has just filled it in.
    let change = (result == 0).then(|| Arrival::of(unsafe { &*information }));
    if let Some(change) = change.filter(|change| change.process != 0) {
        saw_change(change, options & libc::WNOWAIT == 0);
    }
    noting_no_child(result)
}

fn saw_change(change: Arrival, is_reaped: bool) {
    thread::enter(|thread| {
        if signals::child_changed(thread, change) {
            ends::waited_for(thread, change.process, is_reaped);
        }
    });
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
        // SAFETY: the program's call, with room for the information.
        wait_for_information(caller, (kind, id as c_int), (information, options), |information| unsafe { self::real(kind, id, information, options) })
    }
}
