//! Hands the slots of the run's clocks to processes. A process keeps those that it gets until it
//! ends; another then takes one over only if it knows all that was done in it.

use super::roster::{self, MemberId, Roster};
use crate::commons::{Part, Table};
use crate::shadow::{SLOT_LIMIT, TICK_LIMIT};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, Release};
use unrace_detect::{Epoch, LANES, Slot, Tick, VectorClock};

/// A thread that is killed may have ticked this often since it last said so.
const UNTOLD_TICKS: u32 = 8;
const NOBODY: u32 = 0;
const WORN_OUT: u32 = u32::MAX;

#[repr(C)]
struct Slots {
    /// None before this one is free.
    first_free: AtomicU32,
    /// By [`MemberId::number`].
    owners: Table<AtomicU32, SLOT_LIMIT>,
    records: [Record; SLOT_LIMIT],
}

#[repr(C, align(64))]
pub struct Record {
    /// Its holder keeps this up to date.
    pub latest: AtomicU32,
    /// See [`super::threads`].
    pub holders: AtomicU32,
}

#[inline(always)]
fn slots() -> &'static Slots {
    // SAFETY: the part's one type.
    unsafe { Part::Slots.get() }
}

pub fn record(slot: Slot) -> &'static Record {
    &slots().records[slot.0 as usize]
}

/// Whether any clock may have outgrown its first group.
#[inline(always)]
pub fn are_many() -> bool {
    slots().owners.used().len() > LANES
}

fn last_epoch(index: usize) -> Epoch {
    let slot = Slot(index as u32);
    Epoch { slot, tick: Tick(record(slot).latest.load(Relaxed)) }
}

/// The last epoch of a slot that is now this process's: a new one, or one whose past is `acceptable`.
pub fn take(acceptable: impl Fn(Epoch) -> bool) -> Option<Epoch> {
    let _roster = roster::lock_as_it_is();
    let is_free = |owner: &AtomicU32| owner.load(Relaxed) == NOBODY;
    let (start, _) = slots().owners.find(slots().first_free.load(Relaxed) as usize, is_free)?;
    slots().first_free.store(start as u32, Relaxed);
    let mut indices = start..;
    let (index, owner) = slots().owners.find(start, |owner| {
        let index = indices.next().unwrap_or(0);
        is_free(owner) && acceptable(last_epoch(index))
    })?;
    owner.store(roster::own().number(), Release);
    Some(last_epoch(index))
}

fn owned_by(member: MemberId) -> impl DoubleEndedIterator<Item = usize> {
    let owners = slots().owners.used().iter().enumerate();
    owners.filter(move |(_, owner)| owner.load(Relaxed) == member.number()).map(|(index, _)| index)
}

/// Of a member that has ended.
pub(super) fn last_epochs(_: &Roster, member: MemberId) -> VectorClock {
    let mut clock = VectorClock::new();
    for index in owned_by(member).rev() {
        slots().records[index].latest.fetch_add(UNTOLD_TICKS, Relaxed);
        clock.set(last_epoch(index));
    }
    clock
}

pub(super) fn free(_: &Roster, member: MemberId) {
    for index in owned_by(member) {
        slots().first_free.fetch_min(index as u32, Relaxed);
        let is_worn_out = last_epoch(index).tick.0 > TICK_LIMIT / 2;
        slots().owners[index].store(if is_worn_out { WORN_OUT } else { NOBODY }, Release);
    }
}
