//! Finds the site of what the calling thread is doing: usually in one probe of a table.

use super::calls;
use super::held::HeldLocks;
use crate::base::id_table::scramble;
use crate::guest::caller::Caller;
use crate::guest::modules;
use crate::sites::{self, Deed, Node, SiteId};

/// One of the program's own accesses.
#[inline(always)]
pub fn of_access(pc: usize, deed: &'static Deed, held: &HeldLocks) -> SiteId {
    let key = key_of_access(pc, held);
    sites::point(key, || look_up(key, Caller { pc, deed }, 0, Some(held)))
}

/// As [`of_access`], if the answer is at hand.
#[inline(always)]
pub fn of_recent_access(pc: usize, held: &HeldLocks) -> Option<SiteId> {
    sites::recent_point(key_of_access(pc, held))
}

#[inline(always)]
fn key_of_access(pc: usize, held: &HeldLocks) -> u64 {
    calls::context().wrapping_add(held.key()).wrapping_add(pc as u64)
}

/// A call of an intercepted function, perhaps by way of unwatched code.
#[inline(always)]
pub fn of_call(caller: Caller, held: Option<&HeldLocks>) -> SiteId {
    let via = if modules::is_watched(caller.pc) { 0 } else { calls::innermost_call().unwrap_or(0) };
    let detail = via.rotate_left(20) ^ (&raw const *caller.deed).addr();
    let key = calls::context()
        .wrapping_add(held.map_or(0, HeldLocks::key))
        .wrapping_add(caller.pc as u64)
        .wrapping_add(scramble(detail as u64));
    sites::point(key, || look_up(key, caller, via, held))
}

/// `via` is zero if watched code made the call.
#[cold]
#[inline(never)]
fn look_up(key: u64, caller: Caller, via: usize, held: Option<&HeldLocks>) -> SiteId {
    sites::find(key).unwrap_or_else(|| intern(key, caller, (via != 0).then_some(via), held))
}

fn intern(key: u64, caller: Caller, via: Option<usize>, held: Option<&HeldLocks>) -> SiteId {
    let Caller { pc, deed } = caller;
    let whole = || {
        let stack = calls::intern(via)?;
        let locks = held.map_or(Some(SiteId::NONE), HeldLocks::intern)?;
        sites::intern(key, sites::BUDGET, Node::Point { stack, locks, pc, deed })
    };
    let bare = || {
        let node = Node::Point { stack: SiteId::TRUNCATED, locks: SiteId::NONE, pc, deed };
        sites::intern(pc as u64, u32::MAX, node)
    };
    let whole = if sites::is_over_budget() { None } else { whole() };
    whole.or_else(bare).unwrap_or(SiteId::TRUNCATED)
}
