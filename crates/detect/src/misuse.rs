//! Uses of a lock that are wrong in any schedule: to unlock it without holding it, to destroy or
//! free it while it is held, and to end while holding it. A robust mutex is given back as its
//! holder ends, and a host says so.
//!
//! A host that keeps an [`Ownership`] in each lock makes its findings with [`Misuse::finding`].

use crate::happens_before::forget;
use crate::{Analyser, Finding, HappensBefore};
use alloc::{collections::BTreeMap, vec::Vec};
use unrace_model::{
    Address, Certainty, Event, FindingKind, LockMode, Operation, StackId, Target, ThreadId,
};

const EXCLUSIVE: u16 = u16::MAX;

/// Who holds a lock, packed to fit beside its clock.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(2))]
pub struct Ownership {
    last: ThreadId,
    stack: StackId,
    /// A count of readers, or [`EXCLUSIVE`].
    holders: u16,
}

impl Ownership {
    #[inline(always)]
    pub fn take(&mut self, thread: ThreadId, mode: LockMode, stack: StackId) {
        let holders = match (mode, self.holders) {
            (LockMode::Exclusive, _) => EXCLUSIVE,
            (LockMode::Shared, EXCLUSIVE) => 1,
            (LockMode::Shared, readers) => (readers + 1).min(EXCLUSIVE - 1),
        };
        *self = Self { last: thread, stack, holders };
    }

    #[inline(always)]
    pub fn give_back(&mut self) {
        self.holders = if self.holders == EXCLUSIVE { 0 } else { self.holders.saturating_sub(1) };
    }

    #[inline(always)]
    pub fn is_held(&self) -> bool {
        self.holders != 0
    }

    /// The last taking of the lock at `address`, while it is held. A reader may have left since.
    pub fn last_taking(&self, address: Address) -> Option<Event> {
        let mode = if self.holders == EXCLUSIVE { LockMode::Exclusive } else { LockMode::Shared };
        let operation = Operation::Lock(address, mode);
        self.is_held().then_some(Event { thread: self.last, stack: self.stack, operation })
    }
}

#[derive(Default)]
pub struct Misuse {
    holds: BTreeMap<Address, Vec<Event>>,
}

impl Misuse {
    pub const NAME: &str = "misuse";

    /// `culprit` is what was done to `lock`, and `hold` the taking of it that is still in force.
    pub fn finding(culprit: Event, lock: Address, hold: Option<Event>) -> Finding {
        let message = match (culprit.operation, hold) {
            (Operation::Unlock(..), None) => "unlock of a lock that nobody holds",
            (Operation::Unlock(..), Some(_)) => "unlock of a lock that another thread holds",
            (Operation::Attempt(Target::Condition(_)), _) => {
                "wait on a condition without holding its mutex"
            }
            (Operation::Attempt(_), _) => "locking of a mutex that has been destroyed",
            (Operation::Destroy(_), _) => "destruction of a lock that is held",
            (Operation::Create(_), _) => "setting up of a lock that another process holds",
            (Operation::Free { .. }, _) => "freeing of a lock that is held",
            (Operation::End, _) => "a thread ends while it holds a lock",
            _ => "a lock is held where the program has said that none may be",
        };
        Finding {
            kind: FindingKind::Misuse,
            analyser: Self::NAME,
            certainty: Certainty::Observed,
            message: Some(message.into()),
            address: Some(lock),
            events: [culprit].into_iter().chain(hold).collect(),
        }
    }
}

impl Analyser for Misuse {
    fn observe(&mut self, event: &Event, _: &HappensBefore, found: &mut dyn FnMut(Finding)) {
        let mut blame = |lock: Address, hold: Option<&Event>| {
            found(Self::finding(*event, lock, hold.copied()));
        };
        match event.operation {
            Operation::Lock(lock, _) | Operation::TryLock(lock, _) => {
                self.holds.entry(lock).or_default().push(*event);
            }
            Operation::Unlock(lock, _) => {
                let mut holds = self.holds.remove(&lock).unwrap_or_default();
                match holds.iter().rposition(|hold| hold.thread == event.thread) {
                    Some(own) => drop(holds.remove(own)),
                    None => blame(lock, holds.pop().as_ref()),
                }
                self.holds.extend((!holds.is_empty()).then_some((lock, holds)));
            }
            Operation::Destroy(lock) => {
                self.holds.remove(&lock).iter().for_each(|holds| blame(lock, holds.last()));
            }
            Operation::Free { address, size } => {
                let freed = self.holds.range(address..Address(address.0 + size));
                freed.for_each(|(&lock, holds)| blame(lock, holds.last()));
                forget(&mut self.holds, address, size);
            }
            Operation::End => self.holds.retain(|&lock, holds| {
                let own = holds.iter().find(|hold| hold.thread == event.thread);
                own.into_iter().for_each(|hold| blame(lock, Some(hold)));
                holds.retain(|hold| hold.thread != event.thread);
                !holds.is_empty()
            }),
            Operation::Create(lock) => drop(self.holds.remove(&lock)),
            Operation::Fresh { address, size } => forget(&mut self.holds, address, size),
            _ => {}
        }
    }
}
