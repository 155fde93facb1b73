//! The analyser that finds nothing, and hands every event on for a log.
//!
//! It keeps only what has not been asked for yet, and leaves out `Proceed`, which tells nothing of
//! the program.

use crate::{Analyser, Finding, HappensBefore, Note};
use alloc::{collections::VecDeque, format, string::String};
use unrace_model::{
    AtomicEffect, Event, LockMode, MemoryOrder, Operation, Target, TransactionStep,
};

#[derive(Default)]
pub struct EventLog(VecDeque<Event>);

impl Analyser for EventLog {
    fn observe(&mut self, event: &Event, _: &HappensBefore, _: &mut dyn FnMut(Finding)) {
        if event.operation != Operation::Proceed {
            self.0.push_back(*event);
        }
    }

    fn take_note(&mut self) -> Option<Note> {
        self.0.pop_front().map(Note::Event)
    }
}

/// What the log calls an operation.
pub fn word(operation: Operation) -> &'static str {
    match operation {
        Operation::Access { kind, .. } if kind.writes() => "write",
        Operation::Access { .. } => "read",
        Operation::Atomic { effect: AtomicEffect::Load, .. } => "load",
        Operation::Atomic { effect: AtomicEffect::Store, .. } => "store",
        Operation::Atomic { effect: AtomicEffect::Update, .. } => "update",
        Operation::Fence(_) => "fence",
        Operation::Proceed => "proceed",
        Operation::Fresh { .. } => "fresh",
        Operation::Free { .. } => "free",
        Operation::Spawn(_) => "spawn",
        Operation::Join(_) => "join",
        Operation::Start => "start",
        Operation::End => "end",
        Operation::Lock(..) => "lock",
        Operation::TryLock(..) => "try-lock",
        Operation::Unlock(..) => "unlock",
        Operation::Create(_) => "create",
        Operation::Destroy(_) => "destroy",
        Operation::Attempt(_) => "attempt",
        Operation::Block(_) => "block",
        Operation::Release(_) => "release",
        Operation::Acquire(_) => "acquire",
        Operation::Call { .. } => "call",
        Operation::Return { .. } => "return",
        Operation::Transaction(TransactionStep::Start) => "begin",
        Operation::Transaction(TransactionStep::Commit) => "commit",
        Operation::Transaction(TransactionStep::Abort) => "abort",
        Operation::Transaction(TransactionStep::Cancel) => "cancel",
    }
}

/// What else there is to say, besides its object and size.
pub fn remark(operation: Operation) -> Option<String> {
    let remark = match operation {
        Operation::Atomic { order, .. } | Operation::Fence(order) => match order {
            MemoryOrder::Relaxed => "relaxed",
            MemoryOrder::Acquire => "acquire",
            MemoryOrder::Release => "release",
            MemoryOrder::AcquireRelease => "acq_rel",
            MemoryOrder::Sequential => "seq_cst",
        },
        Operation::Lock(_, LockMode::Shared)
        | Operation::TryLock(_, LockMode::Shared)
        | Operation::Unlock(_, LockMode::Shared)
        | Operation::Attempt(Target::Lock(_, LockMode::Shared))
        | Operation::Block(Target::Lock(_, LockMode::Shared)) => "for reading",
        Operation::Return { result: Some(result), .. } => return Some(format!("{result:#x}")),
        Operation::Return { result: None, .. } => "unwound",
        _ => return None,
    };
    Some(remark.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Analysis;
    use unrace_model::{StackId, ThreadId};

    #[test]
    fn hands_on_each_event_once_and_in_order() {
        let event = |operation| Event { thread: ThreadId(0), stack: StackId(1), operation };
        let mut analysis = Analysis::new(vec![Box::<EventLog>::default()]);
        for operation in [Operation::Start, Operation::Proceed, Operation::End] {
            analysis.feed(&event(operation), &mut |finding| panic!("{finding:?}"));
        }
        let notes: Vec<_> = core::iter::from_fn(|| analysis.take_note()).collect();
        assert_eq!(notes, [Operation::Start, Operation::End].map(event).map(Note::Event));
    }
}
