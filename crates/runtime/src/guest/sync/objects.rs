//! Finds the state of a lock, atomic, semaphore or barrier from its place.
//!
//! A plane gives each word the head of a chain of objects. Each cache line of the program also has a
//! *home* in the table of objects, and one that lives there is found without waiting for the plane.
//! Finding takes no lock. Each object has a version that is odd while it is locked, so that readers
//! can also tell that nothing changed.

use super::families::Reach;
use super::shared_objects::{self, FIRST_SHARED};
use super::states::{Kind, LockState, State};
use crate::base::layout::{self, WORD};
use crate::base::page_set::PageSet;
use crate::base::spin::{Spin, wait_until};
use crate::commons::Lock;
use crate::commons::lives::Life;
use crate::guest::processes;
use crate::guest::thread::Thread;
use alloc::vec::Vec;
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, compiler_fence};
use unrace_detect::{Epoch, Ownership, Slot, Tick};

pub(super) const PAGES_WITH_OBJECTS: PageSet = PageSet(layout::PAGES_WITH_OBJECTS);
/// Free objects move between a thread and the common pool in batches.
const BATCH: usize = 64;

/// Objects 1 to this are homes. Lines that are far apart share one.
pub(super) const HOMES: usize = 1 << 18;
const LINE: usize = 64;

static NEXT_UNUSED: AtomicUsize = AtomicUsize::new(HOMES + 1);
static POOL: Spin<Vec<u32>> = Spin::new(Vec::new());

/// A lock that was held when its memory was given up.
pub struct HeldLock {
    pub address: usize,
    pub ownership: Ownership,
    pub reach: Reach,
}

#[repr(C, align(64))]
pub(super) struct Object {
    pub version: Lock,
    /// The address and the kind.
    pub key: AtomicUsize,
    /// A copy of [`Kind::summary`], for readers without the lock.
    pub summary: AtomicU64,
    pub next: AtomicU32,
    /// For a home: vacant, being moved into, or lived in.
    pub tenancy: AtomicU32,
    pub state: UnsafeCell<State>,
}

pub(super) const VACANT: u32 = 0;
const RESERVED: u32 = 1;
const IN_CHAIN: u32 = 2;

const _: () = assert!(size_of::<Object>() == 128);

#[derive(Default)]
pub struct ObjectCache {
    free: Vec<u32>,
    /// Set before an object is locked, so that it can be undone for a thread that `fork` left behind.
    locked: u32,
    /// The versions of the atomics last read, by their index.
    pub(super) last_read: [(u32, u64); 16],
}

impl ObjectCache {
    pub fn abandon_shared_lock(&mut self, life: &Life) {
        if self.locked >= FIRST_SHARED {
            object(self.locked).version.abandon(life);
        }
    }

    pub fn abandon_lock(&mut self) {
        let index = core::mem::take(&mut self.locked);
        let object = object(index);
        if index < FIRST_SHARED && object.version.0.load(Relaxed) % 2 == 1 {
            // SAFETY: the holder is gone. Its work may be half done, so the state is not dropped.
            unsafe { object.state.get().write(State::Unused) };
            object.version.0.fetch_add(1, Release);
        }
    }

    #[inline]
    fn take(&mut self, address: usize) -> u32 {
        if object(home(address))
            .tenancy
            .compare_exchange(VACANT, RESERVED, Acquire, Relaxed)
            .is_ok()
        {
            return home(address);
        }
        if layout::is_shared(address) {
            return shared_objects::take();
        }
        if self.free.is_empty() {
            self.refill();
        }
        self.free.pop().expect("refilled")
    }

    #[cold]
    fn refill(&mut self) {
        let mut pool = POOL.lock();
        let kept = pool.len().saturating_sub(BATCH);
        self.free.extend(pool.drain(kept..));
        if self.free.is_empty() {
            let first = NEXT_UNUSED.fetch_add(BATCH, Relaxed);
            assert!(first + BATCH < FIRST_SHARED as usize, "out of memory");
            self.free.extend((first as u32..(first + BATCH) as u32).rev());
        }
    }

    fn give_back(&mut self, index: u32) {
        if index >= FIRST_SHARED {
            return shared_objects::give_back(index);
        }
        if index as usize <= HOMES {
            return object(index).tenancy.store(VACANT, Release);
        }
        self.free.push(index);
        if self.free.len() >= 2 * BATCH {
            POOL.lock().extend(self.free.drain(..BATCH));
        }
    }
}

