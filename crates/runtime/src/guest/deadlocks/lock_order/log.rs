//! The run's log of orders: a list of pages in the commons.
//!
//! Each writer fills a page of its own and takes no lock. Whoever holds the log's lock may read all
//! pages, and replace those that are closed by fewer. One store makes that count, so a process that
//! is killed at it loses no order and leaves none in two forms.

use super::run_wide_ids;
use crate::commons::heap::Block;
use crate::commons::{Guard, Lock, Part};
use crate::guest::processes::life;
use crate::guest::processes::roster::{self, MemberId};
use alloc::{vec, vec::Vec};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use unrace_detect::goodlock::{LockGraph, LockId, PageWriter};

// Sizes are in bytes.
const FIRST_PAGE: usize = 1 << 10;
const USUAL_PAGE: usize = 64 << 10;
const LEAST_ROOM: usize = 64 << 10;
const GROWTH: usize = 4;
const LEAST_PER_ORDER: usize = 12;
/// Until there are this many, the orders of dead locks can still close a cycle.
const DEAD_KEPT: usize = 2048;

#[repr(C)]
struct Shared {
    lock: Lock,
    first: AtomicU32,
    /// Counts the times that pages have been replaced.
    edition: AtomicU32,
    size: AtomicUsize,
    size_when_tidied: AtomicUsize,
}

/// Followed by the words of a [`PageWriter`].
#[repr(C)]
struct Page {
    next: AtomicU32,
    /// The first edition that it is part of.
    since: u32,
    /// The first edition that it is not part of, or zero.
    until: AtomicU32,
    is_closed: AtomicBool,
    writer: MemberId,
    size: usize,
}

fn shared() -> &'static Shared {
    // SAFETY: the part's one type.
    unsafe { Part::OrderLog.get() }
}

/// In bytes. A search also goes through all ids.
#[inline(always)]
pub fn size() -> usize {
    shared().size.load(Relaxed) + run_wide_ids::highest() * size_of::<LockId>()
}

/// At one it is time to tidy.
pub fn crowding() -> usize {
    size() / (shared().size_when_tidied.load(Relaxed) * GROWTH).max(LEAST_ROOM)
}

impl Page {
    fn at(link: &AtomicU32) -> Option<&'static Self> {
        // SAFETY: `add` made it. It is freed only under the lock, once it is closed and unlinked.
        unsafe { Block(link.load(Acquire)).get() }
    }

    fn add(size: usize, since: u32) -> (&'static Self, &'static [AtomicU32]) {
        let (block, writer) = (Block::new(size), roster::own());
        let page =
            Self { next: 0.into(), since, until: 0.into(), is_closed: false.into(), writer, size };
        // SAFETY: a new block with room for it.
        let page = unsafe {
            block.start().cast::<Self>().write(page);
            &*block.start().cast::<Self>()
        };
        shared().size.fetch_add(size, Relaxed);
        _ = shared().first.fetch_update(AcqRel, Acquire, |first| {
            page.next.store(first, Relaxed);
            Some(block.0)
        });
        (page, page.words())
    }

    fn words(&self) -> &'static [AtomicU32] {
        let start = (&raw const *self).addr() + size_of::<Self>();
        let count = (self.size - size_of::<Self>()) / size_of::<u32>();
        // SAFETY: the rest of the page's block.
        unsafe { core::slice::from_raw_parts(core::ptr::with_exposed_provenance(start), count) }
    }

    fn is_closed(&self) -> bool {
        self.is_closed.load(Acquire) || !self.writer.seems_alive()
    }
}

/// One writer's pages. The child of a `fork` must not drop it.
pub struct Journal {
    page: Option<&'static Page>,
    writer: PageWriter<'static>,
    pages: u32,
    next_size: usize,
    since: u32,
}

impl Journal {
    pub fn new() -> Self {
        Self { page: None, writer: PageWriter::new(&[]), pages: 0, next_size: FIRST_PAGE, since: 0 }
    }

    /// How many it has begun.
    #[inline(always)]
    pub fn pages(&self) -> u32 {
        self.pages
    }

