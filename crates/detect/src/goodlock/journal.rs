//! Orders as plain words, for a host whose threads share no heap and may be killed at any moment.
//!
//! A *page* stands alone: it holds the contexts and lists of locks that its orders refer to. Its
//! first word says how far it is complete, so it can be read while it is written, or after its
//! writer has died.

use super::LockGraph;
use super::order::{Context, Hold, Link, LockId, Manner, Order, Sighting};
use super::search::Place;
use crate::{Epoch, Slot, Tick, VectorClock};
use alloc::{collections::BTreeMap, sync::Arc, vec::Vec};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use unrace_model::{LockMode, StackId, ThreadId};

// A record starts with one of these, plus a number. Contexts and links are counted from one.
/// Its context. Then the outer and the inner lock.
const ORDER: u32 = 0;
/// The next link. Then the lock, its stack, and whether it is only read.
const LINK: u32 = 1 << 30;
/// Its link. Then the last tick, the slot, the thread, flags, both stacks, a count, and that many
/// slots with their ticks.
const CONTEXT: u32 = 2 << 30;
/// Nothing. Then both stacks.
const REPORTED: u32 = 3 << 30;
const KIND: u32 = 3 << 30;

/// Each method gives nothing if the page is full, and the writer is then of no more use.
pub struct PageWriter<'a> {
    words: &'a [AtomicU32],
    end: usize,
    /// By address. Each is kept, so that its address stays its own.
    links: BTreeMap<usize, (Arc<Link>, u32)>,
    contexts: BTreeMap<usize, Written<'a>>,
}

struct Written<'a> {
    _context: Arc<Context>,
    number: u32,
    last: &'a AtomicU32,
}

impl<'a> PageWriter<'a> {
    /// The first word must be zero, unless there is none.
    pub fn new(words: &'a [AtomicU32]) -> Self {
        Self { words, end: 1, links: BTreeMap::new(), contexts: BTreeMap::new() }
    }

    /// In words.
    pub fn used(&self) -> usize {
        self.end
    }

    /// `rename` gives each lock and stack as readers know it.
    #[inline(always)]
    pub fn add(&mut self, seen: Sighting, rename: impl Fn(Hold) -> Hold) -> Option<()> {
        let Sighting { context, is_repeat, .. } = seen;
        let number = match self.contexts.get(&Arc::as_ptr(context).addr()) {
            Some(written) => {
                written.last.store(context.last().0, Relaxed);
                if is_repeat {
                    return Some(());
                }
                written.number
            }
            None => self.add_context(seen, &rename)?,
        };
        let [outer, inner] = seen.holds().map(|hold| rename(hold).lock.0);
        self.append([ORDER | number, outer, inner])?;
        self.commit();
        Some(())
    }

    pub fn add_reported(&mut self, (outer, inner): Place) -> Option<()> {
        self.append([REPORTED, outer.0, inner.0])?;
        self.commit();
        Some(())
    }

    #[cold]
    fn add_context(&mut self, seen: Sighting, rename: &dyn Fn(Hold) -> Hold) -> Option<u32> {
        let (context, manner) = (seen.context, seen.context.manner);
        let link = self.add_links(context.further.as_ref(), rename)?;
        let [outer, inner] = seen.holds().map(|hold| rename(hold).stack.0);
        let (first, rest) = context.firm.ticks();
        let ticks =
            first.iter().chain(rest.as_flattened()).zip(0..).filter(|&(&tick, _)| tick != 0);
        let (start, count) = (self.end, ticks.clone().count() as u32);
        self.append([CONTEXT | link, context.last().0, manner.slot.0, context.thread.0])?;
        self.append([manner.flags(), outer, inner, count])?;
        for (&tick, slot) in ticks {
            self.append([slot, tick as u32])?;
        }
        let number = self.contexts.len() as u32 + 1;
        let written = Written { _context: context.clone(), number, last: &self.words[start + 1] };
        self.contexts.insert(Arc::as_ptr(context).addr(), written);
        Some(number)
    }

