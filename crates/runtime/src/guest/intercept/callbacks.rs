//! Functions that call the program back, or run its constructors, under locks that we cannot see.

use super::intercept;
use super::real::real_function;
use crate::guest::caller::assembly_function;
use crate::guest::sync::{self, Topic};
use crate::guest::thread::calls;
use crate::guest::{memory, modules};
use core::ffi::c_int;

fn with_loader_lock<R>(real: impl FnOnce() -> R) -> R {
    sync::release(Topic::Loader.address());
    sync::acquire(Topic::Loader.address());
    let result = real();
    modules::catch_up();
    sync::release(Topic::Loader.address());
    sync::acquire(Topic::Loader.address());
    result
}

intercept! { |real, caller|
    fn qsort(items: usize, count: usize, size: usize, compare: usize) {
        memory::write(caller, items, if count > 1 { count * size } else { 0 });
        calls::with_frame(caller.pc, real);
    }

    fn qsort_r(items: usize, count: usize, size: usize, compare: usize, context: usize) {
        memory::write(caller, items, if count > 1 { count * size } else { 0 });
        calls::with_frame(caller.pc, real);
    }

    fn dlclose(library: usize) -> c_int {
        with_loader_lock(real)
    }
}

mod dlopen {
    super::real_function!(dlopen(path: usize, flags: super::c_int) -> usize);
}

/// `dlopen` searches the paths of the module that calls it. We are part of the executable, so only
/// its calls can be wrapped; a library's go straight on, with their own return address.
extern "C" fn choose_dlopen(caller: usize) -> usize {
    extern "C" fn wrapped(path: usize, flags: c_int) -> usize {
        // SAFETY: the program's call.
        with_loader_lock(|| unsafe { dlopen::real(path, flags) })
    }
    if modules::is_in_executable(caller) {
        wrapped as *const () as usize
    } else {
        dlopen::REAL.get().addr()
    }
}

assembly_function!(
    ".weak",
    "__unrace_export_dlopen",
    [
        "push rdi; push rsi; push rax",
        ".cfi_adjust_cfa_offset 24",
        "mov rdi, qword ptr [rsp + 24]",
        "call {}",
        "pop rsi; pop rsi; pop rdi",
        ".cfi_adjust_cfa_offset -24",
        "jmp rax",
    ],
    sym choose_dlopen
);