    /// `add` is called again on a new page if it gives nothing.
    #[inline(always)]
    pub fn write(&mut self, add: impl Fn(&mut PageWriter<'static>) -> Option<()>) {
        if add(&mut self.writer).is_none() {
            self.write_on_new_page(&add);
        }
    }

    #[cold]
    #[inline(never)]
    fn write_on_new_page(&mut self, add: &dyn Fn(&mut PageWriter<'static>) -> Option<()>) {
        loop {
            self.close();
            let (page, words) = Page::add(self.next_size, self.since);
            (self.page, self.writer) = (Some(page), PageWriter::new(words));
            self.pages = self.pages.wrapping_add(1);
            let fits = add(&mut self.writer).is_some();
            // Every page repeats the list of locks held, which may be of any length.
            if !fits || page.size < USUAL_PAGE || self.writer.used() > words.len() / 4 {
                self.next_size *= 2;
            }
            if fits {
                return;
            }
        }
    }

    fn close(&mut self) {
        self.page.take().inspect(|page| page.is_closed.store(true, Release));
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.close();
    }
}

pub struct Log {
    _guard: Guard<'static>,
}

/// What the log held at one moment.
pub struct Reading {
    pub graph: LockGraph,
    closed: Vec<&'static Page>,
    /// Locks that are gone, and that no open page mentions.
    dead: Vec<LockId>,
}

pub fn try_lock() -> Option<Log> {
    let guard = shared().lock.try_lock(life())?;
    let was_abandoned = guard.was_abandoned;
    let log = Log { _guard: guard };
    if was_abandoned {
        log.sweep();
    }
    Some(log)
}

impl Log {
    /// Locks count as dead only `for_tidy`.
    pub fn read(&self, for_tidy: bool) -> Reading {
        // Taken first, so that all their orders are among those read next.
        let mut dead = if for_tidy { run_wide_ids::dead() } else { Vec::new() };
        if dead.len() < DEAD_KEPT {
            dead.clear();
        }
        let mut is_mentioned = vec![false; dead.last().map_or(0, |last| last.0 as usize + 1)];
        let (mut graph, mut closed) =
            (LockGraph::with_room_for(size() / LEAST_PER_ORDER), Vec::new());
        for page in core::iter::successors(Page::at(&shared().first), |page| Page::at(&page.next)) {
            if page.is_closed() {
                closed.push(page);
                graph.read_page(page.words(), drop);
            } else {
                graph.read_page(page.words(), |lock| {
                    is_mentioned.get_mut(lock.0 as usize).into_iter().for_each(|is| *is = true);
                });
            }
        }
        dead.retain(|lock| !is_mentioned[lock.0 as usize]);
        Reading { graph, closed, dead }
    }

    /// Follows a search of the reading. Returns ids that are now in no order.
    pub fn tidy(&self, Reading { mut graph, closed, dead }: Reading) -> Vec<LockId> {
        let before = graph.size();
        graph.tidy(&dead);
        graph.thin_out();
        if graph.size() < before || before == 0 || !dead.is_empty() {
            let edition = shared().edition.load(Relaxed) + 1;
            let mut journal = Journal::new();
            journal.since = edition;
            graph.reported().for_each(|place| journal.write(|page| page.add_reported(place)));
            graph.by_context().for_each(|order| journal.write(|page| page.add(order, |hold| hold)));
            drop(journal);
            closed.iter().for_each(|page| page.until.store(edition, Relaxed));
            shared().edition.store(edition, SeqCst);
            self.sweep();
        }
        shared().size_when_tidied.store(size(), Relaxed);
        dead
    }

    /// Frees the pages that are not of this edition, and undoes what was done towards the next.
    fn sweep(&self) {
        let (edition, mut link) = (shared().edition.load(Relaxed), &shared().first);
        loop {
            let block = Block(link.load(Acquire));
            // SAFETY: as in `Page::at`.
            let Some(page) = (unsafe { block.get::<Page>() }) else { return };
            let (next, size) = (page.next.load(Relaxed), page.size);
            if page.since <= edition && !(1..=edition).contains(&page.until.load(Relaxed)) {
                page.until.store(0, Relaxed);
                link = &page.next;
            } else if link.compare_exchange(block.0, next, AcqRel, Relaxed).is_ok() {
                shared().size.fetch_sub(size, Relaxed);
                // SAFETY: nothing leads to it, and its writer has closed it or is dead.
                unsafe { block.free(size) };
            }
        }
    }
}
