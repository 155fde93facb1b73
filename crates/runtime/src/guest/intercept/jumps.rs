//! Control that leaves functions without returning from them, which the shadow call stack must follow.

use super::intercept;
use crate::base::kernel;
use crate::guest::thread::{self, Thread, calls};
use crate::guest::{functions, unwind};
use core::ffi::c_int;

/// The stack pointer that glibc has saved, scrambled, in a `jmp_buf`.
fn target_of(buffer: *const usize) -> usize {
    const STACK_POINTER: usize = 6;
    let guard: usize;
    // SAFETY: the thread's pointer guard, and a buffer that the library is about to read too.
    unsafe {
        core::arch::asm!("mov {}, qword ptr fs:[0x30]", out(reg) guard, options(nostack, readonly));
        buffer.add(STACK_POINTER).read().rotate_right(17) ^ guard
    }
}

fn signal_stack() -> core::ops::Range<usize> {
    let mut stack = libc::stack_t { ss_sp: core::ptr::null_mut(), ss_flags: 0, ss_size: 0 };
    // SAFETY: only fills `stack` in.
    unsafe { kernel::call(libc::SYS_sigaltstack, [0, (&raw mut stack).expose_provenance()]) };
    stack.ss_sp.addr()..stack.ss_sp.addr() + stack.ss_size
}

/// `target` is the stack pointer after the jump.
pub fn jumping_to(target: usize) {
    // A handler's stack may lie above the thread's own, and then so does this frame.
    let above = if (&raw const target).addr() > target { signal_stack() } else { 0..0 };
    let is_left = |place: usize| place + size_of::<usize>() < target || above.contains(&place);
    calls::unwind_while(is_left);
    unwind::abandon(is_left);
    thread::leave_abruptly();
    functions::abandon_calls(is_left);
}

intercept! { |real, caller|
    fn longjmp | _longjmp | siglongjmp | __longjmp_chk (buffer: *const usize, value: c_int) {
        jumping_to(target_of(buffer));
        real();
    }

    // Coroutines count as the thread that runs them, each with its own stack of calls. Fibers that
    // are announced have theirs already, and have been switched to by now.
    fn swapcontext(old: usize, new: usize) -> c_int {
        let take = |thread: &mut Thread| (calls::take_frames(), core::mem::take(&mut thread.open_calls));
        let suspended = thread::enter(|thread| (!thread.uses_fibers).then(|| take(thread))).flatten();
        let result = real();
        if let Some((frames, open_calls)) = suspended {
            thread::enter(|thread| {
                calls::restore_frames(frames);
                thread.open_calls = open_calls;
            });
        }
        result
    }
}
