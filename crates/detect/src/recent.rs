//! A map that stays small by forgetting what was stored longest ago.

use alloc::{collections::BTreeMap, vec::Vec};
use core::ops::RangeBounds;

/// Keeps at least the last `KEPT` insertions, and at most twice as many entries.
pub struct Recent<K, V, const KEPT: usize> {
    entries: BTreeMap<K, (u64, V)>,
    insertions: u64,
}

impl<K, V, const KEPT: usize> Default for Recent<K, V, KEPT> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), insertions: 0 }
    }
}

impl<K: Ord + Clone, V, const KEPT: usize> Recent<K, V, KEPT> {
    pub fn insert(&mut self, key: K, value: V) {
        self.insert_and_forget(key, value, |_, _| {});
    }

    /// `forgetting` sees each entry that has to make room.
    pub fn insert_and_forget(&mut self, key: K, value: V, mut forgetting: impl FnMut(&K, &V)) {
        self.insertions += 1;
        self.entries.insert(key, (self.insertions, value));
        if self.entries.len() > 2 * KEPT {
            self.entries.retain(|key, (inserted, value)| {
                let is_recent = self.insertions - *inserted < KEPT as u64;
                if !is_recent {
                    forgetting(key, value);
                }
                is_recent
            });
        }
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (&K, &V)> {
        self.entries.range(keys).map(|(key, (_, value))| (key, value))
    }

    pub fn values_mut(&mut self, keys: impl RangeBounds<K>) -> impl Iterator<Item = &mut V> {
        self.entries.range_mut(keys).map(|(_, (_, value))| value)
    }

    /// Removes the run of entries that starts at `first` and whose keys all `belong`.
    pub fn take_from(&mut self, first: &K, belong: impl Fn(&K) -> bool) -> Vec<(K, V)> {
        let keys = self.entries.range(first..).map(|(key, _)| key);
        let keys: Vec<K> = keys.take_while(|key| belong(key)).cloned().collect();
        let taken = keys.iter().filter_map(|key| self.entries.remove_entry(key));
        taken.map(|(key, (_, value))| (key, value)).collect()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_entries_make_room() {
        let (mut recent, mut forgotten) = (Recent::<u8, (), 2>::default(), Vec::new());
        for key in [1, 2, 3, 4, 1, 5] {
            recent.insert_and_forget(key, (), |&key, ()| forgotten.push(key));
        }
        assert_eq!(forgotten, [2, 3, 4]);
        assert_eq!(recent.take_from(&0, |_| true), [(1, ()), (5, ())]);
    }
}
