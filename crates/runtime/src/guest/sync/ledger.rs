//! Run-wide records of objects in the kernel, by exact key and in bounded memory.
//!
//! Keys are spread over pages. A page that is full forgets its oldest entry, and one whose writer
//! was killed forgets all. What they knew then comes before every use of the page, which can only
//! add order.

use super::exchange;
use crate::base::id_table::scramble;
use crate::commons::Lock;
use crate::guest::processes::{self, ends};
use crate::guest::thread::Thread;
use crate::guest::{allocator, shared};
use alloc::{boxed::Box, vec::Vec};
use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use unrace_detect::sync::Semaphore;
use unrace_detect::{ThreadClock, VectorClock};

const PAGES: usize = 1 << 12;
const ENTRIES_PER_PAGE: usize = 8;

pub type Key = [u64; 3];

pub trait Entry: Default {
    /// Before it is forgotten: adds all that it knows to `past`.
    fn bequeath(&self, past: &mut Past);
}

/// Of the forgotten entries of a page.
#[derive(Default)]
pub struct Past {
    pub clock: VectorClock,
    /// One of them said more than a clock can, such as who holds a lock.
    pub has_gaps: bool,
}

impl Past {
    pub fn add_posts(&mut self, semaphore: &Semaphore) {
        let mut witness = ThreadClock::before_all();
        semaphore.inspect(&mut witness);
        self.clock.join(witness.known());
    }
}

/// All zeros is an empty one.
#[repr(C)]
pub struct Ledger<T> {
    is_used: AtomicBool,
    pages: [Shelf<T>; PAGES],
}

#[repr(C)]
struct Shelf<T> {
    lock: Lock,
    page: UnsafeCell<Option<Box<Page<T>>>>,
}

#[derive(Default)]
struct Page<T> {
    /// The last used is last.
    entries: Vec<(Key, T)>,
    past: Past,
}

impl<T: Entry> Ledger<T> {
    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// What `work` allocates is in the commons. Nothing while the thread ignores synchronisation.
    pub fn change<R>(
        &self,
        thread: &mut Thread,
        key: Key,
        work: impl FnOnce(&mut T, &Past, &mut ThreadClock) -> R,
    ) -> Option<R> {
        if !self.is_used() {
            self.is_used.store(true, Relaxed);
        }
        self.with_page(thread, key, |page, clock| {
            let index = page.position(key).unwrap_or_else(|| page.add(key));
            page.entries[index..].rotate_left(1);
            Some(work(&mut page.entries.last_mut()?.1, &page.past, clock))
        })
    }

    /// As [`Self::change`], but makes no entry for a key that can never have had one.
    pub fn change_if_known<R>(
        &self,
        thread: &mut Thread,
        key: Key,
        work: impl FnOnce(&mut T, &Past, &mut ThreadClock) -> R,
    ) -> Option<R> {
        self.is_used().then_some(())?;
        self.with_page(thread, key, |page, clock| {
            let index = page.position(key).or_else(|| page.past.has_gaps.then(|| page.add(key)))?;
            Some(work(&mut page.entries[index].1, &page.past, clock))
        })
    }

    fn with_page<R>(
        &self,
        thread: &mut Thread,
        key: Key,
        work: impl FnOnce(&mut Page<T>, &mut ThreadClock) -> Option<R>,
    ) -> Option<R> {
        (thread.ignoring_sync == 0).then_some(())?;
        let hash = key.iter().fold(0, |hash, &word| scramble(hash ^ word));
        let Shelf { lock, page } = &self.pages[(hash >> 32) as usize % PAGES];
        let guard = lock.lock(processes::life());
        if guard.was_abandoned {
            let everything = ends::everything();
            let past = || Past { clock: everything.clone(), has_gaps: true };
            let new =
                allocator::in_commons(|| Box::new(Page { entries: Vec::new(), past: past() }));
            // SAFETY: the lock is held. The old page may be half changed, so it is not dropped.
            unsafe { page.get().write(Some(new)) };
        }
        // SAFETY: the lock is held.
        let page = unsafe { &mut *page.get() };
        let result =
            exchange(thread, shared::TOPICS, |clock| work(page.get_or_insert_default(), clock));
        processes::mirror_clock(thread);
        result
    }
}

impl<T: Entry> Page<T> {
    fn position(&self, key: Key) -> Option<usize> {
        self.entries.iter().rposition(|entry| entry.0 == key)
    }

    fn add(&mut self, key: Key) -> usize {
        if self.entries.len() == ENTRIES_PER_PAGE {
            self.entries.remove(0).1.bequeath(&mut self.past);
        }
        self.entries.reserve_exact(1);
        self.entries.push((key, T::default()));
        self.entries.len() - 1
    }
}