impl Drop for ObjectCache {
    fn drop(&mut self) {
        if !self.free.is_empty() {
            POOL.lock().append(&mut self.free);
        }
    }
}

#[inline(always)]
pub(super) fn object(index: u32) -> &'static Object {
    // SAFETY: inside the table of objects; zeros are an unused object.
    unsafe { layout::at(layout::OBJECTS + index as usize * size_of::<Object>()) }
}

#[inline(always)]
pub(super) fn head(address: usize) -> &'static AtomicU32 {
    // SAFETY: inside the plane of heads.
    unsafe { layout::at(layout::OBJECT_HEADS + address % layout::INDEX_SPACE / WORD * 4) }
}

#[inline(always)]
fn home(address: usize) -> u32 {
    (address / LINE % HOMES) as u32 + 1 + if layout::is_shared(address) { FIRST_SHARED } else { 0 }
}

/// A hint that an object at `address` is about to be used.
#[inline(always)]
pub fn prefetch(address: usize) {
    let start = (&raw const *object(home(address))).addr();
    layout::prefetch(start);
    layout::prefetch(start + LINE);
}

pub struct Handle<K> {
    pub index: u32,
    /// Follows from the index, but a caller may know it beforehand.
    is_shared: bool,
    kind: PhantomData<K>,
}

#[inline(always)]
fn key_of<K: Kind>(address: usize) -> usize {
    address << 2 | K::TAG
}

#[inline(always)]
fn search<K: Kind>(mut index: u32, address: usize) -> Option<u32> {
    while index != 0 && object(index).key.load(Acquire) != key_of::<K>(address) {
        index = object(index).next.load(Acquire);
    }
    (index != 0).then_some(index)
}

#[inline(always)]
pub fn find<K: Kind>(address: usize) -> Option<Handle<K>> {
    let at_home = object(home(address));
    if at_home.tenancy.load(Acquire) == IN_CHAIN
        && at_home.key.load(Acquire) == key_of::<K>(address)
    {
        return Some(Handle::new(home(address), address));
    }
    search::<K>(head(address).load(Acquire), address).map(|index| Handle::new(index, address))
}

#[inline(always)]
pub fn find_or_create<K: Kind>(thread: &mut Thread, address: usize) -> Handle<K> {
    find(address).unwrap_or_else(|| Handle::new(create::<K>(&mut thread.objects, address), address))
}

#[inline(never)]
fn create<K: Kind>(cache: &mut ObjectCache, address: usize) -> u32 {
    let index = cache.take(address);
    object(index).key.store(key_of::<K>(address), Relaxed);
    PAGES_WITH_OBJECTS.insert(address);
    loop {
        let first = head(address).load(Acquire);
        if let Some(theirs) = search::<K>(first, address) {
            cache.give_back(index);
            return theirs;
        }
        object(index).next.store(first, Relaxed);
        if head(address).compare_exchange(first, index, AcqRel, Relaxed).is_ok() {
            object(index).tenancy.store(IN_CHAIN, Release);
            return index;
        }
    }
}

#[inline(always)]
pub fn change<K: Kind, R>(
    thread: &mut Thread,
    address: usize,
    work: impl FnOnce(&mut Thread, &mut K) -> R,
) -> R {
    find_or_create(thread, address).change(thread, work)
}

impl<K: Kind> Handle<K> {
    #[inline(always)]
    fn new(index: u32, place: usize) -> Self {
        Self { index, is_shared: layout::is_shared(place), kind: PhantomData }
    }

    #[inline(always)]
    pub fn change<R>(&self, thread: &mut Thread, work: impl FnOnce(&mut Thread, &mut K) -> R) -> R {
        holding(
            thread,
            (self.index, self.is_shared),
            2,
            #[inline(always)]
            |thread, state| {
                let value = K::within(state);
                let result = work(thread, value);
                let Epoch { slot, tick } = value.summary();
                object(self.index)
                    .summary
                    .store(u64::from(slot.0) << 32 | u64::from(tick.0), Relaxed);
                result
            },
        )
    }

    /// Leaves the version as it was.
    #[inline(always)]
    pub fn inspect<R>(&self, thread: &mut Thread, work: impl FnOnce(&mut Thread, &K) -> R) -> R {
        holding(
            thread,
            (self.index, self.is_shared),
            0,
            #[inline(always)]
            |thread, state| work(thread, K::within(state)),
        )
    }

    /// Nothing if a process was killed while it changed the object.
    pub fn inspect_without_thread(&self, work: impl FnOnce(&K)) -> Option<()> {
        locked_unless_damaged(self.index, 0, |state| work(K::within(state)))
    }

