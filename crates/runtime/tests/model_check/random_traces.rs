//! Random traces of mixed sizes and alignments, with threads that come, go and take turns in slots.

use crate::oracle::{Conflict, Oracle, Verdict};
use crate::tuned;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::collections::{BTreeMap, BTreeSet};
use unrace_detect::sync::Lock;
use unrace_detect::{Analysis, FastTrack, Slots, ThreadClock, VectorClock};
use unrace_model::{AccessKind, Address, Event, LockMode, Operation, StackId, ThreadId};
use unrace_runtime::shadow::{self, Race, Recorder};

const MEMORY: usize = 512;
const MOST_THREADS: usize = 9;

#[derive(Clone, Debug)]
enum Step {
    Access { offset: usize, size: usize, kind: AccessKind },
    Free { word: usize, words: usize },
    Fresh { word: usize, words: usize },
    LockOrUnlock(u64, LockMode),
    Spawn,
    Join(usize),
    EndDetached,
    RunOutOfTicks,
}

/// `writes` in 16 accesses write. With few, reads pile up on a word and reach its tail.
fn steps(window: usize, writes: u32) -> impl Strategy<Value = Vec<(usize, Step)>> {
    let kind = (0..16_u32, prop::bool::weighted(0.15)).prop_map(move |(roll, atomic)| {
        match (roll < writes, atomic) {
            (false, false) => AccessKind::Read,
            (true, false) => AccessKind::Write,
            (false, true) => AccessKind::AtomicRead,
            (true, true) => AccessKind::AtomicWrite,
        }
    });
    let size = prop_oneof![8 => (0..5_u32).prop_map(|power| 1 << power), 1 => 1..300_usize];
    let access =
        (0..window, size, any::<bool>(), kind).prop_map(|(offset, size, aligned, kind)| {
            let offset =
                if aligned && size <= 16 { (offset + 24) / size * size } else { offset + 24 };
            Step::Access { offset, size, kind }
        });
    let mode = prop_oneof![3 => Just(LockMode::Exclusive), 1 => Just(LockMode::Shared)];
    let step = prop_oneof![
        40 => access,
        1 => (0..10_usize, 1..40_usize).prop_map(|(word, words)| Step::Free { word, words }),
        1 => (0..10_usize, 1..40_usize).prop_map(|(word, words)| Step::Fresh { word, words }),
        30 => (0..3_u64, mode).prop_map(|(lock, mode)| Step::LockOrUnlock(lock, mode)),
        8 => Just(Step::Spawn),
        2 => any::<usize>().prop_map(Step::Join),
        2 => Just(Step::EndDetached),
        1 => Just(Step::RunOutOfTicks),
    ];
    // A thread takes several steps in a row, as it must to take a lock again unobserved.
    let turn = (any::<usize>(), prop::collection::vec(step, 1..8));
    prop::collection::vec(turn, 1..70).prop_map(|turns| {
        turns
            .into_iter()
            .flat_map(|(actor, steps)| steps.into_iter().map(move |step| (actor, step)))
            .collect()
    })
}

struct Run {
    memory: usize,
    slots: Slots,
    threads: Vec<(ThreadId, Recorder)>,
    started: u32,
    locks: BTreeMap<u64, Lock>,
    held: BTreeMap<(ThreadId, u64), LockMode>,
    oracle: Oracle,
    plain: Analysis,
}

impl Run {
    fn new() -> Self {
        let mut run = Self {
            memory: tuned::fresh_memory(MEMORY),
            slots: Slots::new(shadow::SLOT_LIMIT),
            threads: Vec::new(),
            started: 0,
            locks: BTreeMap::new(),
            held: BTreeMap::new(),
            oracle: Oracle::default(),
            plain: Analysis::new(vec![Box::new(FastTrack::default())]),
        };
        run.start_thread(VectorClock::new());
        run
    }

    fn start_thread(&mut self, known: VectorClock) -> ThreadId {
        let id = ThreadId(self.started);
        self.started += 1;
        let lease = self.slots.lease(id, &known).unwrap();
        lease.orphan.into_iter().for_each(shadow::add_orphan);
        self.threads.push((id, Recorder::new(ThreadClock::new(lease.first, known))));
        id
    }

