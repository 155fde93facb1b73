//! Run-wide ids for this process's private locks, which they get when they are nested with a shared
//! one. A `fork` does not pass them on: the child's copy of a lock is another lock.

use super::log::Journal;
use super::run_wide_ids::{self, Role};
use super::{address_of, run_wide};
use crate::base::layout;
use crate::base::spin::Spin;
use crate::guest::processes::{portable, roster, threads};
use crate::sites::SiteId;
use alloc::vec::Vec;
use core::mem::{forget, replace};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize};
use unrace_detect::goodlock::{Bridges, Hold, LockGraph, LockId};
use unrace_model::StackId;

/// After this many new aliases, it is time to look for those of dead locks.
const BATCH: usize = 1 << 12;

static GATEWAYS: Spin<Gateways> = Spin::new(NO_GATEWAYS);
/// Has a lock of its own, because writing a bridge can make an alias.
static BRIDGES: Spin<Bridges> = Spin::new(Bridges::new());
static MAY_HAVE_NEW_BRIDGES: AtomicBool = AtomicBool::new(false);
static MADE: AtomicUsize = AtomicUsize::new(0);

/// The private locks that have been in a run-wide order, in each role.
#[derive(Clone)]
struct Gateways {
    inner: Vec<LockId>,
    outer: Vec<LockId>,
}

const NO_GATEWAYS: Gateways = Gateways { inner: Vec::new(), outer: Vec::new() };

struct Alias {
    /// The serial number of the member that it is for, or zero.
    member: AtomicU32,
    id: AtomicU32,
    roles: AtomicU8,
}

#[inline(always)]
fn alias(private: LockId) -> &'static Alias {
    // SAFETY: inside the table, which has room for every id.
    unsafe { layout::at(layout::LOCK_ALIASES + private.0 as usize * size_of::<Alias>()) }
}

#[inline(always)]
fn own_serial() -> u32 {
    (roster::own().0 >> 32) as u32
}

impl Alias {
    #[inline(always)]
    fn get(&self) -> Option<LockId> {
        (self.member.load(Acquire) == own_serial()).then(|| LockId(self.id.load(Relaxed)))
    }
}

/// The hold of a private lock, as all processes know it.
#[inline]
pub fn rename(hold: Hold) -> Hold {
    #[cold]
    fn new_alias(private: LockId) -> LockId {
        let new = run_wide_ids::new(address_of(private).load(Relaxed) as usize);
        let (_gateways, alias) = (GATEWAYS.lock(), alias(private));
        if let Some(theirs) = alias.get() {
            run_wide_ids::retire(new);
            return theirs;
        }
        MADE.fetch_add(1, Relaxed);
        alias.roles.store(0, Relaxed);
        alias.id.store(new.0, Relaxed);
        alias.member.store(own_serial(), Release);
        new
    }
    let lock = alias(hold.lock).get().unwrap_or_else(|| new_alias(hold.lock));
    Hold { lock, stack: StackId(portable::export(SiteId(hold.stack.0)).0), ..hold }
}

/// For a lock that has an alias. Returns whether it is time for a search of the private orders.
#[inline]
pub fn give_role(private: LockId, role: Role) -> bool {
    #[cold]
    fn give(private: LockId, role: Role) -> bool {
        let mut gateways = GATEWAYS.lock();
        alias(private).roles.fetch_or(role as u8, Relaxed);
        match role {
            Role::Inner => gateways.inner.push(private),
            Role::Outer => gateways.outer.push(private),
        }
        let may_bridge = !gateways.inner.is_empty() && !gateways.outer.is_empty();
        MAY_HAVE_NEW_BRIDGES.fetch_or(may_bridge, SeqCst);
        may_bridge
    }
    alias(private).roles.load(Relaxed) & role as u8 == 0 && give(private, role)
}

/// True once for each batch of new aliases.
#[inline]
pub fn take_batch() -> bool {
    MADE.load(Relaxed) >= BATCH && MADE.swap(0, Relaxed) >= BATCH
}

pub fn may_have_new_bridges() -> bool {
    MAY_HAVE_NEW_BRIDGES.load(SeqCst)
}

/// Copies to the run's log the private orders that a run-wide cycle could pass through. Returns
/// whether there were any.
pub fn publish_bridges(graph: &LockGraph) -> bool {
    MAY_HAVE_NEW_BRIDGES.store(false, SeqCst);
    let gateways = GATEWAYS.lock();
    if gateways.inner.is_empty() || gateways.outer.is_empty() || graph.size() == 0 {
        return false;
    }
    let (Gateways { inner, outer }, mut journal) = (gateways.clone(), Journal::new());
    drop(gateways);
    BRIDGES.lock().find(graph, &inner, &outer, |bridge| {
        threads::publish_by_id(bridge.thread());
        run_wide::write(&mut journal, bridge, rename);
    });
    journal.pages() > 0
}

/// The private graph has been tidied, and these ids are about to go to other locks.
pub fn forget_locks(dead: &[LockId]) {
    *BRIDGES.lock() = Bridges::new();
    if !crate::guest::shared::was_any_mapped() {
        return;
    }
    let (mut gateways, mut has_changed) = (GATEWAYS.lock(), false);
    for alias in dead.iter().map(|&lock| alias(lock)) {
        if let Some(id) = alias.get() {
            alias.member.store(0, Release);
            run_wide_ids::retire(id);
            has_changed = true;
        }
    }
    if has_changed {
        gateways.inner.retain(|&lock| alias(lock).get().is_some());
        gateways.outer.retain(|&lock| alias(lock).get().is_some());
    }
}

/// # Safety
/// Only in the child of a `fork`, before it uses this module.
pub unsafe fn restart_after_fork() {
    // SAFETY: the caller's promise.
    unsafe {
        GATEWAYS.recover(|| NO_GATEWAYS);
        BRIDGES.recover(Bridges::new);
    }
    forget((replace(&mut *GATEWAYS.lock(), NO_GATEWAYS), core::mem::take(&mut *BRIDGES.lock())));
    MAY_HAVE_NEW_BRIDGES.store(false, Relaxed);
}
