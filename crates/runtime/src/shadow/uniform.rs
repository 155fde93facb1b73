//! Whole words in a row mostly have the same past, so what an access does to the first is worked out
//! once and repeated. A shortcut for `update`, with the same result.

use super::planes::{SPAN, Site, Word};
use super::span::{Span, Words};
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
        let left = first.outlasting(kind, 0xff);
        let (new, kept) = if first.is_empty() {
            start.note_first_entry();
            (new, Entry::EMPTY)
        } else if !first.speaks_for_all() || !self.is_after(first) {
            return words.start;
        } else if left.is_empty() {
            (new.replacing(first), Entry::EMPTY)
        } else if !first.has_more() && !first.can_merge(new) && !kind.is_atomic() {
            (new.with_more(true).following_all(), left.alone())
        } else {
            return words.start;
        };
        if words.len() == SPAN
            && let Some(span) = Span::if_uniform(start, first)
        {
            change(span, new, point, kept);
            return words.end;
        }
        for done in 0..words.len() / WORD {
            if start.further(done).entry(0) != first {
                return words.start + done * WORD;
            }
            change(start.further(done), new, point, kept);
        }
        words.end
    }
}

#[inline(always)]
fn change(words: impl Words, new: Entry, point: Site, kept: Entry) {
    if !kept.is_empty() {
        words.push_down(kept);
    }
    words.put(0, new, point);
}
