//! System calls of Linux on x86-64, made directly: no interceptor sees them, they leave `errno`
//! alone, and none is a cancellation point.

use core::ops::Range;
use core::sync::atomic::AtomicU32;
use libc::{c_int, c_long};

pub const PAGE: usize = 4096;

/// The kernel's result: a negated error number on failure.
///
/// # Safety
/// Whatever the call itself demands of its arguments.
pub unsafe fn call<const N: usize>(number: c_long, arguments: [usize; N]) -> isize {
    let argument = |index| arguments.get(index).copied().unwrap_or(0);
    let result;
    // SAFETY: the kernel's calling convention; the rest is the caller's promise.
    unsafe {
        core::arch::asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") argument(0), in("rsi") argument(1), in("rdx") argument(2),
            in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            out("rcx") _, out("r11") _,
            options(nostack),
        );
    }
    result
}

/// Zeroed memory that costs nothing until touched, at exactly `at` or, if that is zero, anywhere.
pub fn reserve(at: usize, size: usize) -> Option<usize> {
    let place = if at == 0 { 0 } else { libc::MAP_FIXED_NOREPLACE };
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | place;
    let start = map(at, size, flags, -1)?;
    for advice in [libc::MADV_DONTDUMP, libc::MADV_NOHUGEPAGE] {
        // SAFETY: this advice changes no contents.
        unsafe { call(libc::SYS_madvise, [start, size, advice as usize]) };
    }
    Some(start)
}

/// # Safety
/// Nothing may use the pages of `range` in a way that `access` forbids.
pub unsafe fn protect(range: Range<usize>, access: c_int) -> Option<()> {
    let start = range.start / PAGE * PAGE;
    // SAFETY: the caller's promise.
    let result = unsafe { call(libc::SYS_mprotect, [start, range.end - start, access as usize]) };
    (result == 0).then_some(())
}

pub fn map_shared(file: c_int, size: usize) -> Option<usize> {
    map(0, size, libc::MAP_SHARED | libc::MAP_NORESERVE, file)
}

fn map(at: usize, size: usize, flags: c_int, file: c_int) -> Option<usize> {
    let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    // SAFETY: no caller passes `MAP_FIXED`, so nothing is replaced.
    let start = unsafe { call(libc::SYS_mmap, [at, size, access, flags as usize, file as usize]) };
    usize::try_from(start).ok()
}

/// # Safety
/// Nothing may use the memory afterwards.
pub unsafe fn unmap(start: usize, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { call(libc::SYS_munmap, [start, size]) };
}

/// Gives the whole pages inside `range` back to the kernel, and returns them. They read as zero.
///
/// # Safety
/// The range must be private memory of the runtime whose contents may be lost.
pub unsafe fn release(range: Range<usize>) -> Range<usize> {
    let pages = whole_pages(range);
    if !pages.is_empty() {
        // SAFETY: the caller's promise.
        unsafe {
            call(libc::SYS_madvise, [pages.start, pages.len(), libc::MADV_DONTNEED as usize])
        };
    }
    pages
}

/// Faults the pages of a range in, ready for writing. Kernels before 5.14 do nothing.
pub fn populate(range: Range<usize>) {
    let start = range.start / PAGE * PAGE;
    // SAFETY: this advice changes no contents.
    unsafe {
        call(libc::SYS_madvise, [start, range.end - start, libc::MADV_POPULATE_WRITE as usize])
    };
}

pub fn whole_pages(range: Range<usize>) -> Range<usize> {
    let start = range.start.next_multiple_of(PAGE).min(range.end);
    start..(range.end / PAGE * PAGE).max(start)
}

pub fn process_id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { call(libc::SYS_getpid, []) as u32 }
}

pub fn thread_id() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { call(libc::SYS_gettid, []) as u32 }
}

pub fn process_exists(process: u32) -> bool {
    // SAFETY: signal zero is never delivered.
    unsafe { call(libc::SYS_kill, [process as usize, 0]) != -(libc::ESRCH as isize) }
}

pub fn thread_exists(thread: u32) -> bool {
    // SAFETY: signal zero is never delivered.
    unsafe { call(libc::SYS_tgkill, [process_id() as usize, thread as usize, 0]) == 0 }
}

/// The time of `CLOCK_MONOTONIC`.
pub fn now() -> core::time::Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    let arguments = [libc::CLOCK_MONOTONIC as usize, (&raw mut time).expose_provenance()];
    // SAFETY: the kernel fills `time`.
    unsafe { call(libc::SYS_clock_gettime, arguments) };
    core::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub fn yield_processor() {
    // SAFETY: takes no arguments.
    unsafe { call(libc::SYS_sched_yield, []) };
}

/// Sleeps while `word` is `expected`, for less than a second. Works across processes.
pub fn wait(word: &AtomicU32, expected: u32, nanoseconds: i64) {
    let limit = libc::timespec { tv_sec: 0, tv_nsec: nanoseconds };
    let (word, limit) = (word.as_ptr() as usize, &raw const limit as usize);
    // SAFETY: both pointers are live, and only read.
    unsafe { call(libc::SYS_futex, [word, libc::FUTEX_WAIT as usize, expected as usize, limit]) };
}

pub fn wake_all(word: &AtomicU32) {
    let (word, all) = (word.as_ptr() as usize, c_int::MAX as usize);
    // SAFETY: touches no memory.
    unsafe { call(libc::SYS_futex, [word, libc::FUTEX_WAKE as usize, all]) };
}

pub fn status_of(file: c_int) -> Option<libc::stat> {
    let mut status = core::mem::MaybeUninit::<libc::stat>::uninit();
    // SAFETY: the kernel fills `status` when it succeeds.
    unsafe {
        (call(libc::SYS_fstat, [file as usize, status.as_mut_ptr() as usize]) == 0)
            .then(|| status.assume_init())
    }
}

/// Whether a range can be read without a fault.
pub fn is_readable(start: usize, size: usize) -> bool {
    const WORD: usize = size_of::<u64>();
    // SAFETY: the kernel reads one word, and then rejects the call for its first argument.
    let probe = |word| unsafe { call(libc::SYS_rt_sigprocmask, [usize::MAX, word, 0, WORD]) };
    let Some(end) = start.checked_add(size) else { return false };
    let mut pages = (start / PAGE * PAGE..end).step_by(PAGE);
    pages.all(|page| probe(page) == -(libc::EINVAL as isize))
}

pub fn close(file: c_int) {
    // SAFETY: touches no memory.
    unsafe { call(libc::SYS_close, [file as usize]) };
}

pub fn write_error(text: &[u8]) {
    // SAFETY: the kernel reads `text` only.
    unsafe { call(libc::SYS_write, [2, text.as_ptr() as usize, text.len()]) };
}

pub fn exit(status: u8) -> ! {
    loop {
        // SAFETY: ends the process.
        unsafe { call(libc::SYS_exit_group, [status.into()]) };
    }
}

/// Empty if the link cannot be read.
pub fn read_link(path: &core::ffi::CStr) -> alloc::vec::Vec<u8> {
    let mut target = alloc::vec![0; libc::PATH_MAX as usize];
    let arguments = [path.as_ptr().addr(), target.as_mut_ptr().addr(), target.len()];
    // SAFETY: the kernel writes within `target`.
    let length = unsafe { call(libc::SYS_readlink, arguments) };
    target[..length.max(0) as usize].to_vec()
}
