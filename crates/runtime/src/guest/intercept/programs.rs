//! Starting another program, which comes after the call that starts it.

use super::intercept;
use super::real::real_function;
use super::streams::Stream;
use crate::guest::caller::{Caller, assembly_function};
use crate::guest::deadlocks::waiting;
use crate::guest::processes::{ends, starts};
use crate::guest::{report, thread};
use crate::sites::Deed;
use core::ffi::{c_int, c_void};

pub fn awaiting_shell(caller: Caller, real: impl FnOnce() -> c_int) -> c_int {
    let status = waiting::wait_for_child(caller, None, real);
    thread::enter(ends::waited_for_shell);
    status
}

intercept! { |real, caller|
    // Each takes at most three arguments.
    fn execve | execv | execvp | execvpe (path: usize, arguments: usize, environment: usize) -> c_int {
        starts::about_to_execute(caller, path);
        real()
    }

    fn fexecve(file: c_int, arguments: usize, environment: usize) -> c_int {
        starts::about_to_execute(caller, 0);
        real()
    }

    fn execveat(folder: c_int, path: usize, arguments: usize, environment: usize, flags: c_int) -> c_int {
        starts::about_to_execute(caller, path);
        real()
    }

    fn posix_spawn | posix_spawnp (child: *mut u32, path: usize, actions: usize, attributes: usize, arguments: usize, environment: usize) -> c_int {
        let mut result = 0;
        starts::spawning(caller, path, || {
            result = real();
            // SAFETY: the library has just stored the id, if it was asked to.
            (result == 0).then(|| unsafe { child.as_ref() }.copied())?
        });
        result
    }

    fn system(command: usize) -> c_int {
        report::note_launch(None, command);
        starts::starting_shell();
        awaiting_shell(caller, real)
    }

    fn popen(command: usize, mode: usize) -> Stream {
        report::note_launch(None, command);
        Stream::piping_to_shell(real)
    }
}

/// These take any number of arguments, so they go on to the library with the stack as it is.
macro_rules! with_list_of_arguments {
    ($($name:ident)*) => {$(
        #[allow(dead_code, reason = "`real` is jumped to")]
        mod $name {
            use super::*;

            real_function!($name());

            extern "C" fn prepare(path: usize, pc: usize) -> *mut c_void {
                starts::about_to_execute(Caller { pc, deed: &Deed::Call(stringify!($name)) }, path);
                REAL.get()
            }

            assembly_function!(
                ".weak",
                concat!("__unrace_export_", stringify!($name)),
                [
                    ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax",
                    r"push \register",
                    ".cfi_adjust_cfa_offset 8",
                    ".endr",
                    "mov rsi, qword ptr [rsp + 56]",
                    "call {prepare}",
                    "mov r11, rax",
                    ".irp register, rax, r9, r8, rcx, rdx, rsi, rdi",
                    r"pop \register",
                    ".cfi_adjust_cfa_offset -8",
                    ".endr",
                    "jmp r11",
                ],
                prepare = sym prepare
            );
        }
    )*};
}

with_list_of_arguments!(execl execle execlp);
