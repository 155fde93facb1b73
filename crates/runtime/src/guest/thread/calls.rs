//! The shadow call stack.
//!
//! Each frame carries a key for the whole stack up to it: the sum of a hash of each call. A sum
//! forgets order, and without recursion the calls imply their order. With recursion, stacks that
//! make the same calls equally often share a key, and the first one seen stands for all. That keeps
//! a walk over a tree from making a new stack for every node.

use super::local::{Local, local, local_symbol};
use crate::base::id_table::scramble;
use crate::base::{kernel, layout};
use crate::guest::caller::assembly_function;
use crate::guest::{modules, unwind};
use crate::sites::{self, Node, SiteId};
use alloc::vec::Vec;
use core::mem::offset_of;
use unrace_model::abi::CALL_FRAME_SIZE;

const CAPACITY: usize = 64 << 20;
/// Leaves room for a frame above the innermost one.
const DEPTH_LIMIT: usize = CAPACITY - 2 * CALL_FRAME_SIZE;
/// No function is longer, and no frame larger, as far as guessing at a call goes.
const NEARBY: usize = 1 << 20;
const ROOT_KEY: u64 = 0x243f_6a88_85a3_08d3;
const CALLEE_FACTOR: u64 = 0x5bd1_e995;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Frame {
    key: u64,
    /// Where the function returns to.
    pub caller: usize,
    /// Where the function called `__tsan_func_entry` from; zero in a frame for an interceptor.
    pub entry: usize,
    /// Where the function's own calls put their return address.
    pub call_slot: usize,
    pub frame_pointer: usize,
}

const _: () = assert!(size_of::<Frame>() == CALL_FRAME_SIZE);

pub struct CallStack {
    frames: usize,
    /// While the stack's fiber is not running.
    saved_depth: usize,
}

impl CallStack {
    pub fn new() -> Self {
        let frames = kernel::reserve(0, CAPACITY + kernel::PAGE).expect("out of address space");
        let root = Frame { key: ROOT_KEY, caller: 0, entry: 0, call_slot: 0, frame_pointer: 0 };
        // SAFETY: the start of the new mapping.
        unsafe { core::ptr::with_exposed_provenance_mut::<Frame>(frames).write(root) };
        Self { frames, saved_depth: 0 }
    }

    pub fn resume(&self, local: &Local) {
        local.frames.set(core::ptr::with_exposed_provenance_mut(self.frames));
        local.call_depth.set(self.saved_depth);
        local.call_depth_limit.set(DEPTH_LIMIT);
    }

    pub fn suspend(&mut self, local: &Local) {
        self.saved_depth = local.call_depth.get();
    }
}

impl Drop for CallStack {
    fn drop(&mut self) {
        // SAFETY: its thread has ended.
        unsafe { kernel::unmap(self.frames, CAPACITY + kernel::PAGE) };
    }
}

assembly_function!(
    ".globl",
    "__tsan_func_entry",
    [
        concat!("mov r8, qword ptr fs:[", local_symbol!(), "@tpoff + {depth}]"),
        concat!("cmp r8, qword ptr fs:[", local_symbol!(), "@tpoff + {limit}]"),
        "mov rsi, qword ptr [rsp]",
        "jae 2f",
        concat!("mov rcx, qword ptr fs:[", local_symbol!(), "@tpoff + {frames}]"),
        "imul rax, rsi, {factor}",
        "add rax, rdi",
        "mul rax",
        "xor rdx, rax",
        "add rdx, qword ptr [rcx + r8]",
        "add r8, {size}",
        "mov qword ptr [rcx + r8], rdx",
        "mov qword ptr [rcx + r8 + 8], rdi",
        "mov qword ptr [rcx + r8 + 16], rsi",
        "mov qword ptr [rcx + r8 + 24], rsp",
        "mov qword ptr [rcx + r8 + 32], rbp",
        concat!("mov qword ptr fs:[", local_symbol!(), "@tpoff + {depth}], r8"),
        "ret",
        "2:",
        "mov rdx, rsp",
        "mov rcx, rbp",
        "jmp {push}",
    ],
    depth = const offset_of!(Local, call_depth),
    limit = const offset_of!(Local, call_depth_limit),
    frames = const offset_of!(Local, frames),
    factor = const CALLEE_FACTOR,
    size = const CALL_FRAME_SIZE,
    push = sym push
);

#[unsafe(no_mangle)]
extern "C" fn __tsan_func_exit() {
    local().call_depth.set(local().call_depth.get().wrapping_sub(CALL_FRAME_SIZE));
}

/// `__tsan_func_entry` for every case: also a new thread, and a stack that has run over either end.
pub extern "C" fn push(caller: usize, entry: usize, call_slot: usize, frame_pointer: usize) {
    let local = local();
    if local.frames.get().is_null() {
        // The resolver of an indirect function runs before start-up, and its checks read the shadow.
        layout::reserve();
        super::enter(|_| ());
    }
    // Coroutines that switch stacks unannounced can return from more calls than they made here.
    let depth = (local.call_depth.get() as isize).max(0) as usize;
    if depth < local.call_depth_limit.get() {
        // SAFETY: both frames are within the limit.
        unsafe {
            let outer = local.frames.get().byte_add(depth);
            let key = (*outer).key.wrapping_add(hash_of_call(caller, entry));
            outer.add(1).write_volatile(Frame { key, caller, entry, call_slot, frame_pointer });
        }
    }
    local.call_depth.set(depth + CALL_FRAME_SIZE);
}

