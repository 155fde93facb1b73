//! The allocator. The program keeps the one that it links, so its heap behaves as without us.

use super::real::real_function;
use super::{intercept, on_success};
use crate::guest::caller::Caller;
use crate::guest::memory::{self, Allocation};
use crate::sites::Deed;
use core::ffi::c_int;

/// In the word before each of glibc's blocks: the size of its chunk, and these flags.
const FLAGS: usize = 7;
const IS_MAPPED: usize = 2;

mod usable_size {
    super::real_function!(malloc_usable_size(block: usize) -> usize);
}

mod allocator {
    use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

    /// Whether the next `malloc` is glibc's: it is in the same library as a function of glibc's own.
    #[inline(always)]
    pub fn is_glibc() -> bool {
        static ANSWER: AtomicU8 = AtomicU8::new(0);
        #[cold]
        fn ask() -> bool {
            let library = |function| {
                // SAFETY: `dladdr` fills the description in, and only looks the address up.
                unsafe {
                    let mut description = core::mem::zeroed::<libc::Dl_info>();
                    libc::dladdr(function, &mut description);
                    description.dli_fbase
                }
            };
            let applies = library(super::malloc::REAL.get())
                == library(super::super::once::call_once::REAL.get());
            ANSWER.store(1 + u8::from(applies), Relaxed);
            applies
        }
        match ANSWER.load(Relaxed) {
            0 => ask(),
            answer => answer == 2,
        }
    }
}

#[inline(always)]
fn describe(start: usize) -> Allocation {
    if !allocator::is_glibc() {
        // SAFETY: a live block of the next allocator.
        let usable = unsafe { usable_size::real(start) };
        return Allocation { start, usable, has_header: false, is_mapped: false };
    }
    // SAFETY: a live block of glibc's.
    let header = unsafe { (start as *const usize).sub(1).read() };
    let is_mapped = header & IS_MAPPED != 0;
    let usable = (header & !FLAGS).saturating_sub(if is_mapped { 16 } else { 8 });
    Allocation { start, usable, has_header: true, is_mapped }
}

#[inline(always)]
fn allocated(caller: Caller, start: usize, size: usize) -> usize {
    if start != 0 {
        memory::allocated(caller, describe(start), size, 0);
    }
    start
}

fn reallocate(caller: Caller, old: usize, size: usize, real: impl FnOnce() -> usize) -> usize {
    if old == 0 {
        return allocated(caller, real(), size);
    }
    let block = describe(old);
    memory::about_to_free(Caller { deed: &Deed::Free("realloc"), ..caller }, block);
    memory::giving_back(block, None);
    let new = real();
    if new != 0 {
        // A block that stays in place keeps the write, which later accesses must be ordered with.
        memory::allocated(caller, describe(new), size, if new == old { block.usable } else { 0 });
    }
    new
}

intercept! { |real, caller|
    fn malloc | valloc | pvalloc (size: usize) -> usize {
        allocated(caller, real(), size)
    }

    fn calloc(count: usize, size: usize) -> usize {
        let start = allocated(caller, real(), count.wrapping_mul(size));
        if start != 0 {
            memory::zeroed(Caller { deed: &Deed::Zeroing, ..caller }, start, count * size);
        }
        start
    }

    fn memalign | aligned_alloc (alignment: usize, size: usize) -> usize {
        allocated(caller, real(), size)
    }

    fn posix_memalign(block: *mut usize, alignment: usize, size: usize) -> c_int {
        on_success(real(), || {
            // SAFETY: the library has just stored the block there.
            allocated(caller, unsafe { block.read() }, size);
        })
    }

    fn realloc(old: usize, size: usize) -> usize {
        reallocate(caller, old, size, real)
    }

    fn free(start: usize) {
        if start != 0 {
            let block = describe(start);
            memory::about_to_free(Caller { deed: &Deed::Free("free"), ..caller }, block);
            memory::giving_back(block, Some(caller));
        }
        real();
    }
}
