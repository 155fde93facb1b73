//! Whole words in a row mostly have the same past, so what an access does to the first is worked out
//! once and repeated. A shortcut for `update`, with the same result.

use super::planes::{PAGES_WITH_ENTRIES, Site, Word};
use super::{Entry, Recorder};
use crate::base::layout::WORD;
use core::ops::Range;
use unrace_model::AccessKind;

impl Recorder {
    /// Records an access to the whole words in `words`, which lie in one claimed span, for as long as
    /// they are like the first. Returns where it stopped: at the start, if that word has a long
    /// list, a race, or a part that this epoch has written.
    #[inline(always)]
    pub(super) fn update_alike(&self, words: Range<usize>, kind: AccessKind, point: Site) -> usize {
        let (start, new) = (Word::containing(words.start), self.key().access(kind, 0xff));
        let first = start.entry(0);
        let second = if first.has_more() { start.entry(1) } else { Entry::EMPTY };
        if first.is_empty() {
            PAGES_WITH_ENTRIES.insert(start.index());
            return for_each_like(words, first, second, |word| word.set(0, new, point));
        }
        if second.has_more()
            || !self.is_after(first)
            || (first.has_more() && !self.is_after(second))
        {
            return words.start;
        }
        let left = [first, second.behind(first)].map(|old| old.outlasting(kind, 0xff).alone());
        match left.map(Entry::is_empty) {
            [true, true] => for_each_like(words, first, second, |word| word.set(0, new, point)),
            [true, false] if !left[1].can_merge(new) => {
                for_each_like(words, first, second, |word| {
                    word.set_entry(1, left[1]);
                    word.set(0, new.with_more(true), point);
                })
            }
            [false, true] if !left[0].can_merge(new) => {
                for_each_like(words, first, second, |word| {
                    word.set(1, left[0], word.site(0));
                    word.set(0, new.with_more(true), point);
                })
            }
            _ => words.start,
        }
    }
}

#[inline(always)]
fn for_each_like(words: Range<usize>, first: Entry, second: Entry, change: impl Fn(Word)) -> usize {
    let (mut address, mut word) = (words.start, Word::containing(words.start));
    loop {
        change(word);
        (address, word) = (address + WORD, word.next_in_span());
        if address >= words.end
            || word.entry(0) != first
            || (first.has_more() && word.entry(1) != second)
        {
            return address;
        }
    }
}
