//! Most accesses need only a word's first entry. These paths have the same result as `update`, with
//! less work, and give up where that is not so.

use super::planes::{PAGES_WITH_ENTRIES, SPAN, Site, Word};
use super::range::{Kind, bytes_in_word};
use super::recorder::ORPHANS;
use super::span::{Span, Words};
use super::tail::Item;
use super::update::{Touch, merged_site};
use super::{Entry, Recorder};
use crate::base::layout::WORD;
use crate::sites::{self, SiteId};
use core::ops::Range;
use unrace_model::AccessKind;

/// A word's new first entry, and what goes behind it if that changes.
#[derive(Clone, Copy)]
struct Change {
    first: Entry,
    pushed_down: Entry,
}

impl Change {
    #[inline(always)]
    fn apply(self, words: impl Words, point: Site) {
        if !self.pushed_down.is_empty() {
            words.push_down(self.pushed_down);
        }
        words.put(self.first, point);
    }
}

/// Which path is likely to suit an access.
pub enum Route {
    Repeat,
    Begin,
    Merge,
    /// It may be a repeat, or need the whole list.
    Full,
}

#[inline(always)]
pub fn route<K: Kind, const SIZE: usize>(key: Entry, address: usize) -> Route {
    let first = Word::containing(address).entry(0);
    if address % WORD + SIZE > WORD || !first.speaks_for_all() {
        Route::Full
    } else if !first.can_merge(key.access(K::KIND, 0)) {
        Route::Begin
    } else if first.covers(key.access(K::KIND, bytes_in_word::<SIZE>(address))) {
        Route::Repeat
    } else {
        Route::Merge
    }
}

/// For a thread that is alone, and must still see its accesses to shared memory: makes those to the
/// private words here repeats for this epoch. All later threads come after it, so no site is needed.
#[inline(always)]
pub fn pass_over(key: Entry, address: usize, size: usize) {
    for word in [address, address + size - 1].map(Word::containing) {
        word.note_first_entry();
        word.set_entry(0, key.access(AccessKind::Write, 0xff));
    }
}

impl Recorder {
    /// For a first entry that is not empty. `is_after` says whether the new access is after it.
    #[inline(always)]
    fn change(
        &self,
        first: Entry,
        kind: AccessKind,
        bytes: u8,
        is_after: impl FnOnce() -> bool,
    ) -> Option<Change> {
        let (new, left) = (self.key().access(kind, bytes), first.outlasting(kind, bytes));
        if !first.speaks_for_all() || !is_after() {
            None
        } else if left.is_empty() {
            Some(Change { first: new.replacing(first), pushed_down: Entry::EMPTY })
        } else if !first.has_more() && !first.can_merge(new) && !kind.is_atomic() {
            Some(Change { first: new.with_more(true).following_all(), pushed_down: left.alone() })
        } else {
            None
        }
    }

    /// Tries to record the first access of this epoch to a word. Like `try_merge`, it calls nothing,
    /// so its caller saves few registers.
    #[inline(always)]
    pub fn try_begin<K: Kind, const SIZE: usize>(
        &mut self,
        address: usize,
        point: impl FnOnce() -> Option<SiteId>,
    ) -> Option<()> {
        let (word, bytes) = (Word::containing(address), bytes_in_word::<SIZE>(address));
        let first = word.entry(0);
        let change = if first.is_empty() {
            PAGES_WITH_ENTRIES.contains(word.index()).then_some(())?;
            Change { first: self.key().access(K::KIND, bytes), pushed_down: Entry::EMPTY }
        } else {
            self.change(first, K::KIND, bytes, || {
                self.clock().known().knows(first.epoch()) && ORPHANS.is_empty()
            })?
        };
        self.commit(word, first, change, Site::new(point()?))
    }

    /// Tries to record a further access of this epoch to a word.
    #[inline(always)]
    pub fn try_merge<K: Kind, const SIZE: usize>(
        &mut self,
        address: usize,
        point: impl FnOnce() -> Option<SiteId>,
    ) -> Option<()> {
        let (word, bytes) = (Word::containing(address), bytes_in_word::<SIZE>(address));
        let (first, new) = (word.entry(0), self.key().access(K::KIND, bytes));
        (first.speaks_for_all() && first.can_merge(new)).then_some(())?;
        // Only this thread can put its entry first, so the site is good if the entry is still there.
        let old = Item { entry: first, site: Site::new(word.site(0).id()) };
        let touch = Touch { address, bytes, kind: K::KIND, point: Site::new(point()?) };
        let site = merged_site(old, touch, sites::recent_split)?;
        self.commit(
            word,
            first,
            Change { first: first.merged(new), pushed_down: Entry::EMPTY },
            site,
        )
    }

    #[inline(always)]
    fn commit(&mut self, word: Word, expected: Entry, change: Change, site: Site) -> Option<()> {
        self.try_claim(word)?;
        let is_unchanged = word.entry(0) == expected;
        if is_unchanged {
            change.apply(word, site);
        }
        self.unclaim(word);
        is_unchanged.then_some(())
    }

    /// Records an access to the whole words in `words`, which lie in one claimed span, for as long as
    /// their first entries are the same. Returns where it stopped, which may be the start.
    #[inline(always)]
    pub(super) fn update_alike(&self, words: Range<usize>, kind: AccessKind, point: Site) -> usize {
        let start = Word::containing(words.start);
        let first = start.entry(0);
        let change = if first.is_empty() {
            start.note_first_entry();
            Some(Change { first: self.key().access(kind, 0xff), pushed_down: Entry::EMPTY })
        } else {
            self.change(first, kind, 0xff, || self.is_after(first))
        };
        let Some(change) = change else { return words.start };
        if words.len() == SPAN
            && let Some(span) = Span::if_uniform(start, first)
        {
            change.apply(span, point);
            return words.end;
        }
        for done in 0..words.len() / WORD {
            if start.further(done).entry(0) != first {
                return words.start + done * WORD;
            }
            change.apply(start.further(done), point);
        }
        words.end
    }
}
