//! Lets an interceptor act when an exception or a cancellation unwinds through it. The runtime is
//! built without unwinding, so it has no destructors that would run there.

use super::caller::assembly_function;
use super::thread::local;
use core::ffi::c_int;

pub const CLEANUP_PHASE: c_int = 2;
pub const CONTINUE_UNWIND: c_int = 8;

pub struct Cleanup {
    outer: *const Cleanup,
    action: *const dyn Fn(),
}

/// Runs `body`, then `action`, however `body` is left other than by `longjmp`.
pub fn finally<R>(body: impl FnOnce() -> R, action: impl Fn()) -> R {
    let (mut body, mut result) = (Some(body), None);
    let mut run = || result = body.take().map(|body| body());
    let erased: *const (dyn Fn() + '_) = &action;
    // SAFETY: only extends a lifetime; the cleanup is unlinked before this frame ends.
    let erased = unsafe { core::mem::transmute::<*const (dyn Fn() + '_), *const dyn Fn()>(erased) };
    let cleanup = Cleanup { outer: local().cleanups.get(), action: erased };
    local().cleanups.set(&raw const cleanup);
    let mut run: &mut dyn FnMut() = &mut run;
    // SAFETY: the stub only calls `call_body` with its argument.
    unsafe { __unrace_call_with_cleanup((&raw mut run).cast()) };
    local().cleanups.set(cleanup.outer);
    action();
    result.expect("the body has returned")
}

/// Drops the cleanups of frames that a jump leaves behind.
pub fn abandon(is_left: impl Fn(usize) -> bool) {
    let mut cleanup = local().cleanups.get();
    while !cleanup.is_null() && is_left(cleanup.addr()) {
        // SAFETY: the jump has not happened yet, so the frame is still there.
        cleanup = unsafe { (*cleanup).outer };
    }
    local().cleanups.set(cleanup);
}

extern "C" fn call_body(body: &mut &mut dyn FnMut()) {
    body();
}

extern "C" fn personality(_version: c_int, actions: c_int) -> c_int {
    // SAFETY: the innermost cleanup belongs to the frame that is being unwound.
    unsafe {
        if actions & CLEANUP_PHASE != 0
            && let Some(cleanup) = local().cleanups.get().as_ref()
        {
            local().cleanups.set(cleanup.outer);
            (*cleanup.action)();
        }
    }
    CONTINUE_UNWIND
}

unsafe extern "C" {
    fn __unrace_call_with_cleanup(body: *mut u8);
}

assembly_function!(
    ".local",
    "__unrace_call_with_cleanup",
    [
        ".cfi_personality 0x1b, {personality}",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call {call_body}",
        "pop rax",
        ".cfi_adjust_cfa_offset -8",
        "ret",
    ],
    personality = sym personality,
    call_body = sym call_body
);

// Rust's precompiled `alloc` names these, though nothing ever unwinds through it.
assembly_function!(".globl", "__unrace_own_rust_eh_personality", ["ud2"]);
assembly_function!(".globl", "__unrace_own__Unwind_Resume", ["ud2"]);
