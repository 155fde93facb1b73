//! The definition of a data race: every access is kept and compared with every other. Shares no
//! code with the detectors under test.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use unrace_model::{AccessKind, Event, LockMode, Operation, StackId, ThreadId};

type Clock = BTreeMap<ThreadId, u64>;

fn join(into: &mut Clock, from: &Clock) {
    for (&thread, &time) in from {
        let known = into.entry(thread).or_default();
        *known = time.max(*known);
    }
}

struct Past {
    event: Event,
    clock: Clock,
    bytes: BTreeSet<u64>,
    kind: AccessKind,
}

/// An earlier access that races on one byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Conflict {
    pub byte: u64,
    pub thread: ThreadId,
    pub stack: StackId,
    pub kind: AccessKind,
}

#[derive(Default)]
pub struct Verdict {
    pub conflicts: BTreeSet<Conflict>,
    /// The bytes of `conflicts` that must be reported. A detector may keep quiet about a conflict
    /// that the thread has already run into, with an access that stands in for this one.
    pub due: BTreeSet<u64>,
}

#[derive(Default)]
pub struct Oracle {
    threads: BTreeMap<ThreadId, Clock>,
    locks: BTreeMap<(u64, bool), Clock>,
    past: Vec<Past>,
}

impl Oracle {
    pub fn feed(&mut self, event: &Event) -> Verdict {
        let me = event.thread;
        let mut clock = self.threads.remove(&me).unwrap_or_default();
        clock.entry(me).or_insert(1);
        let mut verdict = Verdict::default();
        match event.operation {
            Operation::Access { address, size, kind } => {
                verdict = self.access(event, &clock, address.0..address.0 + size, kind);
            }
            Operation::Fresh { address, size } => {
                let range = address.0..address.0 + size;
                self.past
                    .iter_mut()
                    .for_each(|past| past.bytes.retain(|byte| !range.contains(byte)));
            }
            Operation::Spawn(child) => drop(self.threads.insert(child, clock.clone())),
            Operation::Join(child) => join(&mut clock, &self.threads[&child]),
            Operation::Lock(lock, mode) => {
                join(&mut clock, self.locks.entry((lock.0, true)).or_default());
                if mode == LockMode::Exclusive {
                    join(&mut clock, self.locks.entry((lock.0, false)).or_default());
                }
            }
            Operation::Unlock(lock, mode) => {
                join(self.locks.entry((lock.0, mode == LockMode::Exclusive)).or_default(), &clock);
            }
            _ => panic!("not in these traces"),
        }
        if matches!(event.operation, Operation::Spawn(_) | Operation::Unlock(..)) {
            *clock.entry(me).or_default() += 1;
        }
        self.threads.insert(me, clock);
        verdict
    }

    fn access(
        &mut self,
        event: &Event,
        clock: &Clock,
        range: Range<u64>,
        kind: AccessKind,
    ) -> Verdict {
        let mut verdict = Verdict::default();
        let overlapping =
            || self.past.iter().filter(|past| past.bytes.range(range.clone()).next().is_some());
        let stand_ins: Vec<_> = overlapping()
            .filter(|own| own.event.thread == event.thread)
            .filter(|own| {
                (own.kind.writes() || !kind.writes()) && (!own.kind.is_atomic() || kind.is_atomic())
            })
            .collect();
        for other in overlapping().filter(|other| !other.is_before(clock)) {
            if (kind.writes() || other.kind.writes())
                && !(kind.is_atomic() && other.kind.is_atomic())
            {
                for &byte in other.bytes.range(range.clone()) {
                    let Event { thread, stack, .. } = other.event;
                    verdict.conflicts.insert(Conflict { byte, thread, stack, kind: other.kind });
                    if !stand_ins
                        .iter()
                        .any(|own| own.bytes.contains(&byte) && !own.is_before(&other.clock))
                    {
                        verdict.due.insert(byte);
                    }
                }
            }
        }
        self.past.push(Past { event: *event, clock: clock.clone(), bytes: range.collect(), kind });
        verdict
    }
}

impl Past {
    fn is_before(&self, clock: &Clock) -> bool {
        clock.get(&self.event.thread) >= self.clock.get(&self.event.thread)
    }
}
