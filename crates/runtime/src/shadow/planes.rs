//! Finds a word's entries, sites and tail in the planes of [`layout`].

use super::Entry;
use crate::base::kernel::{self, PAGE};
use crate::base::layout::{self, WORD};
use crate::base::page_set::PageSet;
use crate::sites::{SITE_BITS, SiteId};
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};
use unrace_model::abi::WORD_MASK;

pub const PLANES: usize = 4;
/// The words whose newest sites share a cache line are claimed together.
pub const SPAN: usize = 128;

pub const PAGES_WITH_ENTRIES: PageSet = PageSet(layout::PAGES_WITH_ENTRIES);
pub const PAGES_WITH_TAILS: PageSet = PageSet(layout::PAGES_WITH_TAILS);

/// A span's claim is the spare byte of its first site. Sites are only stored under the claim, and
/// all carry this, so that storing the first one keeps it.
const CLAIMED: u32 = 1 << SITE_BITS;

/// A site as the planes hold it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Site(pub u32);

impl Site {
    #[inline(always)]
    pub fn new(id: SiteId) -> Self {
        Self(id.0 | CLAIMED)
    }

    #[inline(always)]
    pub fn id(self) -> SiteId {
        SiteId(self.0 % CLAIMED)
    }
}

/// The number of an aligned word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Word(usize);

impl Word {
    #[inline(always)]
    pub fn containing(address: usize) -> Self {
        Self((address & WORD_MASK as usize) / WORD)
    }

    #[inline(always)]
    pub fn further(self, words: usize) -> Self {
        Self(self.0 + words)
    }

    /// Whether the newest entries of `COUNT` words from this one all cover `new`.
    #[inline(always)]
    pub fn newest_cover<const COUNT: usize>(self, new: Entry) -> bool {
        let differences =
            (0..COUNT).fold(0, |so_far, word| so_far | self.further(word).entry(0).0 ^ new.0);
        Entry(differences ^ new.0).covers(new)
    }

    /// Starts the loads from one plane that an update will need, so that their cache misses overlap.
    #[inline(always)]
    pub fn prefetch(self, plane: usize) {
        layout::prefetch(entry_address(plane, self.index()));
        layout::prefetch(site_address(plane, self.index()));
    }

    #[inline(always)]
    pub fn prefetch_older(self) {
        (1..PLANES).for_each(|plane| layout::prefetch(entry_address(plane, self.index())));
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 * WORD
    }

    #[inline(always)]
    pub fn is_shared(self) -> bool {
        layout::is_shared(self.index())
    }

    #[inline(always)]
    pub fn entry(self, plane: usize) -> Entry {
        Entry(self.entry_cell(plane).load(Acquire))
    }

    #[inline(always)]
    pub fn set_entry(self, plane: usize, entry: Entry) {
        self.entry_cell(plane).store(entry.0, Release);
    }

    #[inline(always)]
    pub fn site(self, plane: usize) -> Site {
        Site(self.site_cell(plane).load(Relaxed))
    }

    /// Before a word without entries gets one.
    #[inline(always)]
    pub fn note_first_entry(self) {
        if !PAGES_WITH_ENTRIES.contains(self.index()) {
            note_page(self.index() / PAGE * PAGE);
        }
    }

    /// Needs the claim.
    #[inline(always)]
    pub fn set(self, plane: usize, entry: Entry, site: Site) {
        self.site_cell(plane).store(site.0, Relaxed);
        self.set_entry(plane, entry);
    }

    /// Sets the newest entry of a word that no other thread uses, without the claim.
    #[inline(always)]
    pub fn set_unclaimed(self, entry: Entry, site: SiteId) {
        let address = site_address(0, self.index());
        // SAFETY: the low three bytes of a site. x86-64 allows atomic accesses of mixed sizes.
        let (low, high): (&AtomicU16, &AtomicU8) =
            unsafe { (layout::at(address), layout::at(address + 2)) };
        low.store(site.0 as u16, Relaxed);
        high.store((site.0 >> 16) as u8, Relaxed);
        self.set_entry(0, entry);
    }

    /// Zero, or the id of a tail that this word holds a reference to.
    #[inline(always)]
    pub fn tail(self) -> &'static AtomicU32 {
        // SAFETY: inside the plane of tails.
        unsafe { layout::at(layout::TAILS + self.0 * 4) }
    }

    #[inline(always)]
    pub fn claim_flag(self) -> &'static AtomicU8 {
        // SAFETY: the top byte of a site. x86-64 allows atomic accesses of mixed sizes.
        unsafe { layout::at(site_address(0, self.index() / SPAN * SPAN) + 3) }
    }

    #[inline(always)]
    pub fn try_claim(self) -> bool {
        self.claim_flag().swap(1, Acquire) == 0
    }

    #[inline(always)]
    pub fn unclaim(self) {
        self.claim_flag().store(0, Release);
    }

    #[inline(always)]
    fn entry_cell(self, plane: usize) -> &'static AtomicU64 {
        // SAFETY: inside a plane of entries.
        unsafe { layout::at(entry_address(plane, self.index())) }
    }

    #[inline(always)]
    fn site_cell(self, plane: usize) -> &'static AtomicU32 {
        // SAFETY: inside a plane of sites.
        unsafe { layout::at(site_address(plane, 0) + self.0 * 4) }
    }
}

/// A check reads a new page of entries before anything writes it, which costs two faults and a flush
/// on every core. Where a program fills memory in order, the next pages are fetched in one call.
#[cold]
#[inline(never)]
fn note_page(index: usize) {
    const BATCH: usize = 16 * PAGE;
    PAGES_WITH_ENTRIES.insert(index);
    let is_in_order = index >= BATCH
        && (index - BATCH / 2..index).step_by(PAGE).all(|page| PAGES_WITH_ENTRIES.contains(page));
    let ahead = index + PAGE..index + BATCH + PAGE;
    if index.is_multiple_of(BATCH) && is_in_order {
        kernel::populate(entry_address(0, ahead.start)..entry_address(0, ahead.end));
        kernel::populate(site_address(0, ahead.start)..site_address(0, ahead.end));
    }
}

/// The words that a range of indices touches.
#[inline(always)]
pub fn words(range: Range<usize>) -> impl Iterator<Item = Word> {
    (range.start / WORD..range.end.div_ceil(WORD)).map(|word| Word::containing(word * WORD))
}

#[inline(always)]
pub fn entry_address(plane: usize, index: usize) -> usize {
    layout::ENTRIES + plane % PLANES * layout::ENTRY_STRIDE + index
}

#[inline(always)]
pub fn site_address(plane: usize, index: usize) -> usize {
    layout::SITES + plane % PLANES * layout::SITE_STRIDE + index / 2
}
