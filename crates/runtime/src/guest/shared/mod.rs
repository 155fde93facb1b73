//! Memory that processes can share.
//!
//! A byte of it is known by its object and offset, and for those the run gives it a *place*: an
//! address in [`layout::SHARED`], where all processes see the same shadow memory and the same
//! synchronisation objects. The place of private memory is its address.

pub mod accesses;
mod chunks;
mod identity;
pub mod mappings;
mod windows;

pub use chunks::{FirstMapping, first_mapping};
pub use identity::Object;

use super::processes::threads;
use super::thread::{self, Thread};
use crate::base::kernel::PAGE;
use crate::base::layout::{self, INDEX_SPACE};
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicU32};

/// Places that stand for no memory: see [`super::sync::Topic`].
pub const TOPICS: usize = layout::SHARED.start;

const UNKNOWN: u32 = 0;
const PRIVATE: u32 = 1;

static IS_ANY_MAPPED: AtomicBool = AtomicBool::new(false);
static IS_ANY_EXPOSED: AtomicBool = AtomicBool::new(false);
static WAS_ANY_MAPPED: AtomicBool = AtomicBool::new(false);

#[inline(always)]
pub fn is_any_mapped() -> bool {
    IS_ANY_MAPPED.load(Relaxed)
}

/// Whether another process may have any of it. Anonymous memory is this one's alone until it forks.
pub fn is_any_exposed() -> bool {
    IS_ANY_EXPOSED.load(Relaxed) && is_any_mapped()
}

pub fn was_any_mapped() -> bool {
    WAS_ANY_MAPPED.load(Relaxed)
}

/// The number of the page's place, once that has been looked up.
#[inline(always)]
fn page_entry(address: usize) -> &'static AtomicU32 {
    // SAFETY: inside the table, which has room for every page.
    unsafe { layout::at(layout::SHARED_PAGES + address % INDEX_SPACE / PAGE * size_of::<u32>()) }
}

/// As [`place`], if the answer is at hand.
#[inline(always)]
pub fn recent_place(address: usize) -> Option<usize> {
    match page_entry(address).load(Acquire) {
        PRIVATE => Some(address),
        UNKNOWN => None,
        page => Some(page as usize * PAGE + address % PAGE),
    }
}

/// Good up to the end of the page. Must not be called under the lock of an object.
#[inline(always)]
pub fn place(thread: &mut Thread, address: usize) -> usize {
    #[inline(never)]
    fn look_up(thread: &mut Thread, address: usize) -> usize {
        let place = recent_place(address).unwrap_or_else(|| mappings::resolve(address));
        if place != address {
            threads::publish(thread);
        }
        place
    }
    if is_any_mapped() { look_up(thread, address) } else { address }
}

/// As [`thread::enter`], with the [`place`] of an address of the program. A process that shares
/// nothing gets a copy of `work` that has no test for shared memory left in it.
#[inline(always)]
pub fn enter_at<R>(address: usize, work: impl FnOnce(&mut Thread, usize) -> R) -> Option<R> {
    #[inline(never)]
    fn enter_sharing<R>(address: usize, work: impl FnOnce(&mut Thread, usize) -> R) -> Option<R> {
        thread::enter(
            #[inline(always)]
            |thread| {
                let place = place(thread, address);
                work(thread, place)
            },
        )
    }
    if is_any_mapped() || layout::is_shared(address) {
        return enter_sharing(address, work);
    }
    thread::enter(
        #[inline(always)]
        |thread| work(thread, address),
    )
}

/// Gives `prefetch` what is likely to be the place.
#[inline(always)]
pub fn hint(address: usize, prefetch: impl FnOnce(usize)) {
    if is_any_mapped() || layout::is_shared(address) {
        return prefetch(recent_place(address).unwrap_or(address));
    }
    prefetch(address);
}