    /// Odd while the object is locked.
    #[inline(always)]
    pub fn version(&self) -> u64 {
        object(self.index).version.0.load(Acquire)
    }

    /// Only good if the version is even, and the same before and after.
    #[inline(always)]
    pub fn summary(&self) -> Epoch {
        let packed = object(self.index).summary.load(Acquire);
        Epoch { slot: Slot((packed >> 32) as u32), tick: Tick(packed as u32) }
    }
}

#[inline(always)]
fn holding<R>(
    thread: &mut Thread,
    (index, is_shared): (u32, bool),
    step: u64,
    work: impl FnOnce(&mut Thread, &mut State) -> R,
) -> R {
    thread.objects.locked = index;
    compiler_fence(SeqCst);
    let object = object(index);
    let version = if is_shared { shared_objects::lock(thread, object) } else { object.lock() };
    // SAFETY: the lock is held.
    let result = work(thread, unsafe { &mut *object.state.get() });
    if is_shared {
        shared_objects::before_unlock(thread);
    }
    object.version.0.store(version + step, Release);
    compiler_fence(SeqCst);
    thread.objects.locked = 0;
    result
}

impl Object {
    /// For a private one. Returns the version that it had.
    #[inline(always)]
    fn lock(&self) -> u64 {
        while self.version.0.fetch_or(1, Acquire) & 1 != 0 {
            wait_until(|| self.version.0.load(Relaxed).is_multiple_of(2));
        }
        self.version.0.load(Relaxed) - 1
    }
}

/// For work that changes no clock.
fn locked_unless_damaged<R>(
    index: u32,
    step: u64,
    work: impl FnOnce(&mut State) -> R,
) -> Option<R> {
    let object = object(index);
    let version = if index >= FIRST_SHARED {
        object.version.acquire(processes::life())
    } else {
        Some(object.lock())
    };
    let Some(version) = version else {
        object.version.abandon(processes::life());
        return None;
    };
    // SAFETY: the lock is held.
    let result = work(unsafe { &mut *object.state.get() });
    object.version.0.store(version + step, Release);
    Some(result)
}

/// For a lock that another thread may be freeing, whose object may then become something else. The
/// caller must be the thread of `cache`, or keep `fork` out.
pub fn if_still_lock<R>(
    cache: &mut ObjectCache,
    address: usize,
    work: impl FnOnce(&mut LockState) -> R,
) -> Option<R> {
    let index = find::<LockState>(address)?.index;
    cache.locked = index;
    compiler_fence(SeqCst);
    let result = locked_unless_damaged(index, 2, |state| match state {
        State::Lock(lock) => Some(work(lock)),
        _ => None,
    });
    compiler_fence(SeqCst);
    cache.locked = 0;
    result?
}

/// Drops the objects in a range of private memory. `if_held` is told of each lock that was held.
#[inline]
pub fn drop_objects(
    thread: &mut Thread,
    start: usize,
    size: usize,
    if_held: &dyn Fn(&mut Thread, HeldLock),
) {
    PAGES_WITH_OBJECTS.drain(layout::indices(start, size), |run| {
        for word in run.start / WORD..run.end.div_ceil(WORD) {
            if head(word * WORD).load(Relaxed) != 0 {
                drop_chain(thread, head(word * WORD).swap(0, AcqRel), if_held);
            }
        }
    });
}

#[inline(never)]
fn drop_chain(thread: &mut Thread, mut index: u32, if_held: &dyn Fn(&mut Thread, HeldLock)) {
    while index != 0 {
        let next = object(index).next.load(Relaxed);
        let mut held = None;
        holding(thread, (index, false), 2, |_, state| {
            if let State::Lock(LockState { ownership, reach, .. }) = *state {
                let address = object(index).key.load(Relaxed) >> 2;
                held = ownership.is_held().then_some(HeldLock { address, ownership, reach });
            }
            match state {
                // Keeps the clock's memory, for reference counts that come and go.
                State::Atomic(atomic) => atomic.clear(),
                _ => *state = State::Unused,
            }
            object(index).summary.store(0, Relaxed);
        });
        thread.objects.give_back(index);
        held.into_iter().for_each(|held| if_held(thread, held));
        index = next;
    }
}

/// # Safety
/// Only in the child of a `fork`, before it uses this module.
pub unsafe fn recover_after_fork() {
    // SAFETY: the caller's promise.
    unsafe { POOL.recover(Vec::new) }
}
