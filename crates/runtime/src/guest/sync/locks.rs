//! Mutexes, spinlocks and reader-writer locks.
//!
//! Using a lock is also an atomic read of its first byte, and setting it up or destroying it a
//! write, so that destroying or freeing a lock that is in use is a race.

use super::objects::{self, LockState};
use crate::base::layout;
use crate::guest::caller::Caller;
use crate::guest::thread::{self, Held, Thread};
use crate::guest::{memory, stream};
use crate::shadow::{self, AtomicRead, Write};
use crate::sites::SiteId;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use unrace_model::{LockMode, Operation};

/// The first locks taken at one place are told apart in the sites of accesses. Telling all apart
/// would make a site for every bucket of a hash table.
const NAMED_PER_PLACE: u8 = 8;
static NAMED: [AtomicU8; 1 << 16] = [const { AtomicU8::new(0) }; 1 << 16];

pub const ALL_LEVELS: u32 = u32::MAX;

/// A hint, before a lock is taken: waiting for its own cache line then hides the wait for ours.
#[inline(always)]
pub fn about_to_lock(address: usize) {
    if thread::local().is_recording() {
        // What a lock guards mostly lies just behind it.
        for line in [address, address.wrapping_add(64)] {
            layout::prefetch(line);
            shadow::prefetch(line);
        }
        objects::prefetch(address);
    }
}

/// After a lock was taken, `levels` times over.
#[inline(never)]
pub fn locked(caller: Caller, address: usize, mode: LockMode, levels: u32) {
    thread::enter(
        #[inline(always)]
        |thread| {
            let acquired = thread.point_of_call(caller, false);
            let is_named = objects::change(
                thread,
                address,
                #[inline(always)]
                |thread, state: &mut LockState| {
                    acquire(thread, caller, address, state, mode);
                    *state.is_named.get_or_insert_with(|| may_name_another(acquired))
                },
            );
            memory::record::<AtomicRead, 1>(thread, caller, address);
            thread.held.add(Held { address, mode, acquired, is_named, depth: levels });
            stream::emit(thread, caller, || Operation::Lock(stream::address(address), mode));
        },
    );
}

#[inline(always)]
fn acquire(
    thread: &mut Thread,
    caller: Caller,
    address: usize,
    state: &mut LockState,
    mode: LockMode,
) {
    // Taking a lock does not put the thread after the lock's own set-up.
    if !thread.recorder.clock().known().knows(state.set_up) {
        memory::record::<AtomicRead, 1>(thread, caller, address);
    }
    if thread.ignoring_sync == 0 {
        thread.recorder.synchronise(
            #[inline(always)]
            |clock| state.lock.acquire(clock, mode),
        );
    }
}

/// Before a lock is given back. Returns how many levels of it the thread held.
#[inline(never)]
pub fn unlocking(caller: Caller, address: usize, levels: u32) -> u32 {
    let held = thread::enter(
        #[inline(always)]
        |thread| {
            memory::record::<AtomicRead, 1>(thread, caller, address);
            stream::emit(thread, caller, || {
                Operation::Unlock(stream::address(address), LockMode::Exclusive)
            });
            release(thread, address, levels)
        },
    );
    held.flatten().map_or(0, |held| held.depth)
}

pub fn release_all_locks(thread: &mut Thread) {
    while let Some(held) = thread.held.all().last() {
        release(thread, held.address, ALL_LEVELS);
    }
}

#[inline(always)]
fn release(thread: &mut Thread, address: usize, levels: u32) -> Option<Held> {
    let held = thread.held.remove(address, levels);
    let mode = held.map_or(LockMode::Exclusive, |held| held.mode);
    if thread.ignoring_sync == 0 {
        objects::change(
            thread,
            address,
            #[inline(always)]
            |thread, state: &mut LockState| {
                thread.recorder.synchronise(
                    #[inline(always)]
                    |clock| state.lock.release(clock, mode),
                );
            },
        );
    }
    held
}

/// A lock was set up or destroyed: whatever was at its address before is gone.
pub fn renewed(caller: Caller, address: usize) {
    thread::enter(|thread| {
        memory::record::<Write, 1>(thread, caller, address);
        thread.held.remove(address, ALL_LEVELS);
        let set_up = thread.recorder.clock().epoch();
        if thread::local().is_recording() || objects::find::<LockState>(address).is_some() {
            objects::change(thread, address, |_, state| {
                *state = LockState { set_up, ..LockState::default() }
            });
        }
    });
}

/// The use of a condition variable or a barrier.
pub fn used(caller: Caller, address: usize) {
    thread::enter(|thread| memory::record::<AtomicRead, 1>(thread, caller, address));
}

fn may_name_another(place: SiteId) -> bool {
    let count = &NAMED[place.0 as usize % NAMED.len()];
    count
        .fetch_update(Relaxed, Relaxed, |named| (named < NAMED_PER_PLACE).then(|| named + 1))
        .is_ok()
}
