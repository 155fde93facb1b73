//! System V's semaphores and message queues.
//!
//! Each semaphore of a set counts by itself, as a [`Semaphore`] does. A change is told before the
//! kernel makes it, so one that fails can only add order.

use super::ledger::{Entry, Key, Ledger, Past};
use super::{Topic, acquire_in, release_in, tell_acquired};
use crate::base::kernel;
use crate::commons::Part;
use crate::guest::processes::{departures, ends, roster};
use crate::guest::thread::{self, Thread};
use alloc::vec::Vec;
use core::ffi::c_int;
use libc::sembuf;
use unrace_detect::sync::Semaphore;
use unrace_detect::{ThreadClock, VectorClock};

/// From this many on, those who have ended are looked for even if nobody waits.
const MANY_DEBTORS: usize = 64;

#[derive(Default)]
struct Counter {
    units: Semaphore,
    /// All decrements, which a wait for zero comes after.
    lowered: VectorClock,
    /// What every wait comes after.
    given: VectorClock,
    /// What `SEM_UNDO` will add when each of these processes ends.
    debts: Vec<(u32, i32)>,
    /// Changes under way that wait for another semaphore too, and may not know yet for whom.
    coupled: u32,
}

impl Entry for Counter {
    fn bequeath(&self, past: &mut Past) {
        past.add_posts(&self.units);
        past.clock.join(&self.lowered);
        past.clock.join(&self.given);
        past.has_gaps |= !self.debts.is_empty() || self.coupled > 0;
    }
}

impl Counter {
    fn give(&mut self, clock: &mut ThreadClock) {
        self.given.join(clock.known());
        clock.tick();
    }

    fn debtors(&self) -> Vec<u32> {
        let own = departures::own_process();
        self.debts.iter().map(|debt| debt.0).filter(|&debtor| debtor != own).collect()
    }
}

fn counters() -> &'static Ledger<Counter> {
    // SAFETY: the part's one type.
    unsafe { Part::Semaphores.get() }
}

fn key(set: c_int, index: u16) -> Key {
    [set as u64, index.into(), 0]
}

/// For each operation, whether it changes one semaphore while the call waits for another.
fn with_coupling(operations: &[sembuf]) -> impl Iterator<Item = (&sembuf, bool)> {
    let mut awaited = operations.iter().filter(|it| it.sem_op <= 0).map(|it| it.sem_num);
    let first = awaited.next();
    let awaits_several = awaited.any(|index| Some(index) != first);
    operations.iter().map(move |it| {
        (it, it.sem_op != 0 && (awaits_several || first.is_some_and(|first| first != it.sem_num)))
    })
}

/// Before `semop`.
pub fn operating(set: c_int, operations: &[sembuf]) {
    thread::enter(|thread| {
        release_in(thread, Topic::SemaphoreSet(set).address());
        for (operation, is_coupled) in with_coupling(operations).filter(|it| it.0.sem_op != 0) {
            counters().change(thread, key(set, operation.sem_num), |counter, _, clock| {
                counter.coupled += u32::from(is_coupled);
                if let Ok(units) = u32::try_from(operation.sem_op) {
                    return counter.units.post_units(clock, units);
                }
                counter.lowered.join(clock.known());
                clock.tick();
            });
        }
    });
}

pub fn operated(set: c_int, operations: &[sembuf], has_succeeded: bool) {
    thread::enter(|thread| {
        for operation in operations.iter().filter(|_| has_succeeded) {
            match operation.sem_op {
                ..0 => {
                    observe(thread, set, operation.sem_num, Some(value_of(set, operation.sem_num)))
                }
                0 => observe(thread, set, operation.sem_num, None),
                _ => {}
            }
            if c_int::from(operation.sem_flg) & libc::SEM_UNDO != 0 {
                owe(thread, key(set, operation.sem_num), -i32::from(operation.sem_op));
            }
        }
        for (operation, _) in with_coupling(operations).filter(|it| it.1) {
            counters().change(thread, key(set, operation.sem_num), |counter, _, clock| {
                counter.coupled = counter.coupled.saturating_sub(1);
                if has_succeeded {
                    counter.give(clock);
                }
            });
        }
    });
}

/// Zero if it cannot be read.
fn value_of(set: c_int, index: u16) -> u32 {
    let arguments = [set as usize, index.into(), libc::GETVAL as usize];
    // SAFETY: touches no memory.
    unsafe { kernel::call(libc::SYS_semctl, arguments) }.max(0) as u32
}

