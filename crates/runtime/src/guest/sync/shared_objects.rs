//! The objects of shared memory and of run-wide topics, which lie in the upper half of the table.
//!
//! A process may be killed while it changes one. The next thread to come then starts the object
//! afresh, after all that any thread has passed on so far. That can only add order.

use super::exchange;
use super::objects::{HOMES, Object, PAGES_WITH_OBJECTS, VACANT, head, object};
use super::states::State;
use crate::base::kernel::{self, PAGE};
use crate::base::layout::{self, SHARED, WORD};
use crate::commons::Part;
use crate::commons::heap::FreeList;
use crate::guest::processes::{self, ends};
use crate::guest::thread::Thread;
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

pub const FIRST_SHARED: u32 = (layout::TABLE_SIZE / size_of::<Object>() / 2) as u32;
/// No object changes this often, so a multiple of it is a version that none has had.
const VERSIONS: u64 = 1 << 44;

#[repr(C)]
struct Pool {
    free: FreeList,
    used: AtomicU32,
    salvages: AtomicU64,
}

fn pool() -> &'static Pool {
    // SAFETY: the part's one type.
    unsafe { Part::Objects.get() }
}

fn heads_of(places: Range<usize>) -> Range<usize> {
    head(places.start).as_ptr().addr()..head(places.end).as_ptr().addr()
}

/// All that processes must map alike.
pub fn shared_storage() -> impl Iterator<Item = Range<usize>> {
    let objects = (&raw const *object(FIRST_SHARED)).addr()..layout::OBJECTS + layout::TABLE_SIZE;
    [objects, heads_of(SHARED)].into_iter().chain(PAGES_WITH_OBJECTS.storage_of(SHARED))
}

pub(super) fn take() -> u32 {
    pool().free.pop(|index| &object(index).next).unwrap_or_else(|| {
        let index = HOMES as u32 + 1 + pool().used.fetch_add(1, Relaxed);
        assert!(index < FIRST_SHARED, "out of shared memory");
        FIRST_SHARED + index
    })
}

pub(super) fn give_back(index: u32) {
    match (index - FIRST_SHARED) as usize {
        ..=HOMES => object(index).tenancy.store(VACANT, Release),
        _ => pool().free.push(index, &object(index).next),
    }
}

/// Returns the version that the object had.
#[inline(never)]
pub(super) fn lock(thread: &mut Thread, object: &Object) -> u64 {
    object.version.acquire(processes::life()).unwrap_or_else(|| salvage(thread, object))
}

/// What the object has been told must outlive the teller, and so must what the thread has learnt.
#[inline(never)]
pub(super) fn before_unlock(thread: &Thread) {
    processes::mirror_clock(thread);
}

#[cold]
#[inline(never)]
fn salvage(thread: &mut Thread, object: &Object) -> u64 {
    let (everything, key) = (ends::everything(), object.key.load(Relaxed));
    thread.recorder.synchronise(|clock| clock.learn(&everything));
    // SAFETY: the lock is held.
    exchange(thread, key >> 2, |clock| unsafe {
        State::salvage(object.state.get(), key % 4, clock)
    });
    object.summary.store(u64::from(u32::MAX), Relaxed);
    new_version()
}

fn new_version() -> u64 {
    (pool().salvages.fetch_add(1, Relaxed) + 1).wrapping_mul(VERSIONS)
}

pub fn has_objects(places: Range<usize>) -> bool {
    let mut has_any = false;
    PAGES_WITH_OBJECTS.for_each_run(places, |_| has_any = true);
    has_any
}

/// As [`crate::shadow::discard_shared`].
pub fn discard_shared_objects(places: Range<usize>) {
    PAGES_WITH_OBJECTS.drain(places.clone(), |run| {
        for head in run.step_by(WORD).map(head).filter(|head| head.load(Relaxed) != 0) {
            let mut index = head.swap(0, AcqRel);
            while index != 0 {
                let next = object(index).next.load(Relaxed);
                discard(object(index));
                give_back(index);
                index = next;
            }
        }
    });
    let heads = heads_of(places);
    // SAFETY: the heads of those places, and of none that is used.
    unsafe { kernel::remove(heads.start / PAGE * PAGE..heads.end / PAGE * PAGE) };
}

fn discard(object: &Object) {
    let version = object.version.0.load(Relaxed);
    let is_whole = version.is_multiple_of(2);
    // SAFETY: no process can find the object. Zeros are an unused state.
    unsafe {
        if is_whole {
            object.state.get().drop_in_place();
        }
        object.state.get().write_bytes(0, 1);
    }
    object.summary.store(0, Relaxed);
    object.version.0.store(if is_whole { version + 2 } else { new_version() }, Release);
}
