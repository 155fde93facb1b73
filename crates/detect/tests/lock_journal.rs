//! Orders that have been through pages give the cycles that they give directly.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::collections::BTreeSet;
use std::sync::atomic::AtomicU32;
use unrace_detect::goodlock::{Acquisition, Hold, LockGraph, LockId, Nesting, PageWriter};
use unrace_detect::{Epoch, Slot, ThreadClock, Tick, VectorClock};
use unrace_model::LockMode::{Exclusive, Shared};
use unrace_model::{Address, StackId, ThreadId};

/// Takes a lock, or gives it back if it is held: the lock, whether it reads, and whether it tries.
type Choice = (u32, bool, bool);

/// Slots lie far apart, so that clocks are long.
fn epoch_of(thread: u32) -> Epoch {
    Epoch { slot: Slot(thread * 5), tick: Tick(1) }
}

fn clock_after(thread: u32, others: impl IntoIterator<Item = u32>) -> ThreadClock {
    let mut known = VectorClock::new();
    others.into_iter().for_each(|other| known.set(epoch_of(other)));
    ThreadClock::new(epoch_of(thread), known)
}

/// Each thread's choices are at the same places.
fn play(
    thread: u32,
    clock: &ThreadClock,
    choices: &[Choice],
    mut take: impl FnMut(Acquisition, &[Hold]),
) {
    let mut held = Vec::<Hold>::new();
    for (&(lock, reads, tries), place) in choices.iter().zip(0..) {
        if let Some(index) = held.iter().position(|hold| hold.lock.0 == lock) {
            held.remove(index);
            continue;
        }
        let mode = if reads { Shared } else { Exclusive };
        let new = Hold { lock: LockId(lock), mode, stack: StackId(place * 8 + lock) };
        let acquisition = Acquisition {
            thread: ThreadId(thread),
            clock,
            new,
            may_wait: !tries,
            ascends: held.last().is_some_and(|outer| outer.lock < new.lock),
            held: held.len(),
            unchanged: 0,
            era: 0,
        };
        take(acquisition, &held);
        held.push(new);
    }
}

fn add(graph: &mut LockGraph, thread: u32, clock: &ThreadClock, choices: &[Choice]) {
    let mut nesting = Nesting::default();
    play(thread, clock, choices, |taken, held| graph.add(nesting.order(taken, |at| held[at])));
}

fn places_on_cycles(graph: &mut LockGraph) -> BTreeSet<(StackId, StackId)> {
    graph.search(|lock| Address(lock.0.into()), &mut drop);
    graph.reported().collect()
}

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() })]

    #[test]
    fn pages_lose_nothing_however_they_are_cut(
        program in prop::collection::vec(
            (prop::collection::vec((0..5_u32, prop::bool::weighted(0.25), prop::bool::weighted(0.1)), 2..8), prop::bool::weighted(0.2)),
            2..5,
        ),
        page_size in 32..100_usize,
    ) {
        let (mut direct, mut read) = (LockGraph::default(), LockGraph::default());
        let words: Vec<_> = (0..page_size * 32).map(|_| AtomicU32::new(0)).collect();
        let mut unused = words.chunks(page_size);
        for (thread, (choices, follows_last)) in (0_u32..).zip(&program) {
            let clock = clock_after(thread, thread.checked_sub(1).filter(|_| *follows_last));
            add(&mut direct, thread, &clock, choices);
            let (mut nesting, mut writer) = (Nesting::default(), PageWriter::new(&[]));
            play(thread, &clock, choices, |taken, held| {
                let Some(seen) = nesting.sighting(taken, |at| held[at]) else { return };
                while writer.add(seen, |hold| hold).is_none() {
                    writer = PageWriter::new(unused.next().unwrap());
                }
            });
        }
        words.chunks(page_size).for_each(|page| read.read_page(page, drop));
        prop_assert_eq!(read.size(), direct.size());
        prop_assert_eq!(places_on_cycles(&mut read), places_on_cycles(&mut direct));
    }
}

#[test]
fn of_very_many_like_threads_the_first_and_the_last_are_kept() {
    const THREADS: u32 = 100;
    let [forwards, backwards] =
        [[1, 2], [2, 1]].map(|locks| locks.map(|lock| (lock, false, false)));
    let is_kept = |&kept: &u32| {
        let mut graph = LockGraph::default();
        (0..THREADS)
            .for_each(|thread| add(&mut graph, thread, &clock_after(thread, []), &forwards));
        graph.tidy(&[]);
        graph.thin_out();
        let last = clock_after(THREADS, (0..THREADS).filter(|&other| other != kept));
        add(&mut graph, THREADS, &last, &backwards);
        !places_on_cycles(&mut graph).is_empty()
    };
    assert_eq!(
        Vec::from_iter((0..THREADS).filter(is_kept)),
        Vec::from_iter((0..32).chain(68..100))
    );
}
