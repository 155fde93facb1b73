//! Tells with one load whether a thread of any process is alive.
//!
//! Each thread holds a robust futex for life. The kernel marks that as the thread ends, however it
//! does, and before it closes files, undoes semaphores or tells the parent.

use super::heap::Block;
use super::{ClockCell, Part, Table};
use crate::base::kernel;
use core::mem::offset_of;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

pub const LIMIT: usize = 1 << 18;
const OWNER_DIED: u32 = 1 << 30;
/// From a link in glibc's list of robust mutexes to the futex.
const FUTEX_OFFSET: isize = -32;
pub const RECENT_TAILS: usize = 256;

#[repr(C)]
struct Lives {
    /// No life before this one is likely to be free.
    first_free: AtomicUsize,
    table: Table<Life, LIMIT>,
}

/// Starts as a `pthread_mutex_t` does, because glibc links its own to it.
#[repr(C, align(128))]
pub struct Life {
    /// Zero while the life is free, then the thread's id, and at last [`OWNER_DIED`].
    futex: AtomicU32,
    generation: AtomicU32,
    /// Its process, as the roster counts them. Zero at first.
    pub member: AtomicU32,
    pub process: AtomicU32,
    tails: AtomicU32,
    /// The thread is ending by itself, so its death says nothing of its process.
    pub is_retired: AtomicBool,
    is_linked: AtomicBool,
    link: Link,
    /// For a thread that the C library has no list for.
    own_list: List,
    /// The page of shared memory in whose shadow the thread may hold a claim.
    pub working_on: AtomicUsize,
    /// Goes up whenever the thread begins or ends a wait.
    pub turns: AtomicU64,
    /// What it knew when it last dealt with other processes.
    pub mirror: ClockCell,
}

/// Pointers lead to `next`.
#[repr(C)]
struct Link {
    previous: AtomicUsize,
    next: AtomicUsize,
}

#[repr(C)]
struct List {
    head: Link,
    futex_offset: AtomicUsize,
    pending: AtomicUsize,
}

/// As the kernel sees it, from `head.next` on.
const LIST_SIZE: usize = size_of::<List>() - size_of::<usize>();

const _: () = assert!(offset_of!(Life, link.next) as isize == -FUTEX_OFFSET);

/// Names a life even after its cell has gone to another. Always odd.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Token(pub u64);

impl Token {
    pub const DEAD: Self = Self(u64::MAX);

    pub fn is_alive(self) -> bool {
        self.cell().is_alive() && self.cell().token() == self
    }

    pub fn cell(self) -> &'static Life {
        at(self.0 as u32 as usize / 2)
    }
}

#[inline(always)]
fn lives() -> &'static Lives {
    // SAFETY: the part's one type.
    unsafe { Part::Lives.get() }
}

pub fn at(index: usize) -> &'static Life {
    &lives().table[index]
}

/// With the free ones.
pub fn all() -> impl Iterator<Item = &'static Life> {
    lives().table.used().iter()
}

/// For the calling thread. Nothing if there are too many.
pub fn begin() -> Option<&'static Life> {
    let thread = kernel::thread_id();
    let take = |life: &Life| {
        life.futex.load(Relaxed) == 0
            && life.futex.compare_exchange(0, thread, AcqRel, Relaxed).is_ok()
    };
    let hint = lives().first_free.load(Relaxed);
    let (index, life) = lives().table.find(hint, take).or_else(|| lives().table.find(0, take))?;
    _ = lives().first_free.compare_exchange(hint, index + 1, Relaxed, Relaxed);
    life.process.store(kernel::process_id(), Relaxed);
    life.is_linked.store(life.join_robust_list(), Release);
    Some(life)
}

impl Life {
    #[inline(always)]
    pub fn index(&self) -> usize {
        ((&raw const *self).addr() - (&raw const *at(0)).addr()) / size_of::<Self>()
    }

    #[inline(always)]
    pub fn token(&self) -> Token {
        Token(u64::from(self.generation.load(Acquire)) << 32 | (self.index() as u64) << 1 | 1)
    }

    pub fn is_alive(&self) -> bool {
        match self.futex.load(SeqCst) {
            thread if thread == 0 || thread & OWNER_DIED != 0 => false,
            _ if self.is_linked.load(Acquire) => true,
            thread => kernel::has_thread(self.process.load(Relaxed), thread),
        }
    }

    /// For a thread that is known to be gone, though the kernel has not said so.
    pub fn declare_dead(&self) {
        self.futex.store(OWNER_DIED, SeqCst);
    }

    /// Once the thread is gone, and nothing that it left here is needed.
    pub fn free(&self) {
        self.member.store(0, Release);
        self.mirror.clear();
        self.working_on.store(0, Relaxed);
        self.is_retired.store(false, Relaxed);
        self.generation.fetch_add(1, Release);
        self.futex.store(0, Release);
        lives().first_free.fetch_min(self.index(), Relaxed);
    }

    /// As [`Self::free`], for the calling thread's own life, if the C library knows nothing of it.
    pub fn give_up(&self) {
        self.is_linked.store(false, SeqCst);
        // SAFETY: the kernel then has no list to follow, and there was nothing else in it.
        unsafe { kernel::call(libc::SYS_set_robust_list, [0, LIST_SIZE]) };
        self.free();
    }

    /// They pass from each holder of the cell to the next, so that no reference is lost.
    pub fn recent_tails(&self) -> &'static [AtomicU32; RECENT_TAILS] {
        if self.tails.load(Relaxed) == 0 {
            self.tails.store(Block::new(size_of::<[u32; RECENT_TAILS]>()).0, Release);
        }
        // SAFETY: made above, and never freed.
        unsafe { Block(self.tails.load(Relaxed)).get() }.expect("just made")
    }

    fn join_robust_list(&self) -> bool {
        let (mut head, mut size) = (0_usize, 0_usize);
        let answers = [(&raw mut head).expose_provenance(), (&raw mut size).expose_provenance()];
        // SAFETY: the kernel fills both in.
        if unsafe { kernel::call(libc::SYS_get_robust_list, [0, answers[0], answers[1]]) } != 0 {
            return false;
        }
        if head == 0 {
            head = self.own_list.head.next.as_ptr().expose_provenance();
            self.own_list.head.next.store(head, Relaxed);
            self.own_list.futex_offset.store(FUTEX_OFFSET as usize, Relaxed);
            // SAFETY: an empty list that lasts as long as the thread.
            if unsafe { kernel::call(libc::SYS_set_robust_list, [head, LIST_SIZE]) } != 0 {
                return false;
            }
        }
        let start_of = |next: usize| (next & !1) - offset_of!(Link, next);
        // SAFETY: the calling thread's own list, in glibc's form or ours. The low bit of a link marks
        // a mutex that inherits priority.
        let (list, first) = unsafe {
            let list = &*(start_of(head) as *const List);
            if list.futex_offset.load(Relaxed) != FUTEX_OFFSET as usize {
                return false;
            }
            (list, &*(start_of(list.head.next.load(Relaxed)) as *const Link))
        };
        let own = self.link.next.as_ptr().expose_provenance();
        self.link.previous.store(head, Relaxed);
        self.link.next.store(list.head.next.load(Relaxed), Relaxed);
        first.previous.store(own, Relaxed);
        list.head.next.store(own, SeqCst);
        true
    }
}
