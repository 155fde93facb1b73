//! The runtime's allocator: blocks of powers of two, aligned to their size up to a page. A block
//! is only ever reused at the same size, and is never unmapped.

use super::spin::Spin;
use super::{kernel, layout};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub const SMALLEST: usize = 16;
const CLASSES: usize = 36;
const BATCH: usize = 16 << 10;
/// Free blocks of this size give their pages back. The longest vector clock is smaller.
const LARGE: usize = 1 << 20;

pub static GENERAL: Heap = Heap::new(layout::GENERAL_HEAP, layout::TABLE_SIZE);

pub struct Heap {
    start: usize,
    size: usize,
    used: AtomicUsize,
    classes: [Class; CLASSES],
}

#[repr(align(64))]
struct Class(Spin<Blocks>);

struct Blocks {
    /// Linked through their first word.
    free: usize,
    unused: core::ops::Range<usize>,
}

const NO_BLOCKS: Blocks = Blocks { free: 0, unused: 0..0 };

impl Heap {
    /// A heap in one of the tables of [`layout`].
    pub const fn new(start: usize, size: usize) -> Self {
        let classes = [const { Class(Spin::new(NO_BLOCKS)) }; CLASSES];
        Self { start, size, used: AtomicUsize::new(kernel::PAGE), classes }
    }

    pub fn allocate(&self, size: usize) -> Option<NonNull<u8>> {
        let size = block_size(size);
        let mut blocks = self.classes.get(size.ilog2() as usize)?.0.lock();
        let mut block = blocks.free;
        if block != 0 {
            // SAFETY: a free block, which `free` has linked.
            blocks.free = unsafe { ptr::with_exposed_provenance::<usize>(block).read() };
        } else {
            if blocks.unused.is_empty() {
                let batch = size.max(BATCH);
                let offset = self.used.fetch_add(batch, Relaxed);
                if offset + batch > self.size {
                    return None;
                }
                blocks.unused = self.start + offset..self.start + offset + batch;
            }
            block = blocks.unused.start;
            blocks.unused.start += size;
        }
        NonNull::new(ptr::with_exposed_provenance_mut(block))
    }

    /// # Safety
    /// `block` must come from `allocate(size)` of this heap, and not be written to again.
    pub unsafe fn free(&self, block: *mut u8, size: usize) {
        let size = block_size(size);
        if size >= LARGE {
            // SAFETY: the caller has given the block up.
            unsafe { kernel::release(block.addr()..block.addr() + size) };
        }
        let mut blocks = self.classes[size.ilog2() as usize].0.lock();
        // SAFETY: as above; every block has room for a word.
        unsafe { block.cast::<usize>().write(blocks.free) };
        blocks.free = block.expose_provenance();
    }

    /// # Safety
    /// Only in the child of a `fork`, before it uses the heap.
    pub unsafe fn recover_after_fork(&self) {
        // SAFETY: the caller's promise.
        self.classes.iter().for_each(|class| unsafe { class.0.recover(|| NO_BLOCKS) });
    }
}

pub fn block_size(size: usize) -> usize {
    size.max(SMALLEST).next_power_of_two()
}
