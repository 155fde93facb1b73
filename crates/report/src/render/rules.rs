//! What each kind of finding means, and how it is mended.

use unrace_model::FindingKind;

pub struct Rule {
    pub kind: FindingKind,
    pub name: &'static str,
    pub meaning: &'static str,
    pub remedy: &'static str,
}

pub const RULES: [Rule; 6] = [
    Rule {
        kind: FindingKind::DataRace,
        name: "DataRace",
        meaning: "Two threads access the same memory, at least one of them writes, and nothing \
            orders the two accesses.",
        remedy: "Hold the same lock round both accesses, make both atomic, or order one after \
            the other.",
    },
    Rule {
        kind: FindingKind::LockOrder,
        name: "LockOrder",
        meaning: "Threads take the same locks in orders that form a cycle, so a run can hang.",
        remedy: "Take these locks in one order everywhere, or give up the first before asking for \
            the second.",
    },
    Rule {
        kind: FindingKind::Deadlock,
        name: "Deadlock",
        meaning: "Threads wait for something that no thread will ever do.",
        remedy: "Break the cycle of waits, or make sure that what is waited for is given back or \
            signalled on every path.",
    },
    Rule {
        kind: FindingKind::Misuse,
        name: "LockMisuse",
        meaning: "A lock is used against its rules: unlocked or waited with while not held, or \
            destroyed, freed or left behind while held.",
        remedy: "Pair each lock with one unlock in the same thread, on every path.",
    },
    Rule {
        kind: FindingKind::Atomicity,
        name: "AtomicityViolation",
        meaning: "Steps that belong together can have a step of another thread come between them.",
        remedy: "Hold one lock from the first of the steps to the last.",
    },
    Rule {
        kind: FindingKind::Assertion,
        name: "FailedAssertion",
        meaning: "A condition that should always hold did not.",
        remedy: "See the message, and the stack of the step that broke the condition.",
    },
];
