//! The shadow of shared memory, whose claims a killed process may leave taken.
//!
//! A claim does not name its holder. Instead, a thread says on which page it works before it takes
//! one there, so a claim that no living thread accounts for can be taken over.

use super::planes::{self, PAGES_WITH_ENTRIES, PAGES_WITH_TAILS, PLANES, SPAN, Word};
use super::tail::{SHARED_HEAP, Tail};
use super::{Entry, Recorder};
use crate::base::kernel::{self, PAGE};
use crate::base::layout::{self, SHARED};
use crate::base::spin::wait_until;
use crate::commons::lives::{self, Life};
use crate::commons::{Lock, Part};
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

/// By then the waiter has spun and yielded, and has begun to nap.
const TRIES_BEFORE_DOUBT: u32 = 130;
/// Any holder that is alive overwrites this as it gives the claim back.
const IN_DOUBT: u8 = 2;

impl Recorder {
    /// Runs `work`, which may claim words on the page of `place`.
    #[inline(always)]
    pub fn working_on<R>(&mut self, place: usize, work: impl FnOnce(&mut Self) -> R) -> R {
        // Taking a claim is a full fence.
        self.life.inspect(|life| life.working_on.store(place / PAGE, Relaxed));
        let result = work(self);
        self.life.inspect(|life| life.working_on.store(0, Release));
        result
    }

    #[cold]
    #[inline(never)]
    pub(super) fn claim_in_turn(&mut self, word: Word) {
        let is_free = || word.claim_flag().load(Relaxed) == 0;
        let Some(life) = self.life.filter(|_| word.is_shared()) else {
            return wait_until(|| is_free() && word.try_claim());
        };
        let mut tries = 0_u32;
        wait_until(|| {
            tries = tries.saturating_add(1);
            life.working_on.store(0, SeqCst);
            if is_free() {
                life.working_on.store(word.index() / PAGE, SeqCst);
                return word.try_claim();
            }
            tries > TRIES_BEFORE_DOUBT && take_from_the_dead(word, life)
        });
    }

    pub(super) fn recent_tails_for(&mut self, word: Word) -> &[AtomicU32] {
        match self.life.filter(|_| word.is_shared()) {
            Some(life) => life.recent_tails(),
            None => self.recent_tails.get(),
        }
    }
}

fn take_from_the_dead(word: Word, life: &Life) -> bool {
    // SAFETY: the part's one type.
    let _only_doubter = unsafe { Part::Claims.get::<Lock>() }.lock(life);
    let (flag, page) = (word.claim_flag(), word.index() / PAGE);
    let doubt = flag.fetch_update(SeqCst, SeqCst, |claim| (claim != 0).then_some(IN_DOUBT));
    let may_hold = |other: &Life| other.working_on.load(SeqCst) == page && other.is_alive();
    if doubt.is_err() || lives::all().any(may_hold) {
        return false;
    }
    life.working_on.store(page, SeqCst);
    let is_taken = flag.compare_exchange(IN_DOUBT, 1, SeqCst, SeqCst).is_ok();
    if is_taken {
        // One of their lists may be half written.
        let span = word.index() / SPAN * SPAN;
        planes::words(span..span + SPAN).for_each(|word| word.set_entry(0, Entry::EMPTY));
    }
    is_taken
}

/// The shadow of a range of places, in each plane.
fn planes_of(places: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let Range { start, end } = places;
    let each = move |plane| {
        [planes::entry_address, planes::site_address].map(|at| at(plane, start)..at(plane, end))
    };
    (0..PLANES)
        .flat_map(each)
        .chain(core::iter::once(layout::TAILS + start / 2..layout::TAILS + end / 2))
}

/// All that processes must map alike.
pub fn shared_storage() -> impl Iterator<Item = Range<usize>> {
    let sets = [PAGES_WITH_ENTRIES, PAGES_WITH_TAILS].into_iter();
    let heap = SHARED_HEAP.start..SHARED_HEAP.start + SHARED_HEAP.size;
    planes_of(SHARED).chain(sets.flat_map(|set| set.storage_of(SHARED))).chain([heap])
}

/// The pages that hold nothing but the newest entries of the words in `range`.
pub fn pages_of_newest(range: Range<usize>) -> Range<usize> {
    let indices = layout::indices(range.start, range.len());
    kernel::whole_pages(
        planes::entry_address(0, indices.start)..planes::entry_address(0, indices.end),
    )
}

pub fn touched_pages(places: Range<usize>) -> usize {
    let mut bytes = 0;
    PAGES_WITH_ENTRIES.for_each_run(places, |run| bytes += run.len());
    bytes / PAGE
}

/// Forgets places that no process uses, and gives their shadow back. Their last two pages, and the
/// two before their first, must never be used.
pub fn discard_shared(places: Range<usize>) {
    PAGES_WITH_TAILS.drain(places.clone(), |run| {
        let tailed = planes::words(run).filter(|&word| Tail::of(word) != Tail::default());
        tailed.for_each(|word| Tail::default().attach(word));
    });
    PAGES_WITH_ENTRIES.drain(places.clone(), drop);
    for plane in planes_of(places) {
        // SAFETY: the shadow of those places, and of none that is used.
        unsafe { kernel::remove(plane.start / PAGE * PAGE..plane.end / PAGE * PAGE) };
    }
}
