//! Rust's allocator. A block stays in the heap that it was first made in.

use super::thread::local;
use crate::base::heap::{self, block_size};
use crate::commons;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

struct Allocator;

/// What `work` allocates, all processes can use. It must add nothing new to private state, which a
/// `fork` would then share.
#[inline(always)]
pub fn in_commons<R>(work: impl FnOnce() -> R) -> R {
    let before = local().allocates_in_commons.get();
    local().allocates_in_commons.set(true);
    let result = work();
    local().allocates_in_commons.set(before);
    result
}

fn allocate(size: usize, is_common: bool) -> *mut u8 {
    let block = if is_common {
        commons::heap::GENERAL.allocate(size)
    } else {
        heap::GENERAL.allocate(size)
    };
    block.map_or(ptr::null_mut(), NonNull::as_ptr)
}

fn is_common(block: *mut u8) -> bool {
    commons::heap::GENERAL.contains(block.addr())
}

// SAFETY: a block is at least as large, and as aligned, as asked for, and has one owner at a time.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        allocate(layout.pad_to_align().size(), local().allocates_in_commons.get())
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let size = layout.pad_to_align().size();
        // SAFETY: the trait's contract.
        unsafe {
            match is_common(block) {
                true => commons::heap::GENERAL.free(block, size),
                false => heap::GENERAL.free(block, size),
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        let room = block_size(size.max(old.align()));
        if room == block_size(old.pad_to_align().size()) {
            return block;
        }
        let new = allocate(room, is_common(block));
        if !new.is_null() {
            // SAFETY: the trait's contract.
            unsafe {
                new.copy_from_nonoverlapping(block, size.min(old.size()));
                self.dealloc(block, old);
            }
        }
        new
    }
}
