//! The end of a process, and `vfork`.

use super::{errno, intercept};
use crate::base::kernel;
use crate::guest::caller::assembly_function;
use crate::guest::thread::{self, Local, local_symbol, registry};
use crate::guest::{report, sync};
use alloc::boxed::Box;
use core::ffi::c_int;
use core::mem::offset_of;

struct ExitHandler {
    function: extern "C" fn(usize),
    argument: usize,
}

/// A handler comes after its registration, in whichever thread that was.
extern "C" fn run_handler(handler: usize) {
    sync::acquire(handler);
    // SAFETY: `__cxa_atexit` made it, and the library runs it once.
    let ExitHandler { function, argument } = unsafe { (handler as *const ExitHandler).read() };
    thread::enter(|thread| {
        // A thread that has ended runs the handlers only if it was the last.
        if thread.exiting.is_some() {
            registry::lock().outlive_all(thread);
        }
        sync::forget_objects(thread, handler, size_of::<ExitHandler>());
        // SAFETY: as above.
        drop(unsafe { Box::from_raw(handler as *mut ExitHandler) });
    });
    function(argument);
}

/// Registered before any other handler, so it runs after them all.
pub fn install_exit_handler() {
    extern "C" fn last(_: usize) {
        if let Some(status) = report::finish() {
            // SAFETY: flushes all streams, as `exit` is about to.
            unsafe { libc::fflush(core::ptr::null_mut()) };
            kernel::exit(status);
        }
    }
    // SAFETY: registers a function of the right type.
    unsafe { __cxa_atexit::real(last, 0, 0) };
}

intercept! { |real, caller|
    fn __cxa_atexit(function: extern "C" fn(usize), argument: usize, module: usize) -> c_int {
        let handler = thread::enter(|_| Box::into_raw(Box::new(ExitHandler { function, argument })) as usize);
        let Some(handler) = handler else { return real() };
        sync::release(handler);
        // SAFETY: the program's call, with a function that calls the program's.
        unsafe { self::real(run_handler, handler, module) }
    }

    fn _exit | _Exit (status: c_int) {
        kernel::exit(report::finish().unwrap_or(status as u8));
    }
}

extern "C" fn vfork_failed(error: c_int) -> c_int {
    *errno() = -error;
    -1
}

// The child runs on this thread's memory until it execs, and leaves calls on the shadow stack. It
// also overwrites the real stack, so what the parent needs afterwards waits in registers.
assembly_function!(
    ".weak",
    "__unrace_export_vfork",
    [
        "pop rdi",
        ".cfi_adjust_cfa_offset -8",
        ".cfi_register rip, rdi",
        concat!("mov rsi, qword ptr fs:[", local_symbol!(), "@tpoff + {depth}]"),
        "mov eax, {number}",
        "syscall",
        "push rdi",
        ".cfi_adjust_cfa_offset 8",
        ".cfi_offset rip, -8",
        concat!("mov qword ptr fs:[", local_symbol!(), "@tpoff + {depth}], rsi"),
        "mov edi, eax",
        "test eax, eax",
        concat!("sete byte ptr fs:[", local_symbol!(), "@tpoff + {in_vfork}]"),
        "js {failed}",
        "ret",
    ],
    depth = const offset_of!(Local, call_depth),
    in_vfork = const offset_of!(Local, in_vfork),
    number = const libc::SYS_vfork,
    failed = sym vfork_failed
);
