//! Checks one access against one word's entries, and adds it to them. Runs under the claim.

use super::planes::{PLANES, Site, Word};
use super::range::covers;
use super::recorder::{is_inherited, is_orphan};
use super::tail::{self, Item, Tail};
use super::{Entry, Race, Recorder};
use crate::sites::{self, SiteId};
use alloc::vec::Vec;
use unrace_model::AccessKind;

/// A list this long is worth a second look.
const CROWDED: usize = 32;

/// The part of an access that falls in one word.
#[derive(Clone, Copy)]
pub(super) struct Touch {
    /// The word's own address.
    pub address: usize,
    pub bytes: u8,
    pub kind: AccessKind,
    pub point: Site,
}

/// A word's new list, written over the old one as that is read. The new access comes first, so the
/// writing is one item behind.
struct Rewrite {
    word: Word,
    written: usize,
    pending: Item,
    has_merged: bool,
    /// The old list's first entry.
    first: Entry,
    /// All that was kept so far happens before the new access, which is a plain one.
    follows_all: bool,
}

impl Rewrite {
    #[inline(always)]
    fn finish(self) {
        self.word.set(self.written, self.pending.entry, self.pending.site);
        if self.follows_all && self.written > 0 {
            self.word.set_entry(0, self.word.entry(0).following_all());
        }
    }
}

impl Recorder {
    #[inline(always)]
    pub(super) fn update(&mut self, touch: Touch) {
        let word = Word::containing(touch.address);
        let new = self.key().access(touch.kind, touch.bytes);
        let first = word.entry(0);
        if first.is_empty() {
            word.note_first_entry();
            return word.set(0, new, touch.point);
        }
        if first.speaks_for_all() {
            if first.can_merge(new) {
                if let Some(site) =
                    merged_site(Item { entry: first, site: word.site(0) }, touch, sites::split)
                {
                    return word.set(0, first.merged(new), site);
                }
            } else if first.outlasting(touch.kind, touch.bytes).is_empty() && self.is_after(first) {
                return word.set(0, new.replacing(first), touch.point);
            }
        }
        let pending = Item { entry: new, site: touch.point };
        let follows_all = !touch.kind.is_atomic();
        let mut list = Rewrite { word, written: 0, pending, has_merged: false, first, follows_all };
        // Written out, so that each plane has its own branches for the processor to predict.
        macro_rules! carry_over {
            ($plane:literal, $old:expr) => {
                let old = $old;
                self.carry_over(&mut list, old, word.site($plane), touch);
                if !old.has_more() {
                    return list.finish();
                }
            };
        }
        carry_over!(0, first);
        carry_over!(1, word.entry(1).behind(first));
        carry_over!(2, word.entry(2).behind(first));
        self.finish_long_list(list, touch);
    }

    #[inline(always)]
    fn carry_over(&mut self, list: &mut Rewrite, old: Entry, site: Site, touch: Touch) {
        let (old, new) = (old.alone(), self.key().access(touch.kind, touch.bytes));
        if old.can_merge(new)
            && !list.has_merged
            && let Some(site) = merged_site(Item { entry: old, site }, touch, sites::split)
        {
            list.has_merged = true;
            match list.written {
                0 => list.pending = Item { entry: old.merged(new), site },
                _ => list.word.set(0, old.merged(new).with_more(true), site),
            }
            return;
        }
        let entry = self.remainder(Item { entry: old, site }, touch, &mut list.follows_all);
        if !entry.is_empty() {
            list.word.set(list.written, list.pending.entry.with_more(true), list.pending.site);
            list.written += 1;
            list.pending = Item { entry, site };
        }
    }

    /// What is left of an old entry beside the new access.
    #[inline(always)]
    fn remainder(&mut self, old: Item, touch: Touch, follows_all: &mut bool) -> Entry {
        if self.is_after(old.entry) || is_inherited(old.entry, touch.address) {
            return old.entry.outlasting(touch.kind, touch.bytes);
        }
        *follows_all = false;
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
        let old = word.entry(last).behind(list.first);
        let had_tail = old.has_more();
        self.carry_over(&mut list, old, word.site(last), touch);
        if had_tail || list.written == PLANES {
            self.rewrite_tail(&list, had_tail, &touch);
        } else {
            list.finish();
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
        let mut follows_all = list.follows_all;
        for old in old_tail.items() {
            let old = Item { entry: old.entry.behind(list.first), ..old };
            if old.entry.can_merge(new)
                && !has_merged
                && let Some(site) = merged_site(old, *touch, sites::split)
            {
                (has_merged, items[0]) = (true, Item { entry: old.entry.merged(new), site });
                continue;
            }
            let entry = self.remainder(old, *touch, &mut follows_all);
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
            tail => tail::share(self.recent_tails_for(word), word, tail).attach(word),
        }
        for (plane, item) in items.iter().enumerate().take(PLANES).rev() {
            word.set(plane, item.entry.with_more(plane + 1 < items.len()), item.site);
        }
        if follows_all {
            word.set_entry(0, word.entry(0).following_all());
        }
        if items.len() > CROWDED && self.crowded.len() < CROWDED {
            self.crowded.push((self.key(), *touch));
        }
        self.scratch = items;
    }

    /// Threads that read a word before they synchronise each leave an entry on it, without end. But
    /// whoever learns of an epoch learns all that it came to know, so an access also stands in for
    /// what its epoch learnt of later.
    #[cold]
    #[inline(never)]
    pub(super) fn thin_out_crowded_words(&mut self) {
        for (key, touch) in core::mem::take(&mut self.crowded) {
            let (word, races) = (Word::containing(touch.address), self.races.len());
            if key == self.key() && covers(word, key.access(touch.kind, touch.bytes)) {
                self.working_on(touch.address, |recorder| {
                    recorder.claim(word);
                    recorder.update(touch);
                    recorder.unclaim(word);
                });
            }
            // They were found the first time.
            self.races.truncate(races);
        }
        self.crowded.clear();
    }

    /// Takes its arguments one by one, so that the usual path need not keep them in memory.
    #[cold]
    #[inline(never)]
    fn note_race(
        &mut self,
        old: Entry,
        old_site: Site,
        word: usize,
        bytes: u8,
        kind: AccessKind,
        point: Site,
    ) {
        let (conflicts, point) = (old.conflicts(kind, bytes), point.id());
        for offset in (0..8).filter(|offset| conflicts >> offset & 1 != 0) {
            let earlier_point = sites::point_of_byte(old_site.id(), offset);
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

/// The site of an entry of this epoch once the new access is part of it.
#[inline(always)]
pub(super) fn merged_site(
    old: Item,
    touch: Touch,
    split: impl FnOnce(SiteId, u8, SiteId) -> Option<SiteId>,
) -> Option<Site> {
    let kept = if touch.kind.writes() { old.entry.written() } else { old.entry.touched() };
    let taken = touch.bytes & !kept;
    if old.site == touch.point || taken == 0 {
        Some(old.site)
    } else if old.entry.touched() & !taken == 0 {
        Some(touch.point)
    } else {
        split(touch.point.id(), taken, old.site.id()).map(Site::new)
    }
}
