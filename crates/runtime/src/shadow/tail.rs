//! The entries of a word that do not fit in the planes.
//!
//! Many threads that read a large structure leave the same entries on most of its words. So tails
//! never change, are shared, and count their references.

use super::Entry;
use super::planes::{PAGES_WITH_TAILS, Site, Word};
use crate::base::heap::{self, Heap};
use crate::base::id_table::scramble;
use crate::base::layout;
use crate::commons::{self, lives::RECENT_TAILS};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

/// Holds tails only, so that one which is freed under a reader still looks like one.
pub static HEAP: Heap = Heap::new(layout::TAIL_HEAP, HEAP_SIZE);
/// The same, for the words of shared memory.
pub const SHARED_HEAP: commons::heap::Heap =
    commons::heap::Heap { start: layout::TAIL_HEAP + HEAP_SIZE, size: HEAP_SIZE };
const HEAP_SIZE: usize = layout::TABLE_SIZE / 2;
/// About as many as a thread keeps in recent tails of one length, for shared memory.
const RECENT_ITEMS: usize = 64 * RECENT_TAILS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Item {
    pub entry: Entry,
    pub site: Site,
}

#[repr(C)]
struct Header {
    references: AtomicU64,
    length: AtomicU32,
}

#[repr(C)]
struct Stored {
    entry: AtomicU64,
    site: AtomicU32,
}

/// A tail's place in either heap. Zero is the empty tail.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tail(u32);

impl Tail {
    #[inline]
    pub fn of(word: Word) -> Self {
        Self(word.tail().load(Acquire))
    }

    /// Without the word's claim, the items are only good if the word still has this tail afterwards.
    #[inline]
    pub fn items(self) -> impl Iterator<Item = Item> {
        self.stored().iter().map(|stored| Item {
            entry: Entry(stored.entry.load(Acquire)),
            site: Site(stored.site.load(Relaxed)),
        })
    }

    /// Needs the word's claim. Takes over one reference.
    pub fn attach(self, word: Word) {
        PAGES_WITH_TAILS.insert(word.index());
        let old = Self::of(word);
        word.tail().store(self.0, Release);
        old.release();
    }

    pub fn holds(self, items: &[Item]) -> bool {
        self.items().eq(items.iter().copied())
    }

    fn create(items: &[Item], is_shared: bool) -> Self {
        let size = size_for(items.len());
        let block = if is_shared { SHARED_HEAP.allocate(size) } else { HEAP.allocate(size) };
        let block = block.expect("out of memory");
        let tail = Self(((block.addr().get() - layout::TAIL_HEAP) / heap::SMALLEST) as u32);
        tail.header().references.store(1, Relaxed);
        tail.header().length.store(items.len() as u32, Relaxed);
        for (stored, item) in tail.stored().iter().zip(items) {
            stored.entry.store(item.entry.0, Relaxed);
            stored.site.store(item.site.0, Relaxed);
        }
        tail
    }

    fn release(self) {
        if self.0 != 0 && self.header().references.fetch_sub(1, AcqRel) == 1 {
            let block = core::ptr::with_exposed_provenance_mut(self.address());
            let size = size_for(self.stored().len());
            // SAFETY: that was the last reference.
            unsafe {
                match SHARED_HEAP.contains(self.address()) {
                    true => SHARED_HEAP.free(block, size),
                    false => HEAP.free(block, size),
                }
            }
        }
    }

    fn address(self) -> usize {
        layout::TAIL_HEAP + self.0 as usize * heap::SMALLEST
    }

    fn header(self) -> &'static Header {
        // SAFETY: a block of the heap of tails, or its first page, which stays zero.
        unsafe { layout::at(self.address()) }
    }

    fn stored(self) -> &'static [Stored] {
        let length = self.header().length.load(Relaxed) as usize;
        // SAFETY: any length that was ever stored in this block fits in it.
        unsafe { core::slice::from_raw_parts(layout::at(self.address() + size_for(0)), length) }
    }
}

const fn size_for(items: usize) -> usize {
    size_of::<Header>() + items * size_of::<Stored>()
}

/// The tails that one thread made lately, by the hash of their items.
#[derive(Default)]
pub struct RecentTails(Vec<AtomicU32>);

impl RecentTails {
    pub fn get(&mut self) -> &[AtomicU32] {
        self.0.resize_with(RECENT_TAILS, AtomicU32::default);
        &self.0
    }
}

impl Drop for RecentTails {
    fn drop(&mut self) {
        self.0.iter().for_each(|tail| Tail(tail.load(Relaxed)).release());
    }
}

/// A new reference to a tail for `word` with these items. `recent` is the calling thread's own.
pub fn share(recent: &[AtomicU32], word: Word, items: &[Item]) -> Tail {
    let hash = items
        .iter()
        .fold(0, |hash, item| scramble(hash ^ item.entry.0).wrapping_add(item.site.0.into()));
    // Long tails get fewer cells. Each process that nobody waits for may add an item, and the cells
    // of shared memory outlive their threads.
    let cells = if word.is_shared() { (RECENT_ITEMS / items.len()).max(2) } else { RECENT_TAILS };
    let index = (scramble(hash) >> (64 - RECENT_TAILS.ilog2())) as usize;
    let cell = &recent[index & ((1 << cells.ilog2()) - 1)];
    let mut tail = Tail(cell.load(Relaxed));
    if !tail.holds(items) {
        let old = core::mem::replace(&mut tail, Tail::create(items, word.is_shared()));
        cell.store(tail.0, Release);
        old.release();
    }
    tail.header().references.fetch_add(1, Relaxed);
    tail
}
