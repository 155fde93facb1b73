//! Real threads that reach the same words at the same instant. Each round's accesses are concurrent
//! and come after the round before, so which bytes race does not depend on who is first.

use crate::oracle::Oracle;
use crate::tuned;
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use unrace_detect::{Epoch, Slot, ThreadClock, Tick, VectorClock};
use unrace_model::{AccessKind, Address, Event, Operation, StackId, ThreadId};
use unrace_runtime::shadow::Recorder;

const WINDOW: usize = 64;
const ACCESSES: usize = 3;

#[derive(Clone, Copy)]
struct Access {
    offset: usize,
    size: usize,
    kind: AccessKind,
}

/// By round, then by thread.
type Plan = Vec<Vec<[Access; ACCESSES]>>;

fn plan(threads: usize, rounds: usize) -> Plan {
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[threads as u8; 32]);
    let mut access = || {
        let mut below = |limit: usize| random.next_u32() as usize % limit;
        let kind = if below(2 * threads) == 0 { AccessKind::Write } else { AccessKind::Read };
        Access { offset: below(WINDOW - 20), size: [1, 1, 2, 4, 8, 16, 19][below(7)], kind }
    };
    (0..rounds).map(|_| (0..threads).map(|_| [(); ACCESSES].map(|()| access())).collect()).collect()
}

fn stack(thread: usize, index: usize) -> StackId {
    StackId((thread * ACCESSES + index) as u32)
}

/// For each round, the racing accesses as `(byte, later, earlier)`.
fn run_thread(
    thread: usize,
    plan: &Plan,
    memory: usize,
    arrived: &AtomicUsize,
) -> Vec<Vec<(u64, StackId, StackId)>> {
    let threads = plan[0].len();
    let epoch =
        |thread: usize, tick: usize| Epoch { slot: Slot(thread as u32), tick: Tick(tick as u32) };
    let mut recorder = Recorder::new(ThreadClock::new(epoch(thread, 1), VectorClock::new()));
    let run_round = |(round, accesses): (usize, &Vec<[Access; ACCESSES]>)| {
        arrived.fetch_add(1, SeqCst);
        for spins in 0.. {
            match arrived.load(SeqCst) >= (round + 1) * threads {
                true => break,
                false if spins > 2000 => std::thread::yield_now(),
                false => {}
            }
        }
        let mut found = Vec::new();
        for (index, &Access { offset, size, kind }) in accesses[thread].iter().enumerate() {
            let races =
                tuned::access(&mut recorder, memory + offset, size, kind, stack(thread, index));
            found.extend(races.iter().map(|race| {
                (race.address as u64, stack(thread, index), tuned::stack_of(race.earlier_point))
            }));
        }
        let mut all = VectorClock::new();
        (0..threads).for_each(|other| all.set(epoch(other, round + 1)));
        recorder.synchronise(|clock| {
            clock.learn(&all);
            clock.tick();
        });
        found
    };
    plan.iter().enumerate().map(run_round).collect()
}

fn races_in(round: &[[Access; ACCESSES]], memory: usize) -> BTreeSet<(u64, StackId, StackId)> {
    let (mut oracle, mut races) = (Oracle::default(), BTreeSet::new());
    for (thread, accesses) in round.iter().enumerate() {
        for (index, &Access { offset, size, kind }) in accesses.iter().enumerate() {
            let operation = Operation::Access {
                address: Address((memory + offset) as u64),
                size: size as u64,
                kind,
            };
            let event =
                Event { thread: ThreadId(thread as u32), stack: stack(thread, index), operation };
            for conflict in oracle.feed(&event).conflicts {
                races.extend([
                    (conflict.byte, event.stack, conflict.stack),
                    (conflict.byte, conflict.stack, event.stack),
                ]);
            }
        }
    }
    races
}

fn check(threads: usize, rounds: usize) {
    let _exclusive = tuned::exclusive_use();
    let (plan, memory, arrived) =
        (&plan(threads, rounds), tuned::fresh_memory(WINDOW), &AtomicUsize::new(0));
    let found: Vec<_> = std::thread::scope(|scope| {
        let start = |thread| scope.spawn(move || run_thread(thread, plan, memory, arrived));
        let running: Vec<_> = (0..threads).map(start).collect();
        running.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let mut racy_rounds = 0;
    for (number, round) in plan.iter().enumerate() {
        let races = races_in(round, memory);
        let found: BTreeSet<_> =
            found.iter().flat_map(|rounds| rounds[number].iter().copied()).collect();
        assert!(found.is_subset(&races), "false reports in round {number}: {:?}", &found - &races);
        let pairs: BTreeSet<_> =
            found.iter().map(|&(_, later, earlier)| (later, earlier)).collect();
        let covered: BTreeSet<_> = races
            .iter()
            .filter(|race| pairs.contains(&(race.1, race.2)))
            .map(|race| race.0)
            .collect();
        assert_eq!(
            covered,
            races.iter().map(|race| race.0).collect(),
            "missed bytes in round {number}"
        );
        racy_rounds += usize::from(!races.is_empty());
    }
    assert!((rounds / 10..rounds * 99 / 100).contains(&racy_rounds), "{racy_rounds} rounds race");
}

#[test]
fn two_threads_in_lockstep() {
    check(2, 100_000);
}

#[test]
fn enough_threads_to_fill_tails() {
    check(8, 5_000);
}
