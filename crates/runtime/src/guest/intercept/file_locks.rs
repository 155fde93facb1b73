//! `flock`, `lockf` and `fcntl`.

use super::{intercept, on_success};
use crate::base::kernel;
use crate::guest::caller::Caller;
use crate::guest::deadlocks::file_waits;
use crate::guest::sync::descriptions;
use crate::guest::sync::file_locks::{Bytes, Locker, Style};
use core::ffi::c_int;
use unrace_model::LockMode::{self, Exclusive, Shared};

fn set(
    request: Option<(Locker, Bytes)>,
    mode: Option<LockMode>,
    real: impl FnOnce() -> c_int,
) -> c_int {
    let Some((locker, bytes)) = request else { return real() };
    let mut result = 0;
    locker.set(bytes, mode, || {
        result = real();
        result == 0
    });
    result
}

pub fn lock_whole_file(
    caller: Caller,
    file: c_int,
    operation: c_int,
    real: impl FnOnce() -> c_int,
) -> c_int {
    let mode = match operation & !libc::LOCK_NB {
        libc::LOCK_SH => Some(Shared),
        libc::LOCK_EX => Some(Exclusive),
        libc::LOCK_UN => None,
        _ => return real(),
    };
    let real = || file_waits::flock(caller, file, operation, real);
    set(Locker::new(file, Style::WholeFile).map(|locker| (locker, Bytes::ALL)), mode, real)
}

fn position_of(file: c_int) -> i64 {
    // SAFETY: touches no memory, and moves nothing.
    unsafe { kernel::call(libc::SYS_lseek, [file as usize, 0, libc::SEEK_CUR as usize]) }.max(0)
        as i64
}

/// Nothing if the kernel will refuse the range.
fn locate(
    file: c_int,
    style: Style,
    whence: c_int,
    start: i64,
    length: i64,
) -> Option<(Locker, Bytes)> {
    let locker = Locker::new(file, style)?;
    let start = start.checked_add(match whence {
        libc::SEEK_SET => 0,
        libc::SEEK_CUR => position_of(file),
        libc::SEEK_END => locker.size,
        _ => return None,
    })?;
    let (first, last) = match length {
        0 => (start, i64::MAX),
        1.. => (start, start.checked_add(length - 1)?),
        _ => (start.checked_add(length)?, start.checked_sub(1)?),
    };
    Some((locker, Bytes { first: first.try_into().ok()?, last: last as u64 }))
}

pub fn control(
    file: c_int,
    command: c_int,
    argument: usize,
    real: impl FnOnce() -> c_int,
) -> c_int {
    let style = match command {
        libc::F_SETLK | libc::F_SETLKW | libc::F_GETLK => Style::Classic,
        libc::F_OFD_SETLK | libc::F_OFD_SETLKW | libc::F_OFD_GETLK => Style::OpenFile,
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => {
            let copy = real();
            descriptions::copied(file, copy);
            return copy;
        }
        _ => return real(),
    };
    if !kernel::is_readable(argument, size_of::<libc::flock>()) {
        return real();
    }
    // SAFETY: just checked.
    let read = || unsafe { (argument as *const libc::flock).read_unaligned() };
    let lock = read();
    let mode = match lock.l_type.into() {
        libc::F_RDLCK => Some(Shared),
        libc::F_WRLCK => Some(Exclusive),
        libc::F_UNLCK => None,
        _ => return real(),
    };
    let request = locate(file, style, lock.l_whence.into(), lock.l_start, lock.l_len);
    if !matches!(command, libc::F_GETLK | libc::F_OFD_GETLK) {
        return set(request, mode, real);
    }
    on_success(real(), || {
        if let (Some((locker, bytes)), Some(mode), libc::F_UNLCK) =
            (request, mode, read().l_type.into())
        {
            locker.found_free(bytes, mode);
        }
    })
}

intercept! { |real, caller|
    fn flock(file: c_int, operation: c_int) -> c_int {
        lock_whole_file(caller, file, operation, real)
    }

    fn fcntl | fcntl64 (file: c_int, command: c_int, argument: usize) -> c_int {
        control(file, command, argument, || file_waits::fcntl(caller, (file, command, argument), real))
    }

    fn lockf | lockf64 (file: c_int, command: c_int, length: i64) -> c_int {
        let request = locate(file, Style::Classic, libc::SEEK_CUR, 0, length);
        match command {
            libc::F_LOCK | libc::F_TLOCK => set(request, Some(Exclusive), || file_waits::lockf(caller, (file, command, length), real)),
            libc::F_ULOCK => set(request, None, real),
            // The library tests for a shared lock.
            _ => on_success(real(), || request.into_iter().for_each(|(it, bytes)| it.found_free(bytes, Shared))),
        }
    }
}
