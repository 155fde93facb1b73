//! AtomRace, atomicity and contracts, on streams that are written out.

mod atomicity;
mod atomrace;
mod contracts;

use std::collections::BTreeSet;
use unrace_detect::{Analyser, Analysis, Finding};
use unrace_model::{AccessKind, Address, Event, LockMode, Operation, StackId, Target, ThreadId};

const LOCK: Address = Address(0x100);
const OUTER: Address = Address(0x200);
const POST: Operation = Operation::Release(Target::Semaphore(Address(0x300)));
const WAIT: Operation = Operation::Acquire(Target::Semaphore(Address(0x300)));

type Steps = Vec<Operation>;

fn access(kind: AccessKind, address: u64, size: u64) -> Operation {
    Operation::Access { address: Address(address), size, kind }
}

fn read(address: u64) -> Operation {
    access(AccessKind::Read, address, 4)
}

fn write(address: u64) -> Operation {
    access(AccessKind::Write, address, 4)
}

fn fresh(address: u64) -> Operation {
    Operation::Fresh { address: Address(address), size: 64 }
}

fn holding(lock: Address, mode: LockMode, steps: &[Operation]) -> Steps {
    let take = [Operation::Attempt(Target::Lock(lock, mode)), Operation::Lock(lock, mode)];
    [&take, steps, &[Operation::Unlock(lock, mode)]].concat()
}

fn locked(steps: &[Operation]) -> Steps {
    holding(LOCK, LockMode::Exclusive, steps)
}

fn in_outer(steps: &[Operation]) -> Steps {
    holding(OUTER, LockMode::Exclusive, steps)
}

struct Run {
    analysis: Analysis,
    findings: Vec<Finding>,
}

impl Run {
    fn of(analyser: impl Analyser + 'static) -> Self {
        Self { analysis: Analysis::new(vec![Box::new(analyser)]), findings: Vec::new() }
    }

    /// A step's stack is its index, so steps that are fed again are like a loop.
    fn feed(&mut self, thread: u32, steps: &[Operation]) -> &mut Self {
        for (stack, &operation) in (0..).map(StackId).zip(steps) {
            let event = Event { thread: ThreadId(thread), stack, operation };
            self.analysis.feed(&event, &mut |finding| self.findings.push(finding));
        }
        self
    }

    /// The threads of the events of each kind of finding.
    fn found(&self) -> Vec<Vec<u32>> {
        let threads = |finding: &Finding| finding.events.iter().map(|it| it.thread.0).collect();
        self.findings.iter().map(threads).collect::<BTreeSet<_>>().into_iter().collect()
    }
}

/// What is found with thread 1's steps first, which must be what is found with them last.
fn in_either_order(start: impl Fn() -> Run, one: &[Operation], two: &[Operation]) -> Vec<Vec<u32>> {
    let found = start().feed(1, one).feed(2, two).found();
    assert_eq!(found, start().feed(2, two).feed(1, one).found());
    found
}

const NOTHING: [[u32; 0]; 0] = [];
