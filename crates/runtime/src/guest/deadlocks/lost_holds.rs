//! Holds of locks that another thread has ended, until their own thread hears of it.
//!
//! For private locks there is a list. For shared ones there is only a count, which a killed process
//! cannot damage: when that changes, threads compare the shared locks they hold with our record of each.

use crate::base::layout;
use crate::base::spin::Spin;
use crate::commons::Part;
use crate::guest::stream;
use crate::guest::sync::locks::{self, ALL_LEVELS};
use crate::guest::thread::{Held, Thread, registry};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use unrace_detect::Ownership;
use unrace_model::ThreadId;

static LOST: Spin<Vec<(ThreadId, usize)>> = Spin::new(Vec::new());
static IS_ANY_LOST: AtomicBool = AtomicBool::new(false);

#[inline(always)]
fn doubts() -> &'static AtomicU32 {
    // SAFETY: the part's one type.
    unsafe { Part::LostHolds.get() }
}

/// After a hold of a shared lock may have been ended.
pub fn cast_doubt() {
    doubts().fetch_add(1, Release);
}

/// Takes a lock from its holder, if it has one. Our record of the lock must say so already.
#[inline(always)]
pub fn end_hold(thread: &mut Thread, lock: usize, ownership: Ownership) {
    #[cold]
    fn end(thread: &mut Thread, lock: usize, holder: ThreadId) {
        if holder == thread.id {
            thread.held.remove(lock, ALL_LEVELS);
        }
        if layout::is_shared(lock) {
            cast_doubt();
        } else if holder != thread.id && !registry::lock().has_ended(holder) {
            let mut lost = LOST.lock();
            lost.push((holder, lock));
            IS_ANY_LOST.store(true, Relaxed);
        }
    }
    if let Some(hold) = ownership.last_taking(stream::address(lock)) {
        end(thread, lock, hold.thread);
    }
}

/// Must come before the thread takes a lock, or relies on the list of those that it holds.
#[inline(always)]
pub fn drop_lost_holds(thread: &mut Thread) {
    if IS_ANY_LOST.load(Relaxed) {
        drop_private(thread);
    }
    if thread.held.has_shared() && thread.held.doubts_settled != doubts().load(Acquire) {
        drop_shared(thread);
    }
}

#[cold]
fn drop_private(thread: &mut Thread) {
    let (mut lost, id) = (LOST.lock(), thread.id);
    for (_, lock) in lost.extract_if(.., |(holder, _)| *holder == id) {
        thread.held.remove(lock, ALL_LEVELS);
    }
    IS_ANY_LOST.store(!lost.is_empty(), Relaxed);
}

#[cold]
fn drop_shared(thread: &mut Thread) {
    thread.held.doubts_settled = doubts().load(Acquire);
    for held in Vec::<Held>::from_iter(thread.held.shared()) {
        if !locks::is_still_held(thread, &held) {
            thread.held.remove(held.address, ALL_LEVELS);
        }
    }
}

/// # Safety
/// Only in the child of a `fork`, before it uses this module.
pub(super) unsafe fn restart_after_fork() {
    // SAFETY: the caller's promise.
    unsafe { LOST.recover(Vec::new) };
    LOST.lock().clear();
}
