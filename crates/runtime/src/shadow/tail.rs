//! The entries of a word that do not fit in the planes.
//!
//! Many threads that read a large structure leave the same entries on most of its words. So tails
//! never change, are shared, and count their references.

use super::Entry;
use super::planes::{PAGES_WITH_TAILS, Site, Word};
use crate::base::heap::{self, Heap};
use crate::base::id_table::scramble;
use crate::base::layout;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

/// Holds tails only, so that one which is freed under a reader still looks like one.
pub static HEAP: Heap = Heap::new(layout::TAIL_HEAP);

const RECENT: usize = 256;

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

/// A tail's place in [`HEAP`]. Zero is the empty tail.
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

    fn create(items: &[Item]) -> Self {
        let block = HEAP.allocate(size_for(items.len())).expect("out of memory");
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
            // SAFETY: that was the last reference.
            unsafe { HEAP.free(block, size_for(self.stored().len())) };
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
pub struct RecentTails(Vec<Tail>);

impl RecentTails {
    /// A new reference to a tail with these items.
    pub fn share(&mut self, items: &[Item]) -> Tail {
        self.0.resize(RECENT, Tail::default());
        let hash = items
            .iter()
            .fold(0, |hash, item| scramble(hash ^ item.entry.0).wrapping_add(item.site.0.into()));
        let recent = &mut self.0[(scramble(hash) >> (64 - RECENT.ilog2())) as usize];
        if !recent.holds(items) {
            core::mem::replace(recent, Tail::create(items)).release();
        }
        recent.header().references.fetch_add(1, Relaxed);
        *recent
    }
}

impl Drop for RecentTails {
    fn drop(&mut self) {
        self.0.iter().for_each(|tail| tail.release());
    }
}
