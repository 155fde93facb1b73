//! The sections that have ended, found by the words that they touched.

use super::stale::Overwrite;
use super::view::{Bytes, Moment, View};
use crate::happens_before::forget;
use alloc::{collections::BTreeMap, rc::Rc, vec::Vec};
use core::ops::Range;
use unrace_model::Address;

/// A word remembers this many sections that wrote it, and as many that only read it.
const SECTIONS_PER_WORD: usize = 6;
/// The newest sections are kept up to this weight, and at times up to twice as much.
const KEPT_WEIGHT: usize = 1 << 17;

/// A view, with the earlier ones of its thread that it may form one step with.
pub struct Section {
    pub view: Rc<View>,
    pub first_halves: Vec<Rc<View>>,
    pub overwrites: Vec<Overwrite>,
}

impl Section {
    fn weight(&self) -> usize {
        let reads = self.overwrites.iter().map(|overwrite| &overwrite.read);
        self.first_halves.iter().chain(reads).chain([&self.view]).map(|view| view.weight()).sum()
    }
}

#[derive(Default)]
pub struct History {
    words: BTreeMap<Address, Past>,
    added_weight: usize,
}

struct Past {
    /// Older views are about another object at this address.
    since: Moment,
    /// Oldest first.
    readers: Vec<Rc<Section>>,
    writers: Vec<Rc<Section>>,
}

impl History {
    /// Returns the sections of other threads that may conflict with the new one.
    pub fn add(&mut self, section: &Rc<Section>) -> Vec<Rc<Section>> {
        if self.added_weight > KEPT_WEIGHT {
            self.drop_oldest();
        }
        self.added_weight += section.weight();
        let (view, mut rivals) = (&section.view, Vec::new());
        for word in view.words() {
            let past = self.words.entry(Address(word.address)).or_insert(Past {
                since: view.closed,
                readers: Vec::new(),
                writers: Vec::new(),
            });
            let writes = word.written != 0;
            let others = past.writers.iter().chain(past.readers.iter().filter(|_| writes));
            rivals.extend(others.filter(|other| other.view.thread != view.thread).cloned());
            let peers = if writes { &mut past.writers } else { &mut past.readers };
            if let Some(index) = replaced_by(view, word.address, peers) {
                peers.remove(index);
            }
            peers.push(section.clone());
        }
        rivals.sort_unstable_by_key(|rival| rival.view.closed);
        rivals.dedup_by_key(|rival| rival.view.closed);
        rivals
    }

    /// A section that only reads one word polls a flag. These are the sections that only set it.
    pub fn setters_of_flag(&self, poll: &View) -> impl Iterator<Item = &View> {
        let flag = poll.only_word().filter(|word| word.written == 0);
        flag.into_iter().flat_map(|flag| {
            let past = self.words.get(&Address(flag.address));
            let writers = past.into_iter().flat_map(|past| &past.writers).map(|it| &*it.view);
            writers.filter(move |view| {
                view.only_word().is_some_and(|set| set.written & flag.read != 0)
            })
        })
    }

    pub fn forget(&mut self, bytes: &Range<u64>) {
        forget(&mut self.words, Address(bytes.start), bytes.end - bytes.start);
    }

    /// Whether the bytes have belonged to one object from the first of the views until now.
    pub fn is_one_object(&self, bytes: Bytes, views: [&View; 2]) -> bool {
        let past = self.words.get(&Address(bytes.word));
        past.is_some_and(|past| views.iter().all(|view| past.since <= view.closed))
    }

    fn drop_oldest(&mut self) {
        self.added_weight = 0;
        let sections =
            self.words.values().flat_map(|past| past.readers.iter().chain(&past.writers));
        let mut sections: Vec<_> = sections.collect();
        sections.sort_unstable_by_key(|section| section.view.closed);
        sections.dedup_by_key(|section| section.view.closed);
        let mut weight = 0;
        let too_old = sections.iter().rfind(|section| {
            weight += section.weight();
            weight > KEPT_WEIGHT
        });
        let Some(too_old) = too_old.map(|section| section.view.closed) else { return };
        self.words.retain(|_, past| {
            past.readers.retain(|section| section.view.closed > too_old);
            past.writers.retain(|section| section.view.closed > too_old);
            !(past.readers.is_empty() && past.writers.is_empty())
        });
    }
}

/// A busy thread makes room among its own sections, so that it cannot push out a quiet one's.
fn replaced_by(view: &View, word: u64, peers: &[Rc<Section>]) -> Option<usize> {
    let is_own = |peer: &Rc<Section>| peer.view.thread == view.thread;
    let is_same = |peer: &Rc<Section>| {
        is_own(peer) && peer.view.site == view.site && peer.view.word(word) == view.word(word)
    };
    let oldest = || peers.iter().position(is_own).unwrap_or(0);
    peers.iter().position(is_same).or_else(|| (peers.len() == SECTIONS_PER_WORD).then(oldest))
}
