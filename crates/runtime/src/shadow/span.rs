//! The words of a whole claimed span, sixteen bytes of shadow at a time. An aligned store never
//! tears an entry, so readers without the claim see what they would see word by word.

use super::Entry;
use super::planes::{self, SPAN, Site, Word};
use core::arch::x86_64::{
    __m128i, _mm_and_si128, _mm_cmpeq_epi32, _mm_movemask_epi8, _mm_set1_epi32, _mm_set1_epi64x,
};

const ENTRY_VECTORS: usize = SPAN / size_of::<__m128i>();
const SITE_VECTORS: usize = ENTRY_VECTORS / 2;

/// What [`super::shortcut`] does to a word, or to all words of a span.
pub trait Words: Copy {
    /// Puts `entry` in the first plane.
    fn put(self, entry: Entry, site: Site);
    /// Puts `entry` in the second plane, with the sites of the first.
    fn push_down(self, entry: Entry);
}

impl Words for Word {
    #[inline(always)]
    fn put(self, entry: Entry, site: Site) {
        self.set(0, entry, site);
    }

    #[inline(always)]
    fn push_down(self, entry: Entry) {
        self.set(1, entry, self.site(0));
    }
}

#[derive(Clone, Copy)]
pub struct Span(usize);

impl Span {
    /// The span that starts at `start`, if the newest entry of each of its words is `entry`.
    #[inline(always)]
    pub fn if_uniform(start: Word, entry: Entry) -> Option<Self> {
        let span = Self(start.index() / SPAN * SPAN);
        // SAFETY: inside the span's entries. Every x86-64 has these instructions.
        let equal = unsafe {
            let wanted = _mm_set1_epi64x(entry.0 as i64);
            let compare =
                |index| _mm_cmpeq_epi32(span.entries(0).add(index).read_volatile(), wanted);
            _mm_movemask_epi8(
                (1..ENTRY_VECTORS)
                    .fold(compare(0), |all, index| _mm_and_si128(all, compare(index))),
            )
        };
        (equal == 0xffff).then_some(span)
    }

    #[inline(always)]
    fn entries(self, plane: usize) -> *mut __m128i {
        core::ptr::with_exposed_provenance_mut(planes::entry_address(plane, self.0))
    }

    #[inline(always)]
    fn sites(self, plane: usize) -> *mut __m128i {
        core::ptr::with_exposed_provenance_mut(planes::site_address(plane, self.0))
    }

    #[inline(always)]
    fn fill_entries(self, plane: usize, entry: Entry) {
        for index in 0..ENTRY_VECTORS {
            // SAFETY: as in `if_uniform`.
            unsafe {
                self.entries(plane).add(index).write_volatile(_mm_set1_epi64x(entry.0 as i64))
            };
        }
    }
}

impl Words for Span {
    #[inline(always)]
    fn put(self, entry: Entry, site: Site) {
        for index in 0..SITE_VECTORS {
            // SAFETY: inside the span's sites.
            unsafe { self.sites(0).add(index).write_volatile(_mm_set1_epi32(site.0 as i32)) };
        }
        self.fill_entries(0, entry);
    }

    #[inline(always)]
    fn push_down(self, entry: Entry) {
        for index in 0..SITE_VECTORS {
            // SAFETY: inside the span's sites.
            unsafe {
                self.sites(1).add(index).write_volatile(self.sites(0).add(index).read_volatile())
            };
        }
        self.fill_entries(1, entry);
    }
}
