//! Functions that call the program back, or run its constructors, under locks that we cannot see.

use super::intercept;
use super::real::real_function;
use crate::base::kernel;
use crate::guest::caller::assembly_function;
use crate::guest::sync::{self, Topic};
use crate::guest::thread::calls;
use crate::guest::{memory, modules};
use core::ffi::c_int;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The thread inside [`with_loader_lock`], by its id in the kernel.
static LOADING: AtomicU32 = AtomicU32::new(0);

/// The loader unlocks before we can release, so the next thread would not come after constructors
/// that have run. It therefore waits here too, though not for ever: the holder may be waiting for it.
fn with_loader_lock<R>(real: impl FnOnce() -> R) -> R {
    let own = kernel::thread_id();
    let is_nested = LOADING.load(Relaxed) == own;
    if !is_nested {
        take_turn(own);
    }
    sync::acquire(Topic::Loader.address());
    let result = real();
    modules::catch_up();
    sync::acquire(Topic::Loader.address());
    sync::release(Topic::Loader.address());
    if !is_nested && LOADING.compare_exchange(own, 0, Release, Relaxed).is_ok() {
        kernel::wake_all(&LOADING);
    }
    result
}

fn take_turn(own: u32) {
    let mut waits_left = 20;
    while let Err(holder) = LOADING.compare_exchange(0, own, Acquire, Relaxed) {
        // A holder may have been left behind by `fork`.
        if waits_left == 0 || !kernel::thread_exists(holder) {
            return LOADING.store(own, Relaxed);
        }
        kernel::wait(&LOADING, holder, 100_000_000);
        waits_left -= u32::from(LOADING.load(Relaxed) == holder);
    }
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

pub mod dlopen {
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
