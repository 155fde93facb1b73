//! Counts events by kind, accesses by site, uses of shared variables, and waits for locks.
//!
//! The counts of events and sites are exact. Variables and locks are told apart by address up to a
//! limit for each site. Past it, a use counts for the last one that the site brought up, which in
//! practice is another element of the same array or another node of the same structure.

use crate::happens_before::forget;
use crate::sharing::Sharing;
use crate::{Analyser, Finding, HappensBefore, Note};
use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};
use core::cmp::Reverse;
use core::mem::take;
use unrace_model::{
    Accesses, Address, Event, EventKind, Figures, Operation, StackId, Target, Uses,
};

const SUBJECTS_PER_SITE: u8 = 16;
const SUBJECT_LIMIT: u32 = 1 << 16;
/// Of variables, and of locks.
const SUBJECTS_TOLD: usize = 256;

/// A variable or a lock, for as long as it lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubjectId(u32);

/// Told while the memory is still in use, which is when a host can say what it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subject {
    pub id: SubjectId,
    pub address: Address,
    pub size: u64,
    pub stack: StackId,
}

#[derive(Default)]
pub struct Statistics {
    events: BTreeMap<EventKind, u64>,
    sites: BTreeMap<StackId, Accesses>,
    sharing: Sharing,
    variables: Tally,
    locks: Tally,
    /// How often each lock has been taken that nobody has waited for yet.
    quiet_locks: BTreeMap<Address, u64>,
    notes: Notes,
}

#[derive(Default)]
struct Notes {
    waiting: Vec<Note>,
    subjects: u32,
}

#[derive(Default)]
struct Tally {
    live: BTreeMap<Address, SubjectId>,
    /// How many subjects each site has brought up, and the last.
    by_site: BTreeMap<StackId, (u8, SubjectId)>,
    uses: BTreeMap<SubjectId, Uses>,
}

impl Tally {
    fn add(&mut self, address: Address, size: u64, stack: StackId, uses: Uses, notes: &mut Notes) {
        let known = self.live.get(&address).copied();
        let id = known.or_else(|| {
            let (count, last) = self.by_site.get(&stack).copied().unzip();
            let count = count.unwrap_or(0);
            if count == SUBJECTS_PER_SITE || notes.subjects == SUBJECT_LIMIT {
                return last;
            }
            let id = SubjectId(notes.subjects);
            notes.subjects += 1;
            notes.waiting.push(Note::Subject(Subject { id, address, size, stack }));
            self.by_site.insert(stack, (count + 1, id));
            self.live.insert(address, id);
            Some(id)
        });
        id.into_iter().for_each(|id| *self.uses.entry(id).or_default() += uses);
    }

    fn take_busiest(&mut self) -> Vec<(SubjectId, Uses)> {
        let mut all: Vec<_> = take(&mut self.uses).into_iter().collect();
        all.sort_unstable_by_key(|&(id, uses)| (Reverse(uses), id));
        all.truncate(SUBJECTS_TOLD);
        all
    }
}

impl Statistics {
    fn accessed(&mut self, stack: StackId, writes: bool, size: u64, shared: Option<Address>) {
        *self.sites.entry(stack).or_default() +=
            Accesses { reads: (!writes).into(), writes: writes.into() };
        if let Some(address) = shared {
            self.variables.add(address, size, stack, Uses { waits: 0, count: 1 }, &mut self.notes);
        }
    }

    fn forget_locks(&mut self, address: Address, size: u64) {
        forget(&mut self.locks.live, address, size);
        forget(&mut self.quiet_locks, address, size);
    }
}

impl Analyser for Statistics {
    fn observe(&mut self, event: &Event, order: &HappensBefore, _: &mut dyn FnMut(Finding)) {
        if let Some(kind) = kind_of(event.operation) {
            *self.events.entry(kind).or_default() += 1;
        }
        let shared = self.sharing.observe(event, order).map(|shared| shared.address);
        match event.operation {
            Operation::Access { size, kind, .. } => {
                self.accessed(event.stack, kind.writes(), size, shared);
            }
            Operation::Atomic { size: size @ 1.., effect, .. } => {
                self.accessed(event.stack, effect.access_kind().writes(), size, shared);
            }
            Operation::Lock(lock, _) | Operation::TryLock(lock, _) => {
                match self.locks.live.get(&lock) {
                    Some(&id) => self.locks.uses.entry(id).or_default().count += 1,
                    None => *self.quiet_locks.entry(lock).or_default() += 1,
                }
            }
            Operation::Block(Target::Lock(lock, _)) => {
                let uses = Uses { waits: 1, count: self.quiet_locks.remove(&lock).unwrap_or(0) };
                self.locks.add(lock, 1, event.stack, uses, &mut self.notes);
            }
            Operation::Create(address) | Operation::Destroy(address) => {
                self.forget_locks(address, 1);
            }
            Operation::Fresh { address, size } => {
                forget(&mut self.variables.live, address, size);
                self.forget_locks(address, size);
            }
            _ => {}
        }
    }

    /// Tells what has been counted since it last did.
    fn finish(&mut self, _: &mut dyn FnMut(Finding)) {
        self.notes.waiting.push(Note::Figures(Box::new(Figures {
            events: take(&mut self.events).into_iter().collect(),
            sites: take(&mut self.sites).into_iter().collect(),
            variables: self.variables.take_busiest(),
            locks: self.locks.take_busiest(),
        })));
    }

    fn take_note(&mut self) -> Option<Note> {
        self.notes.waiting.pop()
    }
}

fn kind_of(operation: Operation) -> Option<EventKind> {
    Some(match operation {
        Operation::Access { kind, .. } if kind.writes() => EventKind::Write,
        Operation::Access { .. } => EventKind::Read,
        Operation::Atomic { .. } => EventKind::Atomic,
        Operation::Fence(_) => EventKind::Fence,
        Operation::Lock(..) | Operation::TryLock(..) => EventKind::Lock,
        Operation::Unlock(..) => EventKind::Unlock,
        Operation::Release(_) => EventKind::Release,
        Operation::Acquire(_) => EventKind::Acquire,
        Operation::Block(_) => EventKind::Block,
        Operation::Spawn(_) => EventKind::Spawn,
        Operation::Join(_) => EventKind::Join,
        Operation::Free { .. } => EventKind::Free,
        Operation::Call { .. } => EventKind::Call,
        _ => return None,
    })
}
