//! Stands between a patched function and its callers, and tells of each call and how it ends.
//!
//! It changes no register, because gcc lets a caller rely on those that it knows a function to leave
//! alone. It calls the function with a copy of the stack arguments, from a frame that unwinders can
//! pass through.

use super::Hook;
use crate::base::kernel::{self, PAGE};
use crate::guest::caller::{Caller, assembly_function};
use crate::guest::stream;
use crate::guest::thread::{self, Thread, calls, local};
use crate::guest::unwind::{CLEANUP_PHASE, CONTINUE_UNWIND};
use crate::sites::Deed;
use core::ffi::c_int;
use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use unrace_model::{FunctionId, Home, Operation, Passed, TOLD_ARGUMENTS};

/// The x87, SSE, AVX and AVX-512 registers, and the room that `xsave` takes for them.
const VECTOR_COMPONENTS: u32 = 0b1110_0111;
const VECTORS_SIZE: usize = 2688;
const RAX: usize = 6;
/// From [`enter`], for a call that nobody is told of.
const STEP_ASIDE: isize = -1;

/// The address of a thread's innermost [`Frame`], or zero.
#[derive(Clone, Copy, Default)]
pub struct OpenCalls(usize);

/// The trampoline's, up to the stack arguments.
#[repr(C)]
struct Frame {
    /// Those of the arguments in their order, then `rax`, `r10` and `r11`.
    registers: [u64; 9],
    outer: OpenCalls,
    call_depth: usize,
    /// Where the function goes on.
    body: usize,
    frame_pointer: usize,
    hook: *const Hook,
    return_address: usize,
}

/// The start of what `xsave` writes.
#[repr(C)]
struct Vectors {
    x87: [u64; 20],
    xmm: [[u64; 2]; 8],
}

impl Frame {
    fn hook(&self) -> &'static Hook {
        // SAFETY: the stub has pushed it, and hooks are never freed.
        unsafe { &*self.hook }
    }

    fn address(&self) -> usize {
        (&raw const *self).expose_provenance()
    }

    /// The arguments of a thread's first function may lie close to the end of its stack.
    fn stack_bytes(&self) -> usize {
        let start = self.address() + size_of::<Self>();
        let end = start + self.hook().entry.signature.stack_bytes as usize;
        let mut pages = (start.next_multiple_of(PAGE)..end).step_by(PAGE);
        pages.find(|&page| !kernel::is_readable(page, 1)).unwrap_or(end) - start
    }

    /// Leaves the function's caller on the shadow stack, where the function's own frame will name us.
    fn tell(&self, thread: &mut Thread, operation: impl Fn(FunctionId) -> Operation) {
        calls::push_at(self.call_depth, self.return_address, self.address());
        for &function in &self.hook().entry.names {
            let caller = Caller { pc: self.body, deed: &Deed::Range };
            stream::emit(thread, caller, || operation(function));
        }
    }

    fn close(&self, thread: &mut Thread, result: Option<u64>) {
        self.tell(thread, |function| Operation::Return { function, result });
        local().call_depth.set(self.call_depth);
        thread.open_calls = self.outer;
    }
}

/// Returns how many bytes of stack arguments to copy.
extern "C" fn enter(frame: &mut Frame, vectors: &Vectors) -> isize {
    frame.body = frame.hook().body();
    let told = thread::enter(|thread| {
        frame.call_depth = local().call_depth.get();
        frame.outer = core::mem::replace(&mut thread.open_calls, OpenCalls(frame.address()));
        let (stack, stack_bytes) = (frame.address() + size_of::<Frame>(), frame.stack_bytes());
        let word = |passed: &Passed| match passed.home {
            Home::Integer(index) => frame.registers[usize::from(index)],
            Home::Vector(index) => vectors.xmm[usize::from(index)][0],
            Home::Stack(offset) if offset as usize + 8 > stack_bytes => 0,
            // SAFETY: the bytes can be read.
            Home::Stack(offset) => unsafe { ((stack + offset as usize) as *const u64).read() },
        };
        let mut arguments = [0; TOLD_ARGUMENTS];
        for (argument, passed) in arguments.iter_mut().zip(&frame.hook().entry.signature.arguments)
        {
            *argument = passed.value_of(word(passed));
        }
        frame.tell(thread, |function| Operation::Call { function, arguments });
        stack_bytes as isize
    });
    told.unwrap_or(STEP_ASIDE)
}

extern "C" fn leave(frame: &mut Frame, vectors: &Vectors) {
    let result = frame.hook().entry.signature.result.map_or(0, |passed| match passed.home {
        Home::Vector(_) => passed.value_of(vectors.xmm[0][0]),
        _ => passed.value_of(frame.registers[RAX]),
    });
    thread::enter(|thread| frame.close(thread, Some(result)));
}

/// Ends the innermost call without a result, if its frame `is_left`.
fn close_innermost(thread: &mut Thread, is_left: impl Fn(usize) -> bool) -> Option<()> {
    // SAFETY: a frame is closed before it ends.
    let frame = unsafe { (thread.open_calls.0 as *const Frame).as_ref()? };
    is_left(frame.address()).then(|| frame.close(thread, None))
}