    /// Does the step on the tuned path. Returns it as an event, if it is one, with the races found.
    fn perform(
        &mut self,
        actor: usize,
        step: &Step,
        stack: StackId,
    ) -> Option<(Operation, Vec<Race>)> {
        let (memory, count) = (self.memory, self.threads.len());
        let may_end =
            |index: usize| !self.held.keys().any(|(holder, _)| *holder == self.threads[index].0);
        let may_end: Vec<_> = (0..count).map(may_end).collect();
        let (id, recorder) = &mut self.threads[actor];
        let at = |offset: usize| Address((memory + offset) as u64);
        let operation = match *step {
            Step::Access { offset, size, kind } => {
                let races = tuned::access(recorder, memory + offset, size, kind, stack);
                return Some((
                    Operation::Access { address: at(offset), size: size as u64, kind },
                    races,
                ));
            }
            Step::Free { word, words } => {
                let races = tuned::free(recorder, memory + word * 8, words * 8, stack);
                let (size, kind) = (words as u64 * 8, AccessKind::Write);
                return Some((Operation::Access { address: at(word * 8), size, kind }, races));
            }
            Step::Fresh { word, words } => {
                recorder.forget(memory + word * 8, words * 8);
                Operation::Fresh { address: at(word * 8), size: words as u64 * 8 }
            }
            Step::LockOrUnlock(lock, wanted) => {
                let state = self.locks.entry(lock).or_default();
                if let Some(mode) = self.held.remove(&(*id, lock)) {
                    recorder.synchronise(|clock| state.release(clock, mode));
                    return Some((Operation::Unlock(Address(lock), mode), Vec::new()));
                }
                let mut holders = self.held.iter().filter(|((_, held), _)| *held == lock);
                holders.all(|(_, &mode)| [mode, wanted] == [LockMode::Shared; 2]).then_some(())?;
                self.held.insert((*id, lock), wanted);
                recorder.synchronise(|clock| state.acquire(clock, wanted));
                Operation::Lock(Address(lock), wanted)
            }
            Step::Spawn if count < MOST_THREADS => {
                let known = recorder.synchronise(ThreadClock::publish);
                Operation::Spawn(self.start_thread(known))
            }
            Step::Join(other) if other % count != actor && may_end[other % count] => {
                let (ended, clock) =
                    (self.threads[other % count].0, self.threads[other % count].1.clock().clone());
                self.threads[actor].1.synchronise(|own| own.learn(clock.known()));
                self.slots.vacate(clock.latest(), true);
                self.threads.remove(other % count);
                Operation::Join(ended)
            }
            Step::EndDetached if count > 1 && may_end[actor] => {
                self.slots.vacate(self.threads.remove(actor).1.clock().latest(), false);
                return None;
            }
            Step::RunOutOfTicks => {
                let lease = self.slots.lease(*id, recorder.clock().known()).unwrap();
                lease.orphan.into_iter().for_each(shadow::add_orphan);
                recorder.move_to(lease.first);
                return None;
            }
            Step::Spawn | Step::Join(_) | Step::EndDetached => return None,
        };
        Some((operation, Vec::new()))
    }

    /// Returns how many races were due.
    fn check(&mut self, trace: &[(usize, Step)]) -> usize {
        let mut due = 0;
        for (number, (actor, step)) in trace.iter().enumerate() {
            let (actor, stack) = (actor % self.threads.len(), StackId(number as u32));
            let thread = self.threads[actor].0;
            let Some((operation, races)) = self.perform(actor, step, stack) else { continue };
            let event = Event { thread, stack, operation };
            let verdict = self.oracle.feed(&event);
            self.check_plain(&event, &verdict);
            self.check_tuned(&event, &verdict, &races);
            due += verdict.due.len();
        }
        due
    }

    fn check_plain(&mut self, event: &Event, verdict: &Verdict) {
        let mut bytes = BTreeSet::new();
        self.plain.feed(event, &mut |finding| {
            let (byte, Event { thread, stack, operation }) =
                (finding.address.unwrap().0, finding.events[1]);
            let Operation::Access { kind, .. } = operation else {
                panic!("{finding:?} is about no access")
            };
            assert!(
                verdict.conflicts.contains(&Conflict { byte, thread, stack, kind }),
                "false: {finding:?}"
            );
            bytes.insert(byte);
        });
        assert!(bytes.is_superset(&verdict.due), "plain FastTrack misses a race at {event:?}");
    }

    /// An earlier access is reported once, at one of its bytes, however many of them race.
    fn check_tuned(&self, event: &Event, verdict: &Verdict, races: &[Race]) {
        let mut reported = BTreeSet::new();
        for race in races {
            let (thread, stack) = (
                self.slots.holder(race.earlier_epoch).unwrap(),
                tuned::stack_of(race.earlier_point),
            );
            let conflict =
                Conflict { byte: race.address as u64, thread, stack, kind: race.earlier_kind };
            assert!(verdict.conflicts.contains(&conflict), "false: {conflict:?} at {event:?}");
            assert_eq!(tuned::stack_of(race.point), event.stack);
            reported.insert(stack);
        }
        for &byte in &verdict.due {
            let is_covered =
                |conflict: &Conflict| conflict.byte == byte && reported.contains(&conflict.stack);
            assert!(verdict.conflicts.iter().any(is_covered), "missed byte {byte:#x} at {event:?}");
        }
    }
}

fn check_random_traces(seed: u64, traces: impl Strategy<Value = Vec<(usize, Step)>>) {
    let _exclusive = tuned::exclusive_use();
    let config = Config {
        cases: 1500,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Config::default()
    };
    let due = std::cell::Cell::new(0);
    proptest!(config, |(trace in traces)| {
        shadow::clear_orphans();
        due.set(due.get() + Run::new().check(&trace));
    });
    assert!(due.get() > 10_000, "the traces hardly race");
}

#[test]
fn crowded_words() {
    check_random_traces(1, steps(20, 6));
}

#[test]
fn words_across_a_page_and_a_span() {
    check_random_traces(2, steps(140, 8));
}

#[test]
fn many_readers_and_rare_writers() {
    check_random_traces(3, steps(12, 1));
}
