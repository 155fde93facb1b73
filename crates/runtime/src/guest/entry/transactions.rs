//! gcc's transactional memory. `unrace cc -fgnu-tm` puts these calls round those of libitm.
//!
//! Transactions behave as if each held one lock for the whole process. libitm overlaps them and rolls
//! back those that conflict, and their accesses would look like races. So where accesses are judged,
//! each transaction does hold such a lock.

use crate::base::spin;
use crate::guest::caller::{Caller, assembly_function, entry_points};
use crate::guest::sync::{self, Topic};
use crate::guest::thread::{self, Thread, calls, local};
use crate::guest::{intercept, settings, stream};
use crate::sites::Deed;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use unrace_model::{AnalyserName, Operation, TransactionStep};

/// In the result of `_ITM_beginTransaction`, when it returns once more after a rollback.
const RESTORE_LIVE_VARIABLES: u32 = 0x08;
const ABORT_TRANSACTION: u32 = 0x10;

/// The thread-local block of the thread that is in a transaction, or zero.
static OWNER: AtomicUsize = AtomicUsize::new(0);

/// Where a transaction began: the return address, and its place on the stack.
pub type Beginning = (usize, usize);

fn own_block() -> usize {
    (&raw const *local()).addr()
}

/// In the child of a `fork`.
pub fn forget_other_threads() {
    if OWNER.load(Relaxed) != own_block() {
        OWNER.store(0, Relaxed);
    }
}

fn tell(thread: &mut Thread, pc: usize, step: TransactionStep) {
    stream::emit(thread, Caller { pc, deed: &Deed::Range }, || Operation::Transaction(step));
}

fn unlock_if(is_outermost: Option<bool>) {
    if is_outermost == Some(true) {
        sync::release(Topic::Transactions.address());
        OWNER.store(0, Release);
    }
}

entry_points! { |caller|
    // Returns its argument, which `_ITM_beginTransaction` needs next.
    fn __unrace_transaction_opening(properties: usize) -> usize {
        if thread::enter(|thread| thread.transactions.is_empty()) == Some(true) {
            if settings::get().analysers.iter().any(|&name| name != AnalyserName::Goodlock) {
                spin::wait_until(|| OWNER.compare_exchange(0, own_block(), Acquire, Relaxed).is_ok());
            }
            sync::acquire(Topic::Transactions.address());
        }
        properties
    }

    fn __unrace_transaction_committed() {
        unlock_if(thread::enter(|thread| {
            thread.transactions.pop();
            tell(thread, caller.pc, TransactionStep::Commit);
            thread.transactions.is_empty()
        }));
    }
}

assembly_function!(
    ".globl",
    "__unrace_transaction_opened",
    ["mov rsi, qword ptr [rsp]", "mov rdx, rsp", "jmp {}"],
    sym opened
);

/// Gets the result of `_ITM_beginTransaction`, and returns it.
extern "C" fn opened(actions: u32, pc: usize, call_slot: usize) -> u32 {
    let is_cancelled = actions & ABORT_TRANSACTION != 0;
    let is_rolled_back = is_cancelled || actions & RESTORE_LIVE_VARIABLES != 0;
    if is_rolled_back {
        intercept::jumping_to(call_slot + size_of::<usize>());
    }
    unlock_if(thread::enter(|thread| {
        // The transactions inside this one end with it.
        while is_rolled_back && let Some(innermost) = thread.transactions.pop() {
            tell(
                thread,
                pc,
                if is_cancelled { TransactionStep::Cancel } else { TransactionStep::Abort },
            );
            if innermost == (pc, call_slot) {
                break;
            }
        }
        if !is_cancelled {
            thread.transactions.push((pc, call_slot));
            tell(thread, pc, TransactionStep::Start);
        }
        thread.transactions.is_empty()
    }));
    actions
}

// `__tsan_func_entry`, as a function's first instruction: gcc fails on its own calls of that in
// transactional code. It keeps the registers of arguments.
assembly_function!(
    ".globl",
    "__unrace_function_starting",
    [
        "sub rsp, 192",
        ".cfi_adjust_cfa_offset 192",
        ".set .Lunrace_place, 0",
        ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax, r10",
        "mov [rsp + .Lunrace_place], \\register",
        ".set .Lunrace_place, .Lunrace_place + 8",
        ".endr",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups [rsp + 64 + 16 * \\number], xmm\\number",
        ".endr",
        "mov rdi, [rsp + 200]",
        "mov rsi, [rsp + 192]",
        "lea rdx, [rsp + 192]",
        "mov rcx, rbp",
        "call {push}",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups xmm\\number, [rsp + 64 + 16 * \\number]",
        ".endr",
        ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax, r10",
        "pop \\register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        "add rsp, 128",
        ".cfi_adjust_cfa_offset -128",
        "ret",
    ],
    push = sym calls::push
);
