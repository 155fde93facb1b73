//! View consistency (Artho, Havelund and Biere, "High-Level Data Races", 2003): one thread uses two
//! variables in one critical section, and another uses each without the other.
//!
//! Departures, all of which report less. The whole must be able to come between the halves, and must
//! conflict with both, so data that is only read does not count. The halves must be near each other
//! in their thread. Variables are bytes, not fields, so two operations on different parts of one
//! container would look like halves: the rules below tell most of them apart.

use super::history::History;
use super::suspicion;
use super::view::{Bytes, View};
use crate::Finding;
use alloc::vec::Vec;
use unrace_model::Address;

const MESSAGE: &str = "one thread takes two critical sections for what another does in one";

/// What can be said before the whole is known.
pub fn may_be_halves(first: &View, second: &View) -> bool {
    let has_more = |one: &View, other: &View| {
        one.words().iter().any(|word| word.touched() & !other.word(word.address).touched() != 0)
    };
    // A loop over getters or setters may split a step. One over larger operations repeats a step.
    let is_repetition =
        || first.site == second.site && !(first.is_accessor() && second.is_accessor());
    first.closed < second.opened
        && !(first.is_partial || second.is_partial)
        && has_more(first, second)
        && has_more(second, first)
        && !is_repetition()
}

pub fn check(first: &View, second: &View, whole: &View, history: &History) -> Option<Finding> {
    let halves = [first, second];
    if !whole.fits_between(first, second) || !halves.iter().all(|half| whole.excludes(half)) {
        return None;
    }
    let parts = [part(first, second, whole, history)?, part(second, first, whole, history)?];
    let halves_write = parts.iter().any(|part| part.half_writes);
    let whole_writes = parts.iter().any(|part| part.whole_writes);

    // Writes that the program puts before or after the whole are another phase of it.
    let is_in_phases =
        halves_write && (first.is_firmly_before(whole) || whole.is_firmly_before(second));
    // An inner lock, such as a logger's, does not tie its data to that of the outer one.
    let is_tied = match halves.map(|half| whole.excludes_by_its_own_lock(half)) {
        [true, true] => true,
        [false, false] => false,
        _ => !(halves_write && whole_writes),
    };
    // Each is an operation in its own right, on a container or on more than the whole.
    let stand_alone = common_writes(first, second)
        .any(|bytes| bytes.only(whole.word(bytes.word).touched()).is_some())
        || (whole_writes && halves.iter().any(|half| writes_in_and_beyond(half, whole)));
    if is_in_phases || !is_tied || stand_alone {
        return None;
    }

    let [one, other] = parts;
    let mut events = Vec::from([
        first.event(one.address, one.half_writes)?,
        whole.event(one.address, one.whole_writes)?,
        whole.event(other.address, other.whole_writes)?,
        second.event(other.address, other.half_writes)?,
    ]);
    events.dedup();
    Some(suspicion(MESSAGE, one.address, events))
}

/// A byte on which a half conflicts with the whole, and that the other half leaves alone.
struct Part {
    address: Address,
    half_writes: bool,
    whole_writes: bool,
}

fn part(half: &View, other: &View, whole: &View, history: &History) -> Option<Part> {
    half.words().iter().find_map(|&word| {
        let of_whole = whole.word(word.address);
        let bytes = word.conflicts_with(of_whole).only(!other.word(word.address).touched())?;
        let is_first = |written: u8| written >> bytes.mask.trailing_zeros() & 1 != 0;
        history.is_one_object(bytes, [half, whole]).then(|| Part {
            address: bytes.first(),
            half_writes: is_first(word.written),
            whole_writes: is_first(of_whole.written),
        })
    })
}

fn writes(view: &View) -> impl Iterator<Item = Bytes> {
    view.words().iter().map(|word| Bytes { word: word.address, mask: word.written })
}

fn common_writes(first: &View, second: &View) -> impl Iterator<Item = Bytes> {
    writes(first).filter_map(|bytes| bytes.only(second.word(bytes.word).written))
}

fn writes_in_and_beyond(half: &View, whole: &View) -> bool {
    let of_whole = |bytes: Bytes| whole.word(bytes.word).touched();
    writes(half).any(|bytes| bytes.only(of_whole(bytes)).is_some())
        && writes(half).any(|bytes| bytes.only(!of_whole(bytes)).is_some())
}
