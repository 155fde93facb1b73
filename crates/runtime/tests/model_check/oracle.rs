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
    time: u64,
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
    /// The bytes of `conflicts` that the thread has not already accessed like this since it last
    /// released anything. A detector may keep quiet about the others.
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
            Operation::Atomic { .. } | Operation::Fence(_) => panic!("not in these traces"),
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
        let (mut verdict, mut repeated) = (Verdict::default(), BTreeSet::new());
        let time = clock[&event.thread];
        for past in &self.past {
            let (thread, shared) = (past.event.thread, past.bytes.range(range.clone()).copied());
            if clock.get(&thread).is_none_or(|&known| known < past.time) {
                if (kind.writes() || past.kind.writes())
                    && !(kind.is_atomic() && past.kind.is_atomic())
                {
                    let conflict =
                        |byte| Conflict { byte, thread, stack: past.event.stack, kind: past.kind };
                    verdict.conflicts.extend(shared.map(conflict));
                }
            } else if (thread, past.time) == (event.thread, time)
                && (past.kind.writes() || !kind.writes())
                && (!past.kind.is_atomic() || kind.is_atomic())
            {
                repeated.extend(shared);
            }
        }
        verdict.due = &verdict.conflicts.iter().map(|conflict| conflict.byte).collect() - &repeated;
        self.past.push(Past { event: *event, time, bytes: range.collect(), kind });
        verdict
    }
}
