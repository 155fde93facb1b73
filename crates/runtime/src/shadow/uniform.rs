//! Whole words in a row mostly have the same past, so what an access does to the first is worked out
//! once and repeated. A shortcut for `update`, with the same result.

use super::planes::{PAGES_WITH_ENTRIES, Site, Word};
use super::{Entry, Recorder};
use crate::base::layout::WORD;
use core::ops::Range;
use unrace_model::AccessKind;

impl Recorder {
    /// Records an access to the whole words in `words`, which lie in one claimed span, for as long as
    /// their newest entries are the same. Returns where it stopped: at the start, if that word needs
    /// a look at its older entries, has a race, or has a part that this epoch has written.
    #[inline(always)]
    pub(super) fn update_alike(&self, words: Range<usize>, kind: AccessKind, point: Site) -> usize {
        let (start, new) = (Word::containing(words.start), self.key().access(kind, 0xff));
        let first = start.entry(0);
        if first.is_empty() {
            PAGES_WITH_ENTRIES.insert(start.index());
            return for_each_like(words, first, |word| word.set(0, new, point));
        }
        let left = first.outlasting(kind, 0xff);
        if !first.speaks_for_all() || !self.is_after(first) {
            words.start
        } else if left.is_empty() {
            for_each_like(words, first, |word| word.set(0, new.replacing(first), point))
        } else if !first.has_more() && !first.can_merge(new) && !kind.is_atomic() {
            for_each_like(words, first, |word| {
                word.set(1, left.alone(), word.site(0));
                word.set(0, new.with_more(true).following_all(), point);
            })
        } else {
            words.start
        }
    }
}

#[inline(always)]
fn for_each_like(words: Range<usize>, first: Entry, change: impl Fn(Word)) -> usize {
    let start = Word::containing(words.start);
    for done in 0..words.len() / WORD {
        if start.further(done).entry(0) != first {
            return words.start + done * WORD;
        }
        change(start.further(done));
    }
    words.end
}