/// Must be no polynomial: functions of one size lie evenly spaced, and sums of those would collide.
fn hash_of_call(caller: usize, entry: usize) -> u64 {
    let call = (entry as u64).wrapping_mul(CALLEE_FACTOR).wrapping_add(caller as u64);
    let square = u128::from(call) * u128::from(call);
    (square >> 64) as u64 ^ square as u64
}

/// Runs `body` with the call of an interceptor on the stack, for functions that call back.
pub fn with_frame<R>(caller: usize, body: impl FnOnce() -> R) -> R {
    let depth = local().call_depth.get();
    push(caller, 0, (&raw const depth).addr(), 0);
    unwind::finally(body, || local().call_depth.set(depth))
}

/// Puts a call of the runtime by `caller` on top of the stack as it was at `depth`.
pub fn push_at(depth: usize, caller: usize, call_slot: usize) {
    local().call_depth.set(depth);
    push(caller, 0, call_slot, 0);
}

/// Runs a signal handler, which may have interrupted a push that is half done.
pub fn with_next_frame_saved(handler: impl FnOnce()) {
    let local = local();
    let depth = local.call_depth.get();
    if depth >= local.call_depth_limit.get() {
        return handler();
    }
    // SAFETY: there is room for a frame above the limit.
    unsafe {
        let next = local.frames.get().byte_add(depth).add(1);
        let saved = next.read_volatile();
        handler();
        next.write_volatile(saved);
    }
}

/// The key of the current stack.
#[inline(always)]
pub fn context() -> u64 {
    let local = local();
    // SAFETY: only called for a thread with a stack. A depth past either end reads a wrong key
    // from inside the mapping, and `intern` then records no frames.
    unsafe { local.frames.get().byte_add(local.call_depth.get() % CAPACITY).cast::<u64>().read() }
}

/// The frames of a thread, the root first. Nothing if its stack has run over either end.
pub fn frames_of(local: &Local) -> Option<&[Frame]> {
    let depth = local.call_depth.get();
    // SAFETY: frames up to the depth have been written.
    (depth < local.call_depth_limit.get()).then(|| unsafe {
        core::slice::from_raw_parts(local.frames.get(), depth / CALL_FRAME_SIZE + 1)
    })
}

/// Where the innermost watched function is now, when it has called into unwatched code.
pub fn innermost_call() -> Option<usize> {
    let frame = frames_of(local())?.last()?;
    let here = (&raw const frame).addr();
    last_call_of(frame, here..here.saturating_add(NEARBY))
}

/// `stack` is the part of the real stack that can be read.
fn last_call_of(frame: &Frame, stack: core::ops::Range<usize>) -> Option<usize> {
    let is_live = frame.entry != 0 && stack.contains(&frame.call_slot);
    // SAFETY: a place on that stack.
    let pc = is_live.then(|| unsafe { (frame.call_slot as *const usize).read_volatile() })?;
    // A function that pushes arguments or calls `alloca` has something else there.
    (pc.abs_diff(frame.entry) < NEARBY && pc != frame.entry && modules::is_watched(pc))
        .then_some(pc)
}

/// The return addresses of another thread, innermost first. It runs on meanwhile, so the innermost
/// is only near where it is.
pub fn glimpse(local: &Local, stack: &core::ops::Range<usize>) -> Vec<usize> {
    let frames = frames_of(local).map_or(Vec::new(), |frames| frames[1..].to_vec());
    let innermost =
        frames.last().map(|frame| last_call_of(frame, stack.clone()).unwrap_or(frame.entry));
    let callers = frames.iter().rev().map(|frame| frame.caller);
    innermost.into_iter().chain(callers).filter(|&pc| pc != 0).collect()
}

/// The current stack as a site, with `via` on top. Nothing once the budget for sites is spent.
pub fn intern(via: Option<usize>) -> Option<SiteId> {
    let Some(frames) = frames_of(local()) else { return Some(SiteId::TRUNCATED) };
    let known = (1..frames.len()).rev().find_map(|at| Some((at, sites::find(frames[at].key)?)));
    let (last_known, outer) = known.unwrap_or((0, SiteId::NONE));
    let via = via.map(|pc| (context().wrapping_add(scramble(pc as u64)), pc));
    let mut new = frames[last_known + 1..].iter().map(|frame| (frame.key, frame.caller)).chain(via);
    new.try_fold(outer, |outer, (key, pc)| {
        sites::intern(key, sites::BUDGET, Node::Frame { outer, pc })
    })
}

/// Drops the frames that a jump or an exception has left, given their place on the real stack.
pub fn unwind_while(is_left: impl Fn(usize) -> bool) {
    if let Some(frames) = frames_of(local()) {
        let left = frames[1..].iter().rev().take_while(|frame| is_left(frame.call_slot)).count();
        local().call_depth.set((frames.len() - 1 - left) * CALL_FRAME_SIZE);
    }
}

/// Takes all frames off the stack, for a coroutine that is about to be suspended.
pub fn take_frames() -> Vec<Frame> {
    let frames = frames_of(local()).map_or(Vec::new(), |frames| frames[1..].to_vec());
    local().call_depth.set(0);
    frames
}

pub fn restore_frames(frames: Vec<Frame>) {
    local().call_depth.set(0);
    for frame in frames {
        push(frame.caller, frame.entry, frame.call_slot, frame.frame_pointer);
    }
}
