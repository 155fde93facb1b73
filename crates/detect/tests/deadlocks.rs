//! Goodlock against two oracles on random programs, and the analysers of hangs and misuse.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::collections::HashSet;
use unrace_detect::{Analyser, Analysis, Finding, Goodlock, Hangs, Misuse, Note};
use unrace_model::LockMode::{self, Exclusive, Shared};
use unrace_model::Operation::{self, Block, End, Lock, Start, TryLock, Unlock};
use unrace_model::{Address, Event, Gap, StackId, Target, ThreadId};

/// Each step has a stack of its own.
fn run(
    analyser: impl Analyser + 'static,
    steps: &[(u32, Operation)],
) -> (Vec<Finding>, Option<Note>) {
    let (mut analysis, mut findings) = (Analysis::new(vec![Box::new(analyser)]), Vec::new());
    for (index, &(thread, operation)) in steps.iter().enumerate() {
        let event = Event { thread: ThreadId(thread), stack: StackId(index as u32), operation };
        analysis.feed(&event, &mut |finding| findings.push(finding));
    }
    analysis.finish(&mut |finding| findings.push(finding));
    (findings, analysis.take_note())
}

type Holds = Vec<(Address, LockMode)>;

/// What a thread does, and what it holds before each step.
struct Script(Vec<(Operation, Holds)>);

impl Script {
    /// Each choice takes a lock, or gives it back if it is held.
    fn new(choices: &[(u64, bool, bool)]) -> Self {
        let (mut steps, mut held) = (Vec::new(), Holds::new());
        for &(lock, reads, tries) in choices {
            let (lock, mode, before) =
                (Address(lock), if reads { Shared } else { Exclusive }, held.clone());
            let operation = match held.iter().position(|hold| hold.0 == lock) {
                Some(index) => Unlock(lock, held.remove(index).1),
                None => {
                    held.push((lock, mode));
                    if tries { TryLock(lock, mode) } else { Lock(lock, mode) }
                }
            };
            steps.push((operation, before));
        }
        while let Some(&(lock, mode)) = held.last() {
            steps.push((Unlock(lock, mode), held.clone()));
            held.pop();
        }
        Self(steps)
    }

    fn holds_at(&self, step: usize) -> &[(Address, LockMode)] {
        self.0.get(step).map_or(&[], |(_, holds)| holds)
    }
}

fn clash(holds: &[(Address, LockMode)], (lock, mode): (Address, LockMode)) -> bool {
    holds.iter().any(|hold| hold.0 == lock && (hold.1 == Exclusive || mode == Exclusive))
}

/// Tries every schedule. A try-lock that fails is left out: its thread would go another way.
fn can_deadlock(scripts: &[Script]) -> bool {
    let (mut seen, mut open) = (HashSet::new(), vec![vec![0; scripts.len()]]);
    while let Some(state) = open.pop() {
        let is_taken = |wanted| {
            scripts.iter().zip(&state).any(|(script, &at)| clash(script.holds_at(at), wanted))
        };
        let (mut any_waits, mut any_moves) = (false, false);
        for (thread, script) in scripts.iter().enumerate() {
            match script.0.get(state[thread]).map(|step| step.0) {
                None => {}
                Some(Lock(lock, mode)) if is_taken((lock, mode)) => any_waits = true,
                Some(TryLock(lock, mode)) if is_taken((lock, mode)) => any_moves = true,
                Some(_) => {
                    any_moves = true;
                    let mut next = state.clone();
                    next[thread] += 1;
                    open.extend(seen.insert(next.clone()).then_some(next));
                }
            }
        }
        if any_waits && !any_moves {
            return true;
        }
    }
    false
}

/// Whether the steps on `path` can be continued into a cycle, by the definition.
fn closes(scripts: &[Script], path: &[(usize, usize)]) -> bool {
    let holds = |(thread, step): (usize, usize)| scripts[thread].holds_at(step);
    let (thread, step) = path[path.len() - 1];
    let Lock(lock, mode) = scripts[thread].0[step].0 else { return false };
    let steps = scripts
        .iter()
        .enumerate()
        .flat_map(|(thread, script)| (0..script.0.len()).map(move |step| (thread, step)));
    let fits = |next: (usize, usize)| {
        path.iter().all(|&other| {
            other.0 != next.0 && !holds(next).iter().any(|&hold| clash(holds(other), hold))
        })
    };
    clash(holds(path[0]), (lock, mode))
        || steps
            .filter(|&next| clash(holds(next), (lock, mode)) && fits(next))
            .any(|next| closes(scripts, &[path, &[next]].concat()))
}

fn programs() -> impl Strategy<Value = Vec<Vec<(u64, bool, bool)>>> {
    let choice = (0..6_u64, prop::bool::weighted(0.25), prop::bool::weighted(0.1));
    prop::collection::vec(prop::collection::vec(choice, 2..6), 2..5)
}

/// One thread after the other, with nothing but luck between them.
fn in_turn(scripts: &[Script]) -> Vec<(u32, Operation)> {
    (0..)
        .zip(scripts)
        .flat_map(|(thread, script)| script.0.iter().map(move |step| (thread, step.0)))
        .collect()
}

proptest! {
    #![proptest_config(Config { cases: 3000, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Config::default() })]

    #[test]
    fn goodlock_reports_the_cycles_of_its_definition_and_misses_no_deadlock(program in programs()) {
        let scripts: Vec<_> = program.iter().map(|choices| Script::new(choices)).collect();
        let steps: Vec<_> = (0..scripts.len()).flat_map(|thread| (0..scripts[thread].0.len()).map(move |step| (thread, step))).collect();
        let on_cycles: HashSet<_> = (0..steps.len() as u32).filter(|&index| closes(&scripts, &[steps[index as usize]])).collect();
        let (findings, _) = run(Goodlock::default(), &in_turn(&scripts));
        let requests = findings.iter().flat_map(|finding| finding.events.iter().skip(1).step_by(2));
        prop_assert_eq!(requests.map(|event| event.stack.0).collect::<HashSet<_>>(), on_cycles);
        prop_assert!(!findings.is_empty() || !can_deadlock(&scripts));
    }
}

