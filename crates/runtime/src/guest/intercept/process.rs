//! The end of a process, the ways to start one that run no `atfork` handlers, and changes of its
//! rights.

use super::{errno, intercept, on_success};
use crate::base::kernel;
use crate::guest::caller::assembly_function;
use crate::guest::deadlocks::watchdog;
use crate::guest::thread::{self, Local, local_symbol, registry};
use crate::guest::{fork, report, sync};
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

fn register(function: extern "C" fn(usize), argument: usize, module: usize) -> c_int {
    let handler = thread::enter(|_| Box::into_raw(Box::new(ExitHandler { function, argument })));
    let (function, argument) = handler.map_or((function, argument), |handler| {
        sync::release(handler.addr());
        (run_handler, handler as usize)
    });
    // SAFETY: the program's call, perhaps with a function that calls the program's.
    unsafe { __cxa_atexit::real(function, argument, module) }
}

/// Registered before any other handlers, so they run after them all.
pub fn install_exit_handler() {
    unsafe extern "C" {
        fn __cxa_at_quick_exit(function: extern "C" fn(), module: usize) -> c_int;
        fn fcloseall() -> c_int;
    }
    extern "C" fn last(_: usize) {
        super::streams::flushing_all();
        if let Some(status) = report::finish() {
            // SAFETY: what `exit` is about to do. Unlike `fflush`, it waits for no blocked reader.
            unsafe { fcloseall() };
            kernel::exit(status);
        }
    }
    extern "C" fn last_of_quick_exit() {
        if let Some(status) = report::finish() {
            kernel::exit(status);
        }
    }
    // SAFETY: registers functions of the right types.
    unsafe {
        __cxa_atexit::real(last, 0, 0);
        __cxa_at_quick_exit(last_of_quick_exit, 0);
    }
}

type Child = extern "C" fn(usize) -> c_int;

extern "C" fn start_child(call: usize) -> c_int {
    // SAFETY: this is the child, which has a copy of the frame of `clone` below.
    let (function, argument) = unsafe {
        fork::after(0);
        (call as *const (Child, usize)).read()
    };
    function(argument)
}

intercept! { |real, caller|
    fn __cxa_atexit(function: extern "C" fn(usize), argument: usize, module: usize) -> c_int {
        register(function, argument, module)
    }

    fn on_exit(function: extern "C" fn(c_int, usize), argument: usize) -> c_int {
        extern "C" fn nothing(_: usize) {}
        // Handlers run in reverse, so this one brings the order just before the program's.
        on_success(real(), || _ = register(nothing, 0, 0))
    }

    fn _Fork() -> c_int {
        fork::without_handlers(|| real() as isize) as c_int
    }

    fn clone(function: Option<Child>, stack: usize, flags: c_int, argument: usize, parent_id: usize, tls: usize, child_id: usize) -> c_int {
        let Some(function) = function.filter(|_| fork::is_made_by(flags)) else { return real() };
        let call = &(function, argument) as *const (Child, usize) as usize;
        // SAFETY: the program's call, with a function that calls the program's.
        let real = || unsafe { self::real(Some(start_child), stack, flags, call, parent_id, tls, child_id) };
        fork::without_handlers(|| real() as isize) as c_int
    }

    // Each takes at most three integers.
    fn unshare | setns | setuid | setgid | setreuid | setregid | setresuid | setresgid (first: c_int, second: c_int, third: c_int) -> c_int {
        watchdog::without(real)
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
