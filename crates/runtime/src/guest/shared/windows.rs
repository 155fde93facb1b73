//! The parts of this process's mappings that have been given places. A *window* is what one mapping
//! shows of one chunk.
//!
//! The inline check looks for an entry at a fixed distance from the address. So the shadow of a
//! window's places is mapped there too, and repeats cost what they do in private memory. Where that
//! is not done, as for half a page at each end, the check finds nothing and calls the runtime.

use super::{UNKNOWN, page_entry};
use crate::base::kernel::{self, Backing, PAGE};
use crate::shadow;
use alloc::{collections::BTreeMap, vec::Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::Release;

/// Each takes up to two of the mappings that the kernel allows a process.
const MOST_ALIASES: usize = 4096;

pub struct Windows {
    by_address: BTreeMap<usize, Window>,
    /// The addresses of the windows that start at each place.
    by_place: BTreeMap<(usize, usize), usize>,
    aliases: usize,
}

struct Window {
    end: usize,
    place: usize,
    has_alias: bool,
}

impl Windows {
    pub const fn new() -> Self {
        Self { by_address: BTreeMap::new(), by_place: BTreeMap::new(), aliases: 0 }
    }

    pub fn place_of(&self, address: usize) -> Option<usize> {
        let (start, window) = self.by_address.range(..=address).next_back()?;
        (address < window.end).then(|| window.place + (address - start))
    }

    /// One of the addresses at which this process has used `place`.
    pub fn address_of(&self, place: usize) -> Option<usize> {
        let earliest = (place.saturating_sub(super::chunks::CHUNK), 0);
        let mut near = self.by_place.range(earliest..=(place, usize::MAX)).rev();
        near.find(|&(&(first, _), &size)| place < first + size)
            .map(|(&(first, start), _)| start + (place - first))
    }

    pub fn open(&mut self, addresses: Range<usize>, place: usize) {
        let pages = shadow::pages_of_newest(addresses.clone());
        let original = shadow::pages_of_newest(place..place + addresses.len()).start;
        // SAFETY: the shadow of addresses whose accesses are recorded at their places.
        let alias = || unsafe { kernel::alias(pages.clone(), original) }.is_some();
        let has_alias = !pages.is_empty() && self.aliases < MOST_ALIASES && alias();
        self.aliases += usize::from(has_alias);
        self.by_place.insert((place, addresses.start), addresses.len());
        self.by_address.insert(addresses.start, Window { end: addresses.end, place, has_alias });
    }

    /// Closes all that reach into `range`. Returns the places that were shown in it.
    pub fn close(&mut self, range: &Range<usize>) -> Vec<Range<usize>> {
        let mut places = Vec::new();
        while let Some((start, window)) =
            super::mappings::take_last_in(&mut self.by_address, range, |window| window.end)
        {
            self.by_place.remove(&(window.place, start));
            forget_pages(start..window.end);
            if window.has_alias {
                self.aliases -= 1;
                // SAFETY: as in `open`.
                unsafe {
                    kernel::replace(shadow::pages_of_newest(start..window.end), Backing::Private)
                }
                .expect("too many mappings");
            }
            let place = |address: usize| window.place + (address.clamp(start, window.end) - start);
            places.push(place(range.start)..place(range.end));
        }
        places
    }
}

/// The pages must be looked up again.
pub fn forget_pages(range: Range<usize>) {
    const WORTH_RELEASING: usize = 16 * PAGE;
    let start = page_entry(range.start).as_ptr().addr();
    let entries = start..start + range.len() / PAGE * size_of::<u32>();
    // SAFETY: entries of the table, which may be unknown at any time.
    let zeroed =
        (entries.len() >= WORTH_RELEASING).then(|| unsafe { kernel::release(entries.clone()) });
    let zeroed = zeroed.unwrap_or(start..start);
    for entry in (start..zeroed.start).chain(zeroed.end..entries.end).step_by(size_of::<u32>()) {
        page_entry(range.start + (entry - start) / size_of::<u32>() * PAGE).store(UNKNOWN, Release);
    }
}
