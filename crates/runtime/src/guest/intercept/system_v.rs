//! System V's semaphores, queues and keys.

use super::{errno, intercept};
use crate::base::kernel;
use crate::guest::caller::Caller;
use crate::guest::memory;
use crate::guest::sync::system_v::{self, ANY_MESSAGE};
use crate::guest::sync::topics::key_of;
use crate::guest::sync::{self, Topic, names};
use core::ffi::{c_int, c_long};
use libc::sembuf;

fn shows_removal(result: isize) -> bool {
    result < 0 && matches!(*errno(), libc::EIDRM | libc::EINVAL)
}

fn noting_removed_set(set: c_int, result: c_int) -> c_int {
    if shows_removal(result as isize) {
        sync::acquire(Topic::SemaphoreSet(set).address());
    }
    result
}

fn noting_removed_queue(queue: c_int, result: isize) -> isize {
    if shows_removal(result) {
        system_v::received(queue, ANY_MESSAGE);
    }
    result
}

pub fn operate(set: c_int, list: usize, count: usize, real: impl FnOnce() -> c_int) -> c_int {
    let is_valid = (1..=u16::MAX.into()).contains(&count)
        && list.is_multiple_of(align_of::<sembuf>())
        && kernel::is_readable(list, count * size_of::<sembuf>());
    let operations = if is_valid {
        // SAFETY: just checked. A bad list is the program's error.
        unsafe { core::slice::from_raw_parts(list as *const sembuf, count) }
    } else {
        &[]
    };
    system_v::operating(set, operations);
    let result = real();
    system_v::operated(set, operations, result == 0);
    noting_removed_set(set, result)
}

pub fn control_set(
    set: c_int,
    index: c_int,
    command: c_int,
    real: impl FnOnce() -> c_int,
) -> c_int {
    system_v::controlling(set, index, command);
    let result = real();
    if result >= 0 {
        system_v::controlled(set, index, command);
    }
    noting_removed_set(set, result)
}

/// # Safety
/// `message` must be readable.
unsafe fn type_of(message: usize) -> i64 {
    // SAFETY: the caller's promise.
    unsafe { (message as *const i64).read_unaligned() }
}

pub fn send_message(queue: c_int, message: usize, real: impl FnOnce() -> isize) -> isize {
    if kernel::is_readable(message, size_of::<c_long>()) {
        // SAFETY: just checked.
        system_v::sending(queue, unsafe { type_of(message) });
    }
    noting_removed_queue(queue, real())
}

pub fn receive_message(caller: Caller, queue: c_int, message: usize, result: isize) -> isize {
    if let Ok(size) = usize::try_from(result) {
        // SAFETY: the kernel has just stored it.
        system_v::received(queue, unsafe { type_of(message) });
        memory::write(caller, message, size_of::<c_long>() + size);
    }
    noting_removed_queue(queue, result)
}

/// A key is a name. `call` is the system call that looks it up.
fn getting(call: c_long, key: c_int, flags: c_int, real: impl FnOnce() -> c_int) -> c_int {
    if key == libc::IPC_PRIVATE || !names::matter() {
        return real();
    }
    let name = key_of(call as u64, key as u32 as u64);
    // SAFETY: touches no memory, and without flags makes nothing.
    let is_new = || unsafe { kernel::call(call, [key as usize]) } < 0;
    if flags & libc::IPC_CREAT != 0 && is_new() {
        names::making(name);
    }
    let result = real();
    names::found(name);
    result
}

intercept! { |real, caller|
    fn semop(set: c_int, operations: usize, count: usize) -> c_int {
        operate(set, operations, count, real)
    }

    fn semtimedop(set: c_int, operations: usize, count: usize, limit: usize) -> c_int {
        operate(set, operations, count, real)
    }

    fn semctl(set: c_int, index: c_int, command: c_int, argument: usize) -> c_int {
        control_set(set, index, command, real)
    }

    fn msgsnd(queue: c_int, message: usize, size: usize, flags: c_int) -> c_int {
        send_message(queue, message, || real() as isize) as c_int
    }

    fn msgrcv(queue: c_int, message: usize, size: usize, kind: c_long, flags: c_int) -> isize {
        receive_message(caller, queue, message, real())
    }

    fn msgctl(queue: c_int, command: c_int, status: usize) -> c_int {
        if command == libc::IPC_RMID {
            system_v::sending(queue, ANY_MESSAGE);
        }
        let result = real();
        if result == 0 && command == libc::IPC_STAT {
            system_v::received(queue, ANY_MESSAGE);
        }
        noting_removed_queue(queue, result as isize) as c_int
    }

    fn semget(key: c_int, count: c_int, flags: c_int) -> c_int {
        getting(libc::SYS_semget, key, flags, real)
    }

    fn shmget(key: c_int, size: usize, flags: c_int) -> c_int {
        getting(libc::SYS_shmget, key, flags, real)
    }

    fn msgget(key: c_int, flags: c_int) -> c_int {
        getting(libc::SYS_msgget, key, flags, real)
    }
}