fn nest(thread: u32, locks: &[u64]) -> Vec<(u32, Operation)> {
    let takes = locks.iter().map(|&lock| Lock(Address(lock), Exclusive));
    let gives = locks.iter().map(|&lock| Unlock(Address(lock), Exclusive));
    takes.chain(gives).map(|operation| (thread, operation)).collect()
}

/// Enough orders, on locks that then die, for the graph to be tidied.
fn churn() -> Vec<(u32, Operation)> {
    let round =
        [nest(9, &[900, 901]), vec![(9, Operation::Fresh { address: Address(900), size: 2 })]];
    round.concat().repeat(20_000)
}

#[test]
fn an_order_outlives_the_locks_that_were_between_or_round_it() {
    let dies = vec![(0, Operation::Destroy(Address(5)))];
    for locks in [[1, 5, 2], [5, 1, 2]] {
        let steps = [nest(0, &locks), dies.clone(), churn(), nest(1, &[2, 1])].concat();
        assert_eq!(run(Goodlock::default(), &steps).0.len(), 1);
    }
    let gated = [nest(0, &[5, 1, 2]), nest(1, &[5, 2, 1]), dies, churn(), churn()].concat();
    assert_eq!(run(Goodlock::default(), &gated), (vec![], None));
}

#[test]
fn a_search_that_is_too_large_says_so() {
    let ascending: Vec<u64> = (0..4000).collect();
    let descending: Vec<u64> = [0].into_iter().chain((1..4000).rev()).collect();
    let steps = [nest(0, &ascending), nest(1, &descending)].concat();
    assert_eq!(run(Goodlock::default(), &steps), (vec![], Some(Note::Gap(Gap::TooManyLockOrders))));
}

const A: Address = Address(1);
const B: Address = Address(2);

fn stuck(steps: &[(u32, Operation)]) -> Vec<u32> {
    let events = run(Hangs::default(), steps).0.into_iter().flat_map(|finding| finding.events);
    events.filter(|event| matches!(event.operation, Block(_))).map(|event| event.thread.0).collect()
}

#[test]
fn a_thread_is_stuck_behind_a_cycle_or_an_ended_holder() {
    let wants = |lock, mode| Block(Target::Lock(lock, mode));
    let crossed = |mode| {
        [(0, Lock(A, Shared)), (1, Lock(B, Exclusive)), (0, wants(B, Shared)), (1, wants(A, mode))]
    };
    let others =
        [(2, Block(Target::Thread(ThreadId(1)))), (3, Block(Target::Condition(A))), (4, Start)];
    assert_eq!(stuck(&[&crossed(Exclusive)[..], &others].concat()), [0, 1, 2]);
    assert_eq!(stuck(&[&crossed(Shared)[..], &others].concat()), []);
    assert_eq!(stuck(&[(0, Lock(A, Exclusive)), (0, End), (1, wants(A, Shared)), (2, Start)]), [1]);
    assert_eq!(stuck(&[(0, Lock(A, Exclusive)), (1, wants(A, Shared))]), []);
}

#[test]
fn a_wait_that_anyone_could_end_is_stuck_only_when_nobody_runs() {
    let waits = [(0, Block(Target::Semaphore(A))), (1, Block(Target::Thread(ThreadId(0))))];
    assert_eq!(stuck(&waits), [0, 1]);
    assert_eq!(stuck(&[&waits[..], &[(2, Start)]].concat()), []);
    assert_eq!(stuck(&[&waits[..], &[(0, Operation::Acquire(Target::Semaphore(A)))]].concat()), []);
}

#[test]
fn one_helper_is_enough_but_frees_no_lock() {
    let [parent, child, other, group] = [0, 1, 2, 9].map(ThreadId);
    let stuck_with = |waiter, members: &[ThreadId]| {
        let mut hangs = Hangs::default();
        for (thread, operation) in [
            (parent, Lock(A, Exclusive)),
            (parent, Block(Target::Child(None))),
            (child, Block(Target::Lock(A, Exclusive))),
            (other, Start),
        ] {
            let event = Event { thread, stack: StackId::default(), operation };
            hangs.observe(&event, &Default::default(), &mut drop);
        }
        hangs.needs_one_of(parent, [child]);
        hangs.needs_one_of(waiter, [group]);
        hangs.needs_one_of(group, members.iter().copied());
        Vec::from_iter(hangs.stuck())
    };
    assert_eq!(stuck_with(parent, &[child]), [parent, child]);
    assert_eq!(stuck_with(parent, &[child, other]), []);
    assert_eq!(stuck_with(child, &[other, other]), [parent, child]);
}

#[test]
fn each_misuse_is_reported_once() {
    let (take, give_back) = (Lock(A, Exclusive), Unlock(A, Exclusive));
    let free = Operation::Free { address: Address(0), size: 8 };
    let count = |steps: &[(u32, Operation)]| run(Misuse::default(), steps).0.len();
    for wrong in [(1, give_back), (1, Operation::Destroy(A)), (0, free), (0, End)] {
        assert_eq!(count(&[(0, take), wrong, (0, End)]), 1, "{wrong:?}");
    }
    assert_eq!(count(&[(0, take), (0, give_back), (0, give_back)]), 1);
    assert_eq!(count(&[(0, take), (0, give_back), (1, free), (0, End)]), 0);
}
