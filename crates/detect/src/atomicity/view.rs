//! A view: what one thread reads and writes during one hold of a lock, inner holds included.

use crate::{Epoch, Tick, VectorClock};
use alloc::{vec, vec::Vec};
use core::ops::Range;
use unrace_model::{AccessKind, Address, Event, LockMode, Operation, StackId, ThreadId};

pub const MOST_WORDS: usize = 256;
const MOST_LOCKS: usize = 16;
const WORD: u64 = 8;

/// A place in the stream of events.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

/// Some of the bytes of one aligned word.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes {
    pub word: u64,
    pub mask: u8,
}

impl Bytes {
    /// Those of `word` that lie in `range`.
    pub fn within(word: u64, range: &Range<u64>) -> Self {
        let below = |end: u64| ((1_u16 << end.saturating_sub(word).min(WORD)) - 1) as u8;
        Self { word, mask: below(range.end) & !below(range.start) }
    }

    /// Nothing if no byte is left.
    pub fn only(self, mask: u8) -> Option<Self> {
        Some(Self { mask: self.mask & mask, ..self }).filter(|bytes| bytes.mask != 0)
    }

    pub fn first(self) -> Address {
        Address(self.word + u64::from(self.mask.trailing_zeros()))
    }
}

pub const fn word_of(address: u64) -> u64 {
    address - address % WORD
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Word {
    pub address: u64,
    pub read: u8,
    pub written: u8,
}

impl Word {
    pub fn touched(self) -> u8 {
        self.read | self.written
    }

    /// The bytes that both touch, and at least one writes.
    pub fn conflicts_with(self, other: Self) -> Bytes {
        let mask = (self.written & other.touched()) | (self.touched() & other.written);
        Bytes { word: self.address, mask }
    }
}

#[derive(Clone, Copy)]
pub struct Access {
    pub address: Address,
    pub size: u64,
    pub writes: bool,
    pub stack: StackId,
}

impl Access {
    pub fn range(&self) -> Range<u64> {
        self.address.0..self.address.0.saturating_add(self.size)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct HeldLock {
    pub address: Address,
    pub mode: LockMode,
}

pub struct View {
    pub thread: ThreadId,
    /// Where the lock was taken.
    pub site: StackId,
    /// The view's own lock, then the others that were held at any time in it.
    locks: Vec<HeldLock>,
    /// Those that the thread went on holding.
    kept: Vec<HeldLock>,
    /// When the thread last held no lock.
    unlocked: Moment,
    pub opened: Moment,
    pub closed: Moment,
    epoch: Epoch,
    firmly_after: VectorClock,
    /// Sorted.
    words: Vec<Word>,
    /// Each one that added something to `words`.
    accesses: Vec<Access>,
    /// The hold touched more than is here.
    pub is_partial: bool,
}

impl View {
    pub fn open(lock: HeldLock, event: &Event, epoch: Epoch, now: Moment) -> Self {
        Self {
            thread: event.thread,
            site: event.stack,
            locks: vec![lock],
            kept: Vec::new(),
            unlocked: now,
            opened: now,
            closed: now,
            epoch,
            firmly_after: VectorClock::new(),
            words: Vec::new(),
            accesses: Vec::new(),
            is_partial: false,
        }
    }

    pub fn nest_in(&mut self, outer: &mut Self) {
        self.unlocked = outer.unlocked;
        self.locks.push(outer.locks[0]);
        if outer.locks.len() < MOST_LOCKS && !outer.locks.contains(&self.locks[0]) {
            outer.locks.push(self.locks[0]);
        }
    }

    pub fn add(&mut self, access: Access) {
        let (range, mut is_new) = (access.range(), false);
        let mut words = (word_of(range.start)..range.end).step_by(WORD as usize);
        for address in words.by_ref().take(MOST_WORDS) {
            let index = match self.find(address) {
                Ok(index) => index,
                Err(index) if self.words.len() < MOST_WORDS => {
                    self.words.insert(index, Word { address, ..Word::default() });
                    index
                }
                Err(_) => {
                    self.is_partial = true;
                    continue;
                }
            };
            let word = &mut self.words[index];
            let known = if access.writes { &mut word.written } else { &mut word.read };
            let mask = Bytes::within(address, &range).mask;
            is_new |= mask & !*known != 0;
            *known |= mask;
        }
        self.is_partial |= words.next().is_some();
        if is_new {
            self.accesses.push(access);
        }
    }

    pub fn forget(&mut self, bytes: &Range<u64>) {
        let [start, end] = [bytes.start, bytes.end].map(|at| self.find(at).unwrap_or_else(|at| at));
        if start < end {
            self.words.drain(start..end);
            self.accesses.retain(|access| !bytes.contains(&access.address.0));
        }
    }

    pub fn close<'a>(
        &mut self,
        still_open: impl Iterator<Item = &'a Self>,
        firmly_after: VectorClock,
        now: Moment,
    ) {
        self.kept.extend(still_open.map(|outer| outer.locks[0]));
        (self.firmly_after, self.closed) = (firmly_after, now);
    }

    pub fn is_of(&self, lock: Address) -> bool {
        self.locks[0].address == lock
    }

    pub fn words(&self) -> &[Word] {
        &self.words
    }

    /// Untouched, if the view does not have it.
    pub fn word(&self, address: u64) -> Word {
        self.find(address).map_or(Word { address, ..Word::default() }, |index| self.words[index])
    }

    /// Whether it updates nothing, and makes one write at most.
    pub fn is_accessor(&self) -> bool {
        self.words.iter().all(|word| word.read & word.written == 0)
            && self.accesses.iter().filter(|access| access.writes).count() <= 1
    }

    /// The word, if it touches no other and is no part of a larger section.
    pub fn only_word(&self) -> Option<Word> {
        (self.words.len() == 1 && self.kept.is_empty()).then(|| self.words[0])
    }

    /// Adds what comes before this view, but not the view itself.
    pub fn tell_past(&self, clock: &mut VectorClock) {
        let before = Tick(self.epoch.tick.0 - 1).max(clock.get(self.epoch.slot));
        clock.join(&self.firmly_after);
        clock.set(Epoch { tick: before, ..self.epoch });
    }

    /// What it costs to keep, in words.
    pub fn weight(&self) -> usize {
        const OF_THE_REST: usize = 4;
        OF_THE_REST + self.words.len().max(self.accesses.len())
    }

    /// Whether it does all that `older` did again, as the check of a condition does after a wait.
    pub fn supersedes(&self, older: &Self) -> bool {
        older.words.iter().all(|old| {
            let new = self.word(old.address);
            (old.read & !new.touched()) | (old.written & !new.written) == 0
        })
    }

    /// Whether it comes first whoever gets the locks.
    pub fn is_firmly_before(&self, other: &Self) -> bool {
        other.firmly_after.knows(self.epoch)
    }

    pub fn shares_a_lock_with(&self, other: &Self) -> bool {
        self.locks.iter().any(|lock| other.locks.iter().any(|its| its.address == lock.address))
    }

    /// Whether some lock keeps the two from overlapping.
    pub fn excludes(&self, other: &Self) -> bool {
        exclude(&self.locks, &other.locks)
    }

    pub fn excludes_by_its_own_lock(&self, other: &Self) -> bool {
        exclude(&self.locks[..1], &other.locks)
    }

    /// Whether this view could lie between two of another thread.
    pub fn fits_between(&self, first: &Self, second: &Self) -> bool {
        let is_locked_out = first.unlocked == second.unlocked && exclude(&first.kept, &self.locks);
        !is_locked_out && !self.is_firmly_before(first) && !second.is_firmly_before(self)
    }

    /// The first read, or the first write, of an address.
    pub fn event(&self, address: Address, writes: bool) -> Option<Event> {
        let is_wanted =
            |access: &&Access| access.writes == writes && access.range().contains(&address.0);
        let &Access { address, size, stack, .. } = self.accesses.iter().find(is_wanted)?;
        let kind = if writes { AccessKind::Write } else { AccessKind::Read };
        Some(Event {
            thread: self.thread,
            stack,
            operation: Operation::Access { address, size, kind },
        })
    }

    fn find(&self, address: u64) -> Result<usize, usize> {
        self.words.binary_search_by_key(&address, |word| word.address)
    }
}

fn exclude(some: &[HeldLock], others: &[HeldLock]) -> bool {
    let conflict = |one: &HeldLock, other: &HeldLock| {
        one.address == other.address && [one.mode, other.mode].contains(&LockMode::Exclusive)
    };
    some.iter().any(|one| others.iter().any(|other| conflict(one, other)))
}
