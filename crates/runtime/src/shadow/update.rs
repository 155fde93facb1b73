//! Checks one access against one word's entries, and adds it to them. Runs under the claim.

use super::planes::{PAGES_WITH_ENTRIES, PLANES, Word};
use super::recorder::is_orphan;
use super::tail::{Item, Tail};
use super::{Entry, Race, Recorder, huge_pages};
use crate::sites::{self, SiteId};
use alloc::vec::Vec;
use unrace_model::AccessKind;

/// The part of an access that falls in one word.
#[derive(Clone, Copy)]
pub(super) struct Touch {
    /// The word's own address.
    pub address: usize,
    pub bytes: u8,
    pub kind: AccessKind,
    pub point: SiteId,
}

/// A word's new list, written over the old one as that is read. The new access comes first, so the
/// writing is one item behind.
struct Rewrite {
    word: Word,
    written: usize,
    pending: Item,
    has_merged: bool,
}

impl Recorder {
    #[inline(always)]
    pub(super) fn update(&mut self, touch: Touch) {
        let word = Word::containing(touch.address);
        let new = self.key().access(touch.kind, touch.bytes);
        let mut old = word.entry(0);
        if old.is_empty() {
            note_first_entry(word);
            return word.set(0, new, touch.point);
        }
        let pending = Item { entry: new, site: touch.point };
        let mut list = Rewrite { word, written: 0, pending, has_merged: false };
        // Written out, so that each plane has its own branches for the processor to predict.
        macro_rules! carry_over {
            ($plane:literal) => {
                self.carry_over(&mut list, old, word.site($plane), touch);
                if !old.has_more() {
                    return word.set(list.written, list.pending.entry, list.pending.site);
                }
            };
        }
        carry_over!(0);
        old = word.entry(1);
        carry_over!(1);
        old = word.entry(2);
        carry_over!(2);
        self.finish_long_list(list, touch);
    }

    #[inline(always)]
    fn carry_over(&mut self, list: &mut Rewrite, old: Entry, site: SiteId, touch: Touch) {
        let (old, new) = (old.with_more(false), self.key().access(touch.kind, touch.bytes));
        if old.can_merge(new)
            && !list.has_merged
            && let Some(site) = merged_site(Item { entry: old, site }, touch)
        {
            list.has_merged = true;
            match list.written {
                0 => list.pending = Item { entry: old.merged(new), site },
                _ => list.word.set(0, old.merged(new).with_more(true), site),
            }
            return;
        }
        let entry = self.remainder(Item { entry: old, site }, touch);
        if !entry.is_empty() {
            list.word.set(list.written, list.pending.entry.with_more(true), list.pending.site);
            list.written += 1;
            list.pending = Item { entry, site };
        }
    }

    /// What is left of an old entry beside the new access.
    #[inline(always)]
    fn remainder(&mut self, old: Item, touch: Touch) -> Entry {
        if self.is_after(old.entry) {
            return old.entry.outlasting(touch.kind, touch.bytes);
        }
        if old.entry.conflicts(touch.kind, touch.bytes) != 0 {
            self.note_race(
                old.entry,
                old.site,
                touch.address,
                touch.bytes,
                touch.kind,
                touch.point,
            );
        }
        old.entry
    }

    /// Goes on from the last plane.
    #[inline(always)]
    fn finish_long_list(&mut self, mut list: Rewrite, touch: Touch) {
        let (word, last) = (list.word, PLANES - 1);
        let old = word.entry(last);
        let had_tail = old.has_more();
        self.carry_over(&mut list, old, word.site(last), touch);
        if had_tail || list.written == PLANES {
            self.rewrite_tail(&list, had_tail, &touch);
        } else {
            word.set(list.written, list.pending.entry, list.pending.site);
        }
    }

    #[inline(never)]
    fn rewrite_tail(&mut self, list: &Rewrite, had_tail: bool, touch: &Touch) {
        let (word, new) = (list.word, self.key().access(touch.kind, touch.bytes));
        let old_tail = if had_tail { Tail::of(word) } else { Tail::default() };
        let mut items = core::mem::take(&mut self.scratch);
        items.clear();
        items.extend((0..list.written).map(|plane| Item {
            entry: word.entry(plane).with_more(false),
            site: word.site(plane),
        }));
        items.push(list.pending);
        let (mut has_merged, mut orphans) = (list.has_merged, Vec::<Entry>::new());
        for old in old_tail.items() {
            if old.entry.can_merge(new)
                && !has_merged
                && let Some(site) = merged_site(old, *touch)
            {
                (has_merged, items[0]) = (true, Item { entry: old.entry.merged(new), site });
                continue;
            }
            let entry = self.remainder(old, *touch);
            // Orphans never get ordered, so they would pile up. One races wherever its like would.
            if is_orphan(entry) {
                if orphans.iter().any(|orphan| orphan.acts_like(entry)) {
                    continue;
                }
                orphans.push(entry);
            }
            items.extend((!entry.is_empty()).then_some(Item { entry, site: old.site }));
        }
        match items.get(PLANES..).unwrap_or_default() {
            tail if Tail::of(word).holds(tail) => {}
            [] => Tail::default().attach(word),
            tail => self.recent_tails.share(tail).attach(word),
        }
        for (plane, item) in items.iter().enumerate().take(PLANES).rev() {
            word.set(plane, item.entry.with_more(plane + 1 < items.len()), item.site);
        }
        self.scratch = items;
    }

    /// Takes its arguments one by one, so that the usual path need not keep them in memory.
    #[cold]
    #[inline(never)]
    fn note_race(
        &mut self,
        old: Entry,
        old_site: SiteId,
        word: usize,
        bytes: u8,
        kind: AccessKind,
        point: SiteId,
    ) {
        let conflicts = old.conflicts(kind, bytes);
        for offset in (0..8).filter(|offset| conflicts >> offset & 1 != 0) {
            let earlier_point = sites::point_of_byte(old_site, offset);
            // A range races with the same access word after word.
            if !self
                .races
                .iter()
                .any(|race| (race.point, race.earlier_point) == (point, earlier_point))
            {
                self.races.push(Race {
                    address: word + offset as usize,
                    kind,
                    point,
                    earlier_kind: old.kind_of_byte(offset),
                    earlier_point,
                    earlier_epoch: old.epoch(),
                });
            }
        }
    }
}

#[inline(always)]
pub(super) fn note_first_entry(word: Word) {
    #[cold]
    #[inline(never)]
    fn note_new_page(word: Word) {
        PAGES_WITH_ENTRIES.insert(word.index());
        huge_pages::consider(word);
    }
    if !PAGES_WITH_ENTRIES.contains(word.index()) {
        note_new_page(word);
    }
}

/// The site of an entry of this epoch once the new access is part of it.
#[inline(always)]
fn merged_site(old: Item, touch: Touch) -> Option<SiteId> {
    let kept = if touch.kind.writes() { old.entry.written() } else { old.entry.touched() };
    let taken = touch.bytes & !kept;
    if old.site == touch.point || taken == 0 {
        Some(old.site)
    } else if old.entry.touched() & !taken == 0 {
        Some(touch.point)
    } else {
        sites::split(touch.point, taken, old.site)
    }
}
