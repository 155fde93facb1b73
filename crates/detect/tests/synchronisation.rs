//! What each kind of synchronisation orders, and what it does not.

use unrace_detect::sync::{Barrier, Semaphore};
use unrace_detect::{Analysis, Epoch, FastTrack, Slot, ThreadClock, Tick, VectorClock};
use unrace_model::AtomicEffect::{self, Load, Store, Update};
use unrace_model::MemoryOrder::{self, Acquire, Relaxed, Release};
use unrace_model::{AccessKind, Address, Event, Operation, StackId, ThreadId};

fn threads<const COUNT: usize>() -> [ThreadClock; COUNT] {
    std::array::from_fn(|slot| {
        ThreadClock::new(Epoch { slot: Slot(slot as u32), tick: Tick(1) }, VectorClock::new())
    })
}

fn flag(effect: AtomicEffect, order: MemoryOrder) -> Operation {
    Operation::Atomic { address: Address(8), size: 4, effect, order }
}

/// Whether thread 0's write before the steps is ordered with thread 1's read after them.
fn publishes(steps: &[(u32, Operation)]) -> bool {
    let message = |kind| Operation::Access { address: Address(0), size: 1, kind };
    let (mut analysis, mut races) = (Analysis::new(vec![Box::new(FastTrack::default())]), 0);
    for &(thread, operation) in
        [&[(0, message(AccessKind::Write))], steps, &[(1, message(AccessKind::Read))]]
            .concat()
            .iter()
    {
        analysis
            .feed(&Event { thread: ThreadId(thread), stack: StackId(0), operation }, &mut |_| {
                races += 1
            });
    }
    races == 0
}

#[test]
fn an_atomic_needs_a_release_and_an_acquire() {
    assert!(publishes(&[(0, flag(Store, Release)), (1, flag(Load, Acquire))]));
    assert!(!publishes(&[(0, flag(Store, Relaxed)), (1, flag(Load, Acquire))]));
    assert!(!publishes(&[(0, flag(Store, Release)), (1, flag(Load, Relaxed))]));
}

#[test]
fn fences_stand_in_for_both_if_they_are_on_the_right_side() {
    let (store, load) = ((0, flag(Store, Relaxed)), (1, flag(Load, Relaxed)));
    let (release, acquire) = ((0, Operation::Fence(Release)), (1, Operation::Fence(Acquire)));
    assert!(publishes(&[release, store, load, acquire]));
    assert!(!publishes(&[store, release, load, acquire]));
    assert!(!publishes(&[release, store, acquire, load]));
}

#[test]
fn a_release_sequence_goes_on_through_updates_and_its_own_threads_stores() {
    let through = |step| publishes(&[(0, flag(Store, Release)), step, (1, flag(Load, Acquire))]);
    assert!(through((2, flag(Update, Relaxed))));
    assert!(through((0, flag(Store, Relaxed))));
    assert!(!through((2, flag(Store, Relaxed))));
    assert!(!through((2, flag(Store, Release))));
}

#[test]
fn a_wait_comes_after_only_the_posts_that_it_needs() {
    let (mut semaphore, [mut poster, mut waiter]) = (Semaphore::new(1), threads());
    let posts = [(); 2].map(|()| (poster.epoch(), semaphore.post(&mut poster)).0);
    let known = [(); 3].map(|()| {
        semaphore.wait(&mut waiter);
        posts.map(|post| waiter.known().knows(post))
    });
    assert_eq!(known, [[false, false], [true, false], [true, true]]);
}

#[test]
fn units_too_many_to_count_come_before_every_wait() {
    let (mut semaphore, [mut poster, mut waiter]) = (Semaphore::new(0), threads());
    let posts =
        [u32::MAX, 2].map(|units| (poster.epoch(), semaphore.post_units(&mut poster, units)).0);
    let known = [2, 1].map(|left| {
        semaphore.wait_leaving(&mut waiter, left);
        posts.map(|post| waiter.known().knows(post))
    });
    assert_eq!(known, [[true, false], [true, true]]);
}

#[test]
fn posts_past_the_limit_are_taken_together() {
    const DISTINCT: usize = 1 << 14;
    let (mut semaphore, [mut poster, mut waiter]) = (Semaphore::new(0), threads());
    let posts: Vec<_> =
        (0..DISTINCT + 5).map(|_| (poster.epoch(), semaphore.post(&mut poster)).0).collect();
    (1..DISTINCT).for_each(|_| semaphore.wait(&mut waiter));
    assert!(!waiter.known().knows(posts[DISTINCT - 1]));
    semaphore.wait(&mut waiter);
    assert!(waiter.known().knows(posts[DISTINCT + 4]));
}

#[test]
fn a_slow_thread_leaves_a_barrier_before_the_next_round() {
    let (mut barrier, [mut quick, mut slow]) = (Barrier::new(2), threads());
    let (before, slow_arrival) = (quick.epoch(), barrier.arrive(&mut slow));
    let quick_arrival = barrier.arrive(&mut quick);
    barrier.leave(&mut quick, quick_arrival);
    let between = quick.epoch();
    barrier.arrive(&mut quick);
    barrier.leave(&mut slow, slow_arrival);
    assert_eq!([before, between].map(|epoch| slow.known().knows(epoch)), [true, false]);
}
