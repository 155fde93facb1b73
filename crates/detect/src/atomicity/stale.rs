//! Stale values (after Burrows and Leino, "Finding Stale-Value Errors in Concurrent Programs", 2004):
//! a thread reads a variable under a lock, and writes it under a later hold without reading it
//! again. What another thread writes in between is lost.
//!
//! Departures: values are not followed, so the write need not depend on the read. A section that
//! also wrote the variable has made its update, as one does that claims a `busy` flag. One that
//! changes an index which the later one reads has taken an item from a slot that is then filled
//! again. Another thread must have a write that could come in between.

use super::history::History;
use super::suspicion;
use super::view::{Access, Bytes, View, word_of};
use crate::Finding;
use crate::recent::Recent;
use alloc::{rc::Rc, vec, vec::Vec};

const MESSAGE: &str =
    "a value read in one critical section may be stale when a later one overwrites it";
const KEPT_READS: usize = 512;

/// The bytes whose last access by a thread was a read, in a section that has ended.
#[derive(Default)]
pub struct ReadValues(Recent<Bytes, Rc<View>, KEPT_READS>);

pub struct Overwrite {
    bytes: Bytes,
    pub read: Rc<View>,
}

impl ReadValues {
    /// Removes the bytes of an access, and returns them if it is a write.
    pub fn take(&mut self, access: &Access) -> Vec<Overwrite> {
        let (range, mut overwrites) = (access.range(), Vec::new());
        let first = Bytes { word: word_of(range.start), mask: 0 };
        for (bytes, read) in self.0.take_from(&first, |bytes| bytes.word < range.end) {
            let accessed = Bytes::within(bytes.word, &range).mask;
            if let Some(rest) = bytes.only(!accessed) {
                self.0.insert(rest, read.clone());
            }
            let overwritten = bytes.only(accessed).filter(|_| access.writes);
            overwrites.extend(overwritten.map(|bytes| Overwrite { bytes, read }));
        }
        overwrites
    }

    pub fn remember(&mut self, view: &Rc<View>) {
        for word in view.words().iter().filter(|_| !view.is_partial) {
            if let Some(bytes) = (Bytes { word: word.address, mask: word.read }).only(!word.written)
            {
                self.0.insert(bytes, view.clone());
            }
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

/// `second` is the section that made the overwrite.
pub fn check(
    Overwrite { bytes, read: first }: &Overwrite,
    second: &View,
    intruder: &View,
    history: &History,
) -> Option<Finding> {
    let lost = bytes.only(intruder.word(bytes.word).written)?;
    let is_refill =
        || first.words().iter().any(|word| word.written & second.word(word.address).read != 0);
    let is_suspect = first.shares_a_lock_with(second)
        && !is_refill()
        && intruder.excludes(second)
        && intruder.fits_between(first, second)
        && history.is_one_object(lost, [first, intruder]);
    let address = is_suspect.then(|| lost.first())?;
    let events = vec![
        first.event(address, false)?,
        intruder.event(address, true)?,
        second.event(address, true)?,
    ];
    Some(suspicion(MESSAGE, address, events))
}
