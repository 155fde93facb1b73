//! Ids that mean the same lock in every process: of shared locks, and of the private ones that have
//! to do with them.

use crate::base::layout;
use crate::commons::Part;
use crate::commons::heap::FreeList;
use crate::guest::processes::portable;
use crate::guest::processes::roster::{self, MemberId};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use unrace_detect::goodlock::LockId;
use unrace_model::Address;

pub const LIMIT: usize = 1 << 28;

const FREE: u8 = 0;
const LIVE: u8 = 1;
/// The lock is gone, but may still be in orders.
const DEAD: u8 = 2;
const NO_OWNER: u64 = 0;

/// What a lock has been in an order.
#[derive(Clone, Copy)]
pub enum Role {
    Outer = 1,
    Inner = 2,
}

#[repr(C)]
struct Ids {
    free: FreeList,
    used: AtomicU32,
    records: [Record; LIMIT],
}

#[repr(C)]
struct Record {
    next_free: AtomicU32,
    state: AtomicU8,
    roles: AtomicU8,
    /// The member that a private lock ends with.
    owner: AtomicU64,
    /// A place, or an address in the owner.
    address: AtomicUsize,
    /// As other processes name it.
    elsewhere: AtomicUsize,
}

#[inline(always)]
fn ids() -> &'static Ids {
    // SAFETY: the part's one type.
    unsafe { Part::LockIds.get() }
}

#[inline(always)]
fn record(id: LockId) -> &'static Record {
    &ids().records[id.0 as usize % LIMIT]
}

/// No id has been higher.
pub fn highest() -> usize {
    ids().used.load(Relaxed) as usize
}

/// For the lock at a place, which may be a private address.
pub fn new(place: usize) -> LockId {
    let reused = ids().free.pop(|id| &record(LockId(id)).next_free);
    let id = LockId(reused.unwrap_or_else(|| ids().used.fetch_add(1, Relaxed) + 1));
    assert!((id.0 as usize) < LIMIT, "out of shared memory");
    let (owner, elsewhere) = match layout::is_shared(place) {
        true => (NO_OWNER, place),
        false => (roster::own().0, portable::address_or_foreign(place)),
    };
    let record = record(id);
    record.roles.store(0, Relaxed);
    record.owner.store(owner, Relaxed);
    record.address.store(place, Relaxed);
    record.elsewhere.store(elsewhere, Relaxed);
    record.state.store(LIVE, Release);
    id
}

pub fn retire(id: LockId) {
    record(id).state.store(DEAD, Release);
}

/// Returns whether the lock now has both roles.
#[inline(always)]
pub fn give_role(id: LockId, role: Role) -> bool {
    let (roles, role) = (&record(id).roles, role as u8);
    let known = roles.load(SeqCst);
    let before = if known & role == 0 { roles.fetch_or(role, SeqCst) } else { known };
    before & !role != 0
}

pub fn address_of(id: LockId) -> Address {
    let record = record(id);
    let is_own = record.owner.load(Relaxed) == roster::own().0;
    Address(if is_own { &record.address } else { &record.elsewhere }.load(Relaxed) as u64)
}

/// Those that will be in no new order.
pub fn dead() -> Vec<LockId> {
    let is_dead = |&id: &LockId| match (record(id).state.load(Acquire), &record(id).owner) {
        (LIVE, owner) => {
            let owner = owner.load(Relaxed);
            owner != NO_OWNER && !MemberId(owner).seems_alive()
        }
        (state, _) => state == DEAD,
    };
    (1..=highest() as u32).map(LockId).filter(is_dead).collect()
}

/// For a dead one that no page mentions. The log's lock must be held.
pub fn free(id: LockId) {
    record(id).state.store(FREE, Release);
    ids().free.push(id.0, &record(id).next_free);
}