/// The thread has taken units and `left` are there now, or else it has seen the exact value.
fn observe(thread: &mut Thread, set: c_int, index: u16, left: Option<u32>) {
    let learn = |thread: &mut Thread, left| {
        counters().change(thread, key(set, index), |counter, past, clock| {
            match left {
                Some(left) => counter.units.wait_leaving(clock, left),
                None => {
                    counter.units.inspect(clock);
                    clock.learn(&counter.lowered);
                }
            }
            [&counter.given, &past.clock].into_iter().for_each(|known| clock.learn(known));
            (counter.debtors(), counter.coupled > 0, past.has_gaps)
        })
    };
    let Some((debtors, is_coupled, has_gaps)) = learn(thread, left) else { return };
    if settle(thread, key(set, index), &debtors) {
        // What the kernel gave back is in `left`, but is no post.
        learn(thread, left.map(|_| 0));
    }
    if has_gaps {
        ends::follow_all_ended(thread);
    }
    match is_coupled || has_gaps {
        true => acquire_in(thread, Topic::SemaphoreSet(set).address()),
        false => tell_acquired(thread, Topic::SemaphoreSet(set)),
    }
}

fn owe(thread: &mut Thread, key: Key, amount: i32) {
    let own = departures::own_process();
    let crowd = counters().change(thread, key, |counter, _, _| {
        let before = counter.debts.iter().position(|debt| debt.0 == own);
        let debt = before.map_or(0, |index| counter.debts.swap_remove(index).1) + amount;
        counter.debts.extend((debt != 0).then_some((own, debt)));
        let count = counter.debts.len();
        (count >= MANY_DEBTORS && count.is_power_of_two()).then(|| counter.debtors())
    });
    settle(thread, key, &crowd.flatten().unwrap_or_default());
}

/// Puts every later wait after those of the debtors that have ended. Returns whether any has.
fn settle(thread: &mut Thread, key: Key, debtors: &[u32]) -> bool {
    if debtors.is_empty() {
        return false;
    }
    let (roster, mut past) = (roster::lock(), VectorClock::new());
    let mut late =
        Vec::from_iter(debtors.iter().filter(|&&it| !departures::is_running(&roster, it)));
    late.iter().for_each(|&&debtor| past.join(&departures::past_of(&roster, debtor)));
    drop(roster);
    if late.is_empty() {
        return false;
    }
    // A debt outlives `exec`.
    late.retain(|&&debtor| !kernel::process_exists(debtor));
    counters().change(thread, key, |counter, _, _| {
        counter.given.join(&past);
        counter.debts.retain(|debt| !late.contains(&&debt.0));
    });
    true
}

/// The semaphores that a command of `semctl` is about.
fn indices(set: c_int, index: c_int, is_about_all: bool) -> core::ops::Range<u16> {
    if !is_about_all {
        return index as u16..(index as u16).saturating_add(1);
    }
    // SAFETY: zeros are a valid description, and the kernel fills it in.
    unsafe {
        let mut status: libc::semid_ds = core::mem::zeroed();
        let answer = (&raw mut status).expose_provenance();
        kernel::call(libc::SYS_semctl, [set as usize, 0, libc::IPC_STAT as usize, answer]);
        0..status.sem_nsems as u16
    }
}

/// Before `semctl`.
pub fn controlling(set: c_int, index: c_int, command: c_int) {
    thread::enter(|thread| {
        if matches!(command, libc::SETVAL | libc::SETALL | libc::IPC_SET | libc::IPC_RMID) {
            release_in(thread, Topic::SemaphoreSet(set).address());
        }
        if matches!(command, libc::SETVAL | libc::SETALL) {
            for index in indices(set, index, command == libc::SETALL) {
                counters().change(thread, key(set, index), |counter, _, clock| counter.give(clock));
            }
        }
    });
}

/// After `semctl` has succeeded.
pub fn controlled(set: c_int, index: c_int, command: c_int) {
    thread::enter(|thread| match command {
        libc::GETVAL | libc::GETALL => indices(set, index, command == libc::GETALL)
            .for_each(|index| observe(thread, set, index, None)),
        libc::GETNCNT | libc::GETZCNT | libc::GETPID | libc::IPC_STAT => {
            acquire_in(thread, Topic::SemaphoreSet(set).address())
        }
        _ => {}
    });
}

/// The type of no message, and of all.
pub const ANY_MESSAGE: i64 = 0;

/// Before a message is sent, or the queue is removed.
pub fn sending(queue: c_int, kind: i64) {
    thread::enter(|thread| {
        for topic in
            [Topic::Messages(queue, kind), Topic::Messages(queue, ANY_MESSAGE), Topic::Outside]
        {
            release_in(thread, topic.address());
        }
    });
}

pub fn received(queue: c_int, kind: i64) {
    super::acquire(Topic::Messages(queue, kind).address());
}