extern "C" fn personality(_version: c_int, actions: c_int) -> c_int {
    if actions & CLEANUP_PHASE != 0 {
        thread::enter(|thread| close_innermost(thread, |_| true));
    }
    CONTINUE_UNWIND
}

/// Ends the calls that a jump is about to leave.
pub fn abandon_calls(is_left: impl Fn(usize) -> bool) {
    if stream::is_on() {
        let depth = local().call_depth.get();
        thread::enter(|thread| while close_innermost(thread, &is_left).is_some() {});
        local().call_depth.set(depth);
    }
}

unsafe extern "C" {
    pub fn __unrace_trampoline();
}

macro_rules! each_register {
    (save) => { each_register!(@list save) };
    (restore) => { each_register!(@list restore) };
    (@list $way:ident) => {
        each_register!(@$way 0 rdi, 8 rsi, 16 rdx, 24 rcx, 32 r8, 40 r9, 48 rax, 56 r10, 64 r11)
    };
    (@save $($offset:literal $name:ident),*) => {
        concat!($("mov [rbp - {size} + ", $offset, "], ", stringify!($name), "\n"),*)
    };
    (@restore $($offset:literal $name:ident),*) => {
        concat!($("mov ", stringify!($name), ", [rbp - {size} + ", $offset, "]\n"),*)
    };
}

assembly_function!(
    ".local",
    "__unrace_trampoline",
    [
        ".cfi_personality 0x1b, {personality}",
        ".cfi_def_cfa_offset 16",
        "endbr64",
        "push rbp",
        ".cfi_def_cfa_offset 24",
        ".cfi_offset rbp, -24",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "sub rsp, {size}",
        each_register!(save),
        "lea rdi, [rbp - {size}]",
        "lea r11, [rip + {enter}]",
        "call __unrace_keeping_vectors",
        "test rax, rax",
        "js 2f",
        // The copy is aligned as the original is.
        "mov rcx, rax",
        "lea rsi, [rbp + 24]",
        "sub rsp, rcx",
        "mov rax, rsp",
        "sub rax, rsi",
        "and eax, 63",
        "sub rsp, rax",
        "mov rdi, rsp",
        "rep movsb",
        each_register!(restore),
        "call [rbp - 8]",
        each_register!(save),
        "lea rdi, [rbp - {size}]",
        "lea r11, [rip + {leave}]",
        "call __unrace_keeping_vectors",
        each_register!(restore),
        ".cfi_remember_state",
        "leave",
        ".cfi_def_cfa rsp, 16",
        ".cfi_restore rbp",
        "add rsp, 8",
        ".cfi_def_cfa_offset 8",
        "ret",
        ".cfi_restore_state",
        "2:",
        "mov rax, [rbp - 8]",
        "mov [rbp + 8], rax",
        each_register!(restore),
        "leave",
        ".cfi_def_cfa rsp, 16",
        ".cfi_restore rbp",
        "ret",
    ],
    size = const offset_of!(Frame, frame_pointer),
    enter = sym enter,
    leave = sym leave,
    personality = sym personality
);

const _: () = assert!(offset_of!(Frame, frame_pointer) - offset_of!(Frame, body) == 8);

/// Set before the first function is patched.
static HAS_XSAVE: AtomicBool = AtomicBool::new(false);

pub fn examine_processor() {
    const ENABLED_BY_THE_SYSTEM: u32 = 1 << 27;
    #[allow(unused_unsafe)]
    // SAFETY: every x86-64 processor answers this.
    let features = unsafe { core::arch::x86_64::__cpuid(1) }.ecx;
    HAS_XSAVE.store(features & ENABLED_BY_THE_SYSTEM != 0, Relaxed);
}

// Calls `r11` with `rdi` and the saved vectors. They take room only meanwhile, so that deep recursion
// through a patched function still fits its stack.
assembly_function!(
    ".local",
    "__unrace_keeping_vectors",
    [
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "sub rsp, {size}",
        "and rsp, -64",
        "mov rsi, rsp",
        "cmp byte ptr [rip + {has_xsave}], 0",
        "je 2f",
        // `xrstor` wants zeros in the rest of the header.
        "xor edx, edx",
        ".irp offset, 512, 520, 528, 536, 544, 552, 560, 568",
        "mov [rsp + \\offset], rdx",
        ".endr",
        "mov eax, {components}",
        "xsave64 [rsp]",
        "call r11",
        "mov rcx, rax",
        "mov eax, {components}",
        "xor edx, edx",
        "xrstor64 [rsp]",
        "mov rax, rcx",
        "jmp 3f",
        "2:",
        "fxsave64 [rsp]",
        "call r11",
        "fxrstor64 [rsp]",
        "3:",
        "leave",
        ".cfi_def_cfa rsp, 8",
        ".cfi_restore rbp",
        "ret",
    ],
    size = const VECTORS_SIZE,
    components = const VECTOR_COMPONENTS,
    has_xsave = sym HAS_XSAVE
);
