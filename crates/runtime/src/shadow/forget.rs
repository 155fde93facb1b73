//! Memory that starts fresh, and the marks that say which heap block an address belongs to.

use super::entry::TICK_SHIFT;
use super::planes::{self, PAGES_WITH_ENTRIES, PAGES_WITH_TAILS, PLANES, Word};
use super::tail::Tail;
use super::{Entry, Recorder};
use crate::base::kernel;
use crate::base::layout::{self, WORD};
use crate::sites::SiteId;
use core::ops::Range;
use unrace_model::ThreadId;

/// Shorter runs are cleared in place, because that is cheaper than the system calls.
const WORTH_RELEASING: usize = 64 << 10;

impl Recorder {
    /// Forgets every access to the words of a range that no other thread is using.
    #[inline]
    pub fn forget(&mut self, start: usize, size: usize) {
        self.drop_tails(layout::indices(start, size));
        PAGES_WITH_ENTRIES.drain(layout::indices(start, size), clear);
    }

    /// As `forget`, for memory that is not about to be used again: gives the shadow's pages back.
    pub fn discard(&mut self, start: usize, size: usize) {
        self.drop_tails(layout::indices(start, size));
        PAGES_WITH_ENTRIES.drain(layout::indices(start, size), |run| {
            if run.len() < WORTH_RELEASING { clear(run) } else { release(run) }
        });
    }

    #[inline]
    fn drop_tails(&mut self, indices: Range<usize>) {
        PAGES_WITH_TAILS.drain(indices, |run| {
            for word in planes::words(run).filter(|&word| Tail::of(word) != Tail::default()) {
                self.claim(word);
                Tail::default().attach(word);
                self.unclaim(word);
            }
        });
    }
}

/// The newest entry leads to the others, so it alone is cleared.
#[inline]
fn clear(indices: Range<usize>) {
    planes::words(indices).for_each(|word| word.set_entry(0, Entry::EMPTY));
}

fn release(indices: Range<usize>) {
    let spans =
        indices.start.next_multiple_of(planes::SPAN)..indices.end / planes::SPAN * planes::SPAN;
    for plane in (0..PLANES).rev() {
        let sites =
            planes::site_address(plane, spans.start)..planes::site_address(plane, spans.end);
        let base = planes::entry_address(plane, 0);
        // SAFETY: the shadow of memory that is being forgotten, with no claim of a neighbour in it.
        let zeroed = unsafe {
            kernel::release(sites);
            kernel::release(base + spans.start..base + spans.end)
        };
        if plane == 0 {
            clear(indices.start..zeroed.start - base);
            clear(zeroed.end - base..indices.end);
        }
    }
}

/// A small heap block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub start: usize,
    pub size: usize,
    pub thread: ThreadId,
    pub point: SiteId,
}

impl Block {
    pub const SIZE_LIMIT: usize = 1 << 16;
}

/// Describes a block in the shadow of the word before it, which must belong to the allocator. To
/// accesses the mark is an empty entry. It takes no memory, and goes when that word is forgotten.
#[inline]
pub fn mark_block(block: Block) {
    let word = Word::containing(block.start - WORD);
    let facts = u64::from(block.thread.0) * Block::SIZE_LIMIT as u64 + block.size as u64;
    word.note_first_entry();
    word.set_unclaimed(Entry(facts << TICK_SHIFT | 1), block.point);
}

/// The nearest marked block that starts at or before `address`.
pub fn block_before(address: usize) -> Option<Block> {
    let last = address / WORD * WORD;
    (last.saturating_sub(Block::SIZE_LIMIT).max(WORD)..=last).rev().step_by(WORD).find_map(
        |start| {
            let word = Word::containing(start - WORD);
            let mark = PAGES_WITH_ENTRIES.contains(word.index()).then(|| word.entry(0))?;
            (mark.is_empty() && mark != Entry::EMPTY).then(|| Block {
                start,
                size: mark.time() as usize % Block::SIZE_LIMIT,
                thread: ThreadId((mark.time() / Block::SIZE_LIMIT as u64) as u32),
                point: word.site(0).id(),
            })
        },
    )
}
