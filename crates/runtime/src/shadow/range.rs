//! Takes accesses of any size and alignment apart into words.

use super::planes::{PAGES_WITH_ENTRIES, PLANES, SPAN, Word};
use super::tail::Tail;
use super::update::Touch;
use super::{Entry, Recorder};
use crate::base::layout::{self, WORD};
use crate::sites::SiteId;
use core::ops::Range;
use unrace_model::AccessKind;

/// Past this size, freeing a block leaves no trace on pages that were never touched.
const FREED_WHOLE: usize = 128 << 10;

/// The bytes of the word at `word` that lie in `range`, which must reach into it.
#[inline(always)]
fn bytes_of(word: usize, range: &Range<usize>) -> u8 {
    let before = range.start.saturating_sub(word);
    let after = (word + WORD).saturating_sub(range.end);
    (0xff << before) & (0xff >> after)
}

/// Whether the epoch of `key` has already made this access to a word. Needs no claim: no other
/// thread can be after an epoch that is still running, so none removes its entries.
#[inline(always)]
fn is_repeat(key: Entry, address: usize, bytes: u8, kind: AccessKind) -> bool {
    let (word, new) = (Word::containing(address), key.access(kind, bytes));
    for plane in 0..PLANES {
        let entry = word.entry(plane);
        if entry.covers(new) {
            return true;
        }
        if !entry.has_more() {
            return false;
        }
    }
    is_in_tail(word, new)
}

#[inline(never)]
fn is_in_tail(word: Word, new: Entry) -> bool {
    let tail = Tail::of(word);
    tail.items().any(|item| item.entry.covers(new)) && Tail::of(word) == tail
}

impl Recorder {
    /// Records an access of `SIZE` bytes. `point` is only asked for if it is no repeat.
    #[inline(always)]
    pub fn access<const SIZE: usize>(
        &mut self,
        address: usize,
        kind: AccessKind,
        point: impl FnOnce() -> SiteId,
    ) {
        let offset = address % WORD;
        if SIZE > WORD || offset + SIZE > WORD {
            return self.access_range(address..address + SIZE, kind, point);
        }
        let bytes = (((1_u32 << SIZE.min(WORD)) - 1) << offset) as u8;
        if !is_repeat(self.key(), address, bytes, kind) {
            let touch = Touch { address: address - offset, bytes, kind, point: point() };
            self.claiming(Word::containing(address), |recorder| recorder.update(touch));
        }
    }

    /// As `access`, for a range that is not empty.
    #[inline(always)]
    pub fn access_range(
        &mut self,
        range: Range<usize>,
        kind: AccessKind,
        point: impl FnOnce() -> SiteId,
    ) {
        let mut word = range.start / WORD * WORD;
        while is_repeat(self.key(), word, bytes_of(word, &range), kind) {
            word += WORD;
            if word >= range.end {
                return;
            }
        }
        let point = point();
        self.for_each_word(word.max(range.start)..range.end, |recorder, address, bytes| {
            if !Word::containing(address).entry(0).covers(recorder.key().access(kind, bytes)) {
                recorder.update(Touch { address, bytes, kind, point });
            }
        });
    }

    /// A write to a whole block. It replaces this epoch's own writes, so a later use meets the free.
    pub fn free(&mut self, start: usize, size: usize, point: SiteId) {
        if size <= FREED_WHOLE {
            return self.overwrite(start..start + size, point);
        }
        let indices = layout::indices(start, size);
        let base = start - indices.start;
        PAGES_WITH_ENTRIES
            .for_each_run(indices, |run| self.overwrite(base + run.start..base + run.end, point));
    }

    fn overwrite(&mut self, range: Range<usize>, point: SiteId) {
        let kind = AccessKind::Write;
        self.for_each_word(range, |recorder, address, bytes| {
            let (word, new) = (Word::containing(address), recorder.key().access(kind, bytes));
            if bytes == 0xff && word.entry(0) == new {
                word.set(0, new, point);
            } else {
                recorder.update(Touch { address, bytes, kind, point });
            }
        });
    }

    /// Visits the words of a range under their claims.
    #[inline(always)]
    pub(super) fn for_each_word(
        &mut self,
        range: Range<usize>,
        mut visit: impl FnMut(&mut Self, usize, u8),
    ) {
        let mut word = range.start / WORD * WORD;
        while word < range.end {
            let end = range.end.min((word / SPAN + 1) * SPAN);
            self.claiming(Word::containing(word), |recorder| {
                while word < end {
                    visit(recorder, word, bytes_of(word, &range));
                    word += WORD;
                }
            });
        }
    }
}