    fn add_links(
        &mut self,
        list: Option<&Arc<Link>>,
        rename: &dyn Fn(Hold) -> Hold,
    ) -> Option<u32> {
        let (mut number, mut unwritten) = (0, Vec::new());
        for link in core::iter::successors(list, |link| link.outer.as_ref()) {
            if let Some(&(_, known)) = self.links.get(&Arc::as_ptr(link).addr()) {
                number = known;
                break;
            }
            unwritten.push(link);
        }
        for link in unwritten.into_iter().rev() {
            let Hold { lock, mode, stack } = rename(link.hold);
            self.append([LINK | number, lock.0, stack.0, (mode == LockMode::Shared).into()])?;
            number = self.links.len() as u32 + 1;
            self.links.insert(Arc::as_ptr(link).addr(), (link.clone(), number));
        }
        Some(number)
    }

    #[inline(always)]
    fn append<const N: usize>(&mut self, record: [u32; N]) -> Option<()> {
        let room = self.words.get(self.end..self.end + N)?;
        room.iter().zip(record).for_each(|(word, value)| word.store(value, Relaxed));
        self.end += N;
        Some(())
    }

    /// Also a fence, so that a host can then look whether a search has begun without the order.
    #[inline(always)]
    fn commit(&self) {
        self.words[0].store(self.end as u32 - 1, SeqCst);
    }
}

impl LockGraph {
    /// Adds what a page holds so far. `mention` is told of each lock in it.
    pub fn read_page(&mut self, page: &[AtomicU32], mut mention: impl FnMut(LockId)) {
        let Some(words) =
            page.first().and_then(|length| page.get(1..=length.load(SeqCst) as usize))
        else {
            return;
        };
        self.effort += words.len();
        let mut reader = Reader { words, links: Vec::new(), contexts: Vec::new() };
        while reader.next_into(self, &mut mention).is_some() {}
    }
}

struct Reader<'a> {
    words: &'a [AtomicU32],
    links: Vec<Arc<Link>>,
    contexts: Vec<Arc<Context>>,
}

impl Reader<'_> {
    #[inline(always)]
    fn next_into(&mut self, graph: &mut LockGraph, mention: &mut impl FnMut(LockId)) -> Option<()> {
        let [head] = self.take()?;
        let index = ((head & !KIND) as usize).wrapping_sub(1);
        match head & KIND {
            ORDER => {
                let [outer, inner] = self.take()?.map(LockId);
                [outer, inner].into_iter().for_each(mention);
                graph.add([Order { outer, inner, context: self.contexts.get(index)?.clone() }]);
            }
            LINK => {
                let [lock, stack, is_read] = self.take()?;
                let mode = if is_read == 0 { LockMode::Exclusive } else { LockMode::Shared };
                let hold = Hold { lock: LockId(lock), mode, stack: StackId(stack) };
                mention(hold.lock);
                self.links.push(Link::new(hold, self.links.get(index).cloned()));
            }
            CONTEXT => {
                let context = self.context(self.links.get(index).cloned())?;
                graph.effort += context.firm.width() / 4;
                self.contexts.push(Arc::new(context));
            }
            _ => _ = graph.reported.insert(self.take()?.map(StackId).into()),
        }
        Some(())
    }

    fn context(&mut self, further: Option<Arc<Link>>) -> Option<Context> {
        let [last, slot, thread, flags, outer, inner, count] = self.take()?;
        let mut firm = VectorClock::new();
        let ticks = self.words.split_off(..2 * count as usize)?;
        // From the highest slot, so that the clock grows once.
        for pair in ticks.rchunks_exact(2) {
            firm.set(Epoch {
                slot: Slot(pair[0].load(Relaxed)),
                tick: Tick(pair[1].load(Relaxed)),
            });
        }
        let manner = Manner::from_flags(flags, Slot(slot), StackId(outer), StackId(inner));
        let (key, thread) = (manner.key(further.as_ref()), ThreadId(thread));
        Some(Context { key, manner, further, thread, firm, last: AtomicU32::new(last) })
    }

    #[inline(always)]
    fn take<const N: usize>(&mut self) -> Option<[u32; N]> {
        let (first, rest) = self.words.split_first_chunk::<N>()?;
        self.words = rest;
        Some(first.each_ref().map(|word| word.load(Relaxed)))
    }
}
