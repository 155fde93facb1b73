//! Checks one access against one word's entries, and adds it to them. Runs under the claim.

use super::planes::{PAGES_WITH_ENTRIES, PLANES, Word};
use super::recorder::is_orphan;
use super::tail::{Item, Tail};
use super::{Entry, Race, Recorder};
use crate::sites::{self, SiteId};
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

impl Recorder {
    #[inline(always)]
    pub(super) fn update(&mut self, touch: Touch) {
        if self.update_short_list(touch).is_none() {
            self.update_any_list(touch.address, touch.bytes, touch.kind, touch.point);
        }
    }

    /// `update_any_list` for up to two entries and no race. Otherwise changes nothing.
    #[inline(always)]
    fn update_short_list(&self, touch: Touch) -> Option<()> {
        let word = Word::containing(touch.address);
        let new = self.key().access(touch.kind, touch.bytes);
        let first = word.entry(0);
        if first.is_empty() {
            PAGES_WITH_ENTRIES.insert(word.index());
            word.set(0, new, touch.point);
            return Some(());
        }
        let mut second = Entry::EMPTY;
        if first.has_more() {
            second = word.entry(1);
            if second.has_more() || second.can_merge(new) {
                return None;
            }
            second = self.remainder(second, touch)?;
        }
        if first.can_merge(new) {
            let site = merged_site(Item { entry: first, site: word.site(0) }, touch)?;
            if !second.is_empty() {
                word.set_entry(1, second);
            }
            word.set(0, first.merged(new).with_more(!second.is_empty()), site);
            return Some(());
        }
        let first = self.remainder(first, touch)?;
        match (first.is_empty(), second.is_empty()) {
            (true, true) => {}
            (true, false) => word.set_entry(1, second),
            (false, true) => word.set(1, first.with_more(false), word.site(0)),
            (false, false) => {
                word.set(2, second, word.site(1));
                word.set(1, first, word.site(0));
            }
        }
        word.set(0, new.with_more(!first.is_empty() || !second.is_empty()), touch.point);
        Some(())
    }

    /// What is left of an old entry beside the new access. Nothing if they race.
    #[inline(always)]
    fn remainder(&self, old: Entry, touch: Touch) -> Option<Entry> {
        if self.is_after(old) {
            Some(old.outlasting(touch.kind, touch.bytes))
        } else {
            (old.conflicts(touch.kind, touch.bytes) == 0).then_some(old)
        }
    }

    #[inline(never)]
    fn update_any_list(&mut self, address: usize, bytes: u8, kind: AccessKind, point: SiteId) {
        let touch = Touch { address, bytes, kind, point };
        let word = Word::containing(address);
        self.scratch.clear();
        self.scratch.push(Item { entry: self.key().access(kind, bytes), site: point });
        let mut more = true;
        for plane in 0..PLANES {
            if more {
                let entry = word.entry(plane);
                more = entry.has_more();
                self.carry_over(
                    Item { entry: entry.with_more(false), site: word.site(plane) },
                    touch,
                );
            }
        }
        if more {
            Tail::of(word).items().for_each(|item| self.carry_over(item, touch));
        }

        if self.scratch.len() > PLANES {
            self.store_tail(word);
        } else if more {
            Tail::default().attach(word);
        }
        // Last to first, so that a reader without the claim never follows a link to an old entry.
        for (plane, item) in self.scratch.iter().enumerate().take(PLANES).rev() {
            word.set(plane, item.entry.with_more(plane + 1 < self.scratch.len()), item.site);
        }
    }

    /// Adds what is left of an old item to the new list, whose first item is the new access.
    #[inline(always)]
    fn carry_over(&mut self, old: Item, touch: Touch) {
        let newest = self.scratch[0].entry;
        if old.entry.can_merge(newest)
            && newest == self.key().access(touch.kind, touch.bytes)
            && let Some(site) = merged_site(old, touch)
        {
            self.scratch[0] = Item { entry: old.entry.merged(newest), site };
            return;
        }
        let entry = self.remainder(old.entry, touch).unwrap_or_else(|| {
            self.note_race(old, touch);
            old.entry
        });
        if !entry.is_empty() {
            self.scratch.push(Item { entry, site: old.site });
        }
    }

    fn store_tail(&mut self, word: Word) {
        // Orphans never get ordered, so they would pile up. One races wherever its like would.
        let mut orphans = alloc::vec::Vec::<Entry>::new();
        let mut position = 0;
        self.scratch.retain(|item| {
            position += 1;
            if position <= PLANES || !is_orphan(item.entry) {
                return true;
            }
            let is_new = !orphans.iter().any(|orphan| orphan.acts_like(item.entry));
            orphans.extend(is_new.then_some(item.entry));
            is_new
        });
        let items = &self.scratch[PLANES..];
        if !Tail::of(word).holds(items) {
            self.recent_tails.share(items).attach(word);
        }
    }

    #[cold]
    fn note_race(&mut self, old: Item, touch: Touch) {
        let conflicts = old.entry.conflicts(touch.kind, touch.bytes);
        for offset in (0..8).filter(|offset| conflicts >> offset & 1 != 0) {
            let earlier_point = sites::point_of_byte(old.site, offset);
            // A range races with the same access word after word.
            let is_known =
                |race: &Race| (race.point, race.earlier_point) == (touch.point, earlier_point);
            if !self.races.iter().any(is_known) {
                self.races.push(Race {
                    address: touch.address + offset as usize,
                    kind: touch.kind,
                    point: touch.point,
                    earlier_kind: old.entry.kind_of_byte(offset),
                    earlier_point,
                    earlier_epoch: old.entry.epoch(),
                });
            }
        }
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
