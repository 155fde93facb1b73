//! The calls that wait for a lock on a file. Each tries first, so that a free file starts no watchdog.

use super::waiting;
use crate::base::kernel;
use crate::guest::caller::Caller;
use core::ffi::c_int;

unsafe extern "C" {
    fn pthread_testcancel();
}

pub fn flock(caller: Caller, file: c_int, operation: c_int, real: impl FnOnce() -> c_int) -> c_int {
    if operation & (libc::LOCK_NB | libc::LOCK_UN) != 0 {
        return real();
    }
    // SAFETY: touches no memory.
    match unsafe {
        kernel::call(libc::SYS_flock, [file, operation | libc::LOCK_NB].map(|it| it as usize))
    } {
        0 => 0,
        _ => waiting::wait_for_file(caller, file, real),
    }
}

pub fn fcntl(
    caller: Caller,
    (file, command, argument): (c_int, c_int, usize),
    real: impl FnOnce() -> c_int,
) -> c_int {
    let trying = match command {
        libc::F_SETLKW => libc::F_SETLK,
        libc::F_OFD_SETLKW => libc::F_OFD_SETLK,
        _ => return real(),
    };
    // SAFETY: the program's call is a point of cancellation too, and the kernel checks its argument.
    let result = unsafe {
        pthread_testcancel();
        kernel::call(libc::SYS_fcntl, [file as usize, trying as usize, argument])
    };
    if result == 0 { 0 } else { waiting::wait_for_file(caller, file, real) }
}

pub fn lockf(
    caller: Caller,
    (file, command, length): (c_int, c_int, i64),
    real: impl FnOnce() -> c_int,
) -> c_int {
    let (l_type, l_whence) = (libc::F_WRLCK as i16, libc::SEEK_CUR as i16);
    let lock = libc::flock { l_type, l_whence, l_start: 0, l_len: length, l_pid: 0 };
    match command {
        libc::F_LOCK => {
            fcntl(caller, (file, libc::F_SETLKW, (&raw const lock).expose_provenance()), real)
        }
        _ => real(),
    }
}
