//! Heaps that processes share. They take no lock, so a process that is killed only leaks a block.

use crate::base::heap::{SMALLEST, block_size};
use crate::base::{kernel, layout};
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

pub(super) const SIZE: usize = layout::TABLE_SIZE;
const CLASSES: usize = 36;
/// Free blocks of this size give their pages back.
const LARGE: usize = 2 << 20;

pub const GENERAL: Heap = Heap { start: layout::COMMONS.start, size: SIZE };

/// Things that are not in use, by their number, which is not zero. Each lends a link to the list.
#[repr(C, align(64))]
pub struct FreeList {
    /// The first, below a count of changes that keeps a slow `pop` from using a stale link.
    head: AtomicU64,
}

impl FreeList {
    pub fn push(&self, number: u32, link: &AtomicU32) {
        self.change(|first| {
            link.store(first, Relaxed);
            Some(number)
        });
    }

    pub fn pop(&self, link_of: impl Fn(u32) -> &'static AtomicU32) -> Option<u32> {
        self.change(|first| (first != 0).then(|| link_of(first).load(Relaxed)))
    }

    fn change(&self, new_first: impl Fn(u32) -> Option<u32>) -> Option<u32> {
        let change =
            |head: u64| Some(((head >> 32) + 1) << 32 | u64::from(new_first(head as u32)?));
        self.head.fetch_update(AcqRel, Acquire, change).ok().map(|head| head as u32)
    }
}

/// Blocks of powers of two, aligned to their size up to a page.
#[derive(Clone, Copy)]
pub struct Heap {
    pub start: usize,
    pub size: usize,
}

/// In the heap's first page.
#[repr(C)]
struct Header {
    used: AtomicUsize,
    free: [FreeList; CLASSES],
}

impl Heap {
    #[inline(always)]
    pub fn contains(self, address: usize) -> bool {
        address.wrapping_sub(self.start) < self.size
    }

    pub fn allocate(self, size: usize) -> Option<NonNull<u8>> {
        let size = block_size(size);
        let reused = self.header().free.get(size.ilog2() as usize)?.pop(|block| self.link(block));
        let offset = reused.map(|block| block as usize * SMALLEST).or_else(|| {
            let start =
                |used: usize| used.max(kernel::PAGE).next_multiple_of(size.min(kernel::PAGE));
            let grow = |used| Some(start(used) + size).filter(|&end| end <= self.size);
            self.header().used.fetch_update(Relaxed, Relaxed, grow).ok().map(start)
        })?;
        NonNull::new(ptr::with_exposed_provenance_mut(self.start + offset))
    }

    /// # Safety
    /// `block` must come from `allocate(size)` of this heap, and not be written to again.
    pub unsafe fn free(self, block: *mut u8, size: usize) {
        let (size, number) = (block_size(size), ((block.addr() - self.start) / SMALLEST) as u32);
        if size >= LARGE {
            // SAFETY: the caller has given the block up.
            unsafe { kernel::remove(block.addr()..block.addr() + size) };
        }
        self.header().free[size.ilog2() as usize].push(number, self.link(number));
    }

    fn header(self) -> &'static Header {
        // SAFETY: no block lies in the first page.
        unsafe { layout::at(self.start) }
    }

    fn link(self, block: u32) -> &'static AtomicU32 {
        // SAFETY: inside the heap.
        unsafe { layout::at(self.start + block as usize * SMALLEST) }
    }
}

/// A block of [`GENERAL`] by its number, which fits in one atomic. Zero is none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Block(pub u32);

impl Block {
    /// Filled with zeros.
    pub fn new(size: usize) -> Self {
        let block = GENERAL.allocate(size).expect("out of shared memory");
        // SAFETY: a new block of that size.
        unsafe { block.write_bytes(0, size) };
        Self(((block.addr().get() - GENERAL.start) / SMALLEST) as u32)
    }

    pub fn holding<T>(value: T) -> Self {
        let block = Self::new(size_of::<T>());
        // SAFETY: a new block, as large and as aligned as the value.
        unsafe { block.start().cast::<T>().write(value) };
        block
    }

    #[inline(always)]
    pub fn start(self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(GENERAL.start + self.0 as usize * SMALLEST)
    }

    /// # Safety
    /// The block must be none, or hold a `T` for as long as the result is used.
    #[inline(always)]
    pub unsafe fn get<T>(self) -> Option<&'static T> {
        // SAFETY: the caller's promise.
        (self.0 != 0).then(|| unsafe { &*self.start().cast() })
    }

    /// # Safety
    /// The block must have been made with this size, and not be written to again.
    pub unsafe fn free(self, size: usize) {
        // SAFETY: the caller's promise.
        unsafe { GENERAL.free(self.start(), size) }
    }
}
