//! Finds what threads share: memory that two of them use side by side, one of them writing, and the
//! objects that they synchronise through.
//!
//! Two uses are side by side unless the start of a thread, or a join, lies between them. A lock does
//! not end sharing. Each cell keeps its last read and its last write, so this can overlook sharing,
//! but makes none up.

use crate::{Analyser, Epoch, Finding, HappensBefore, Note, VectorClock};
use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Range;
use unrace_model::{Address, Event, Operation, StackId, ThreadId};

const CELL: u64 = 4;
const CHUNK: u64 = 256;
/// With this many chunks, which stand for 32 MiB, those that are not shared are dropped.
const CHUNK_LIMIT: usize = 1 << 17;
/// The rest of a longer access is not looked at.
const LONGEST_ACCESS: u64 = 4096;

type Chunk = [Cell; (CHUNK / CELL) as usize];

#[derive(Clone, Copy)]
struct Cell {
    /// The last read and the last write, and the bytes of each.
    last: [(Epoch, StackId); 2],
    bytes: [u8; 2],
    shared_bytes: u8,
}

const UNUSED: Cell =
    Cell { last: [(Epoch::BEGINNING, StackId(0)); 2], bytes: [0; 2], shared_bytes: 0 };

/// A use of something that is shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SharedUse {
    pub address: Address,
    /// Where another thread has used it, if this use is the first since then.
    pub other: Option<StackId>,
}

#[derive(Default)]
pub struct Sharing {
    chunks: BTreeMap<u64, Box<Chunk>>,
    /// What each thread knew at its start, or at its last join.
    settled: BTreeMap<ThreadId, VectorClock>,
}

impl Sharing {
    pub fn observe(&mut self, event: &Event, order: &HappensBefore) -> Option<SharedUse> {
        let (address, size, writes) = match event.operation {
            Operation::Access { address, size, kind } => (address, size, kind.writes()),
            Operation::Atomic { address, size: size @ 1.., effect, .. } => {
                (address, size, effect.access_kind().writes())
            }
            Operation::TryLock(address, _) => (address, 1, true),
            Operation::Attempt(target) | Operation::Release(target) => (target.address()?, 1, true),
            _ => {
                self.keep_up(event, order);
                return None;
            }
        };
        self.make_room();
        let clock = order.clock(event.thread);
        let settled = self.settled.entry(event.thread).or_insert_with(|| clock.known().clone());
        let now = clock.latest();
        let is_beside = |epoch: Epoch| epoch.slot != now.slot && !settled.knows(epoch);

        let range = address.0..address.0.saturating_add(size.min(LONGEST_ACCESS));
        let mut found: Option<SharedUse> = None;
        for index in range.start / CHUNK..range.end.div_ceil(CHUNK) {
            let chunk = self
                .chunks
                .entry(index)
                .or_insert_with(|| Box::new([UNUSED; (CHUNK / CELL) as usize]));
            for (start, cell, bytes) in cells(chunk, index, &range) {
                let mut other = None;
                for kind in usize::from(!writes)..2 {
                    let (epoch, stack) = cell.last[kind];
                    if cell.bytes[kind] & bytes != 0 && is_beside(epoch) {
                        cell.shared_bytes |= cell.bytes[kind] & bytes;
                        other = Some(stack);
                    }
                }
                cell.last[usize::from(writes)] = (now, event.stack);
                cell.bytes[usize::from(writes)] = bytes;
                let shared = cell.shared_bytes & bytes;
                if shared != 0 {
                    let address = Address(start + u64::from(shared.trailing_zeros()));
                    let found = found.get_or_insert(SharedUse { address, other });
                    found.other = found.other.or(other);
                }
            }
        }
        found
    }

    fn keep_up(&mut self, event: &Event, order: &HappensBefore) {
        match event.operation {
            Operation::Start | Operation::Join(_) => {
                self.settled.insert(event.thread, order.clock(event.thread).known().clone());
            }
            Operation::End => drop(self.settled.remove(&event.thread)),
            Operation::Fresh { address, size } => {
                let range = address.0..address.0.saturating_add(size);
                let indices = range.start / CHUNK..range.end.div_ceil(CHUNK);
                for (&index, chunk) in self.chunks.range_mut(indices) {
                    cells(chunk, index, &range).for_each(|(_, cell, _)| *cell = UNUSED);
                }
            }
            _ => {}
        }
    }

    fn make_room(&mut self) {
        if self.chunks.len() >= CHUNK_LIMIT {
            let mut room = 0..CHUNK_LIMIT / 2;
            self.chunks.retain(|_, chunk| {
                chunk.iter().any(|cell| cell.shared_bytes != 0) && room.next().is_some()
            });
        }
    }
}

/// The cells of a chunk that `range` touches, each with its address and the bytes touched.
fn cells<'a>(
    chunk: &'a mut Chunk,
    index: u64,
    range: &Range<u64>,
) -> impl Iterator<Item = (u64, &'a mut Cell, u8)> {
    let base = index * CHUNK;
    let (from, to) = (range.start.saturating_sub(base), (range.end - base).min(CHUNK));
    let places = from / CELL..to.div_ceil(CELL);
    let touched = &mut chunk[places.start as usize..places.end as usize];
    places.zip(touched).map(move |(place, cell)| {
        let start = place * CELL;
        let below = |offset: u64| (1_u8 << offset.saturating_sub(start).min(CELL)) - 1;
        (base + start, cell, below(to) & !below(from))
    })
}

/// Notes each site that uses something shared, once: the targets of adaptive noise.
#[derive(Default)]
pub struct SharedSites {
    sharing: Sharing,
    known: BTreeSet<StackId>,
    new: Vec<StackId>,
}

impl Analyser for SharedSites {
    fn observe(&mut self, event: &Event, order: &HappensBefore, _: &mut dyn FnMut(Finding)) {
        if let Some(shared) = self.sharing.observe(event, order) {
            let sites = shared.other.into_iter().chain([event.stack]);
            self.new.extend(sites.filter(|&site| self.known.insert(site)));
        }
    }

    fn take_note(&mut self) -> Option<Note> {
        self.new.pop().map(Note::SharedSite)
    }
}
