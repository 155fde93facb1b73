//! Moves densely used shadow memory to huge pages. An access to a large table then misses the TLB
//! once, for the program's own data, and not again for each plane. Sparse memory stays as it is.

use super::planes::{self, PAGES_WITH_ENTRIES, Word};
use crate::base::kernel::{self, HUGE_PAGE, PAGE};

/// Density is looked at on every so many new pages.
const SAMPLED: usize = 16 * PAGE;

/// After the first entry on a page.
pub fn consider(word: Word) {
    if word.index() % SAMPLED < PAGE {
        // A huge page of entries covers its own size of the program's memory, and one of sites twice that.
        promote_if_dense(word, planes::entry_address(0, word.index()), 1);
        promote_if_dense(word, planes::site_address(0, word.index()), 2);
    }
}

fn promote_if_dense(word: Word, shadow: usize, scale: usize) {
    let Some(start) = word.index().checked_sub(shadow % HUGE_PAGE * scale) else { return };
    let samples = (start.next_multiple_of(SAMPLED)..start + HUGE_PAGE * scale).step_by(SAMPLED);
    if samples.clone().filter(|&index| PAGES_WITH_ENTRIES.contains(index)).count()
        == samples.len() / 2
    {
        kernel::use_huge_page(shadow / HUGE_PAGE * HUGE_PAGE);
    }
}
