//! System calls that bypass their own functions: through `syscall`, or between the hooks of
//! `<sanitizer/linux_syscall_hooks.h>`.

use super::intercept;
use super::io::{Buffers, about_to_send, receive};
use crate::guest::caller::{assembly_function, entry_points};
use crate::guest::deadlocks::{waiting, watchdog};
use crate::guest::sync::descriptors;
use crate::guest::{fork, stream};
use core::ffi::{c_int, c_long};
use unrace_model::Target;

fn is_futex_wait(operation: c_int) -> bool {
    matches!(operation & libc::FUTEX_CMD_MASK, libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET)
}

intercept! { |real, caller|
    fn syscall(number: c_long, first: usize, second: usize, third: usize, fourth: usize, fifth: usize, sixth: usize) -> isize {
        let file = first as c_int;
        match number {
            libc::SYS_read => return receive(caller, file, Buffers::One(second, third), real()),
            libc::SYS_write => about_to_send(caller, file, Buffers::One(second, third)),
            libc::SYS_close => descriptors::closing(file),
            libc::SYS_futex if fourth == 0 && is_futex_wait(second as c_int) => {
                return waiting::wait_for(caller, Target::Futex(stream::address(first)), real);
            }
            libc::SYS_unshare | libc::SYS_setns => return watchdog::without(real),
            libc::SYS_fork => return fork::without_handlers(real),
            libc::SYS_clone if second == 0 && fork::is_made_by(first as c_int) => {
                return fork::without_handlers(real);
            }
            _ => {}
        }
        real()
    }
}

entry_points! { |caller|
    fn __sanitizer_syscall_post_impl_read(result: isize, file: c_int, buffer: usize, room: usize) {
        receive(caller, file, Buffers::One(buffer, room), result);
    }

    fn __sanitizer_syscall_pre_impl_write(file: c_int, buffer: usize, size: usize) {
        about_to_send(caller, file, Buffers::One(buffer, size));
    }

    fn __sanitizer_syscall_pre_impl_close(file: c_int) {
        descriptors::closing(file);
    }

    fn __sanitizer_syscall_pre_impl_fork() {
        fork::before();
    }

    fn __sanitizer_syscall_post_impl_fork(result: isize) {
        // SAFETY: the program has called the hook above, and has forked.
        unsafe { fork::after(result) };
    }
}

/// A futex only wakes: the atomic operations round it give the order.
macro_rules! without_effect {
    ($($name:literal)*) => {$(assembly_function!(".weak", concat!("__sanitizer_syscall_", $name), ["ret"]);)*};
}

without_effect! {
    "pre_impl_read" "post_impl_write" "post_impl_close" "pre_impl_futex" "post_impl_futex"
    "pre_impl_pipe" "post_impl_pipe" "pre_impl_pipe2" "post_impl_pipe2"
}
