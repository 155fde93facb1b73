//! Shows the threads that have been waiting for a while to [`Hangs`], and ends the process if they
//! will do so for ever. How long they have waited proves nothing; it only saves work.

use super::waiting::Wait;
use super::{lock_order, misuse, proc_files};
use crate::base::kernel;
use crate::guest::sync::families::Reach;
use crate::guest::sync::{ObjectCache, locks};
use crate::guest::thread::registry;
use crate::guest::{report, stream};
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;
use unrace_detect::{Analyser, Finding, Hangs, HappensBefore};
use unrace_model::{Address, Event, LockMode, Operation, StackId, Target, ThreadId};

const SETTLED_AFTER: Duration = Duration::from_millis(400);
/// Stands for all threads that run, signal handlers and other processes.
const SOMEBODY: ThreadId = ThreadId(u32::MAX);

#[derive(Default)]
pub struct Observer {
    /// Each waiting thread, with the serial number of its wait and when that was first seen.
    waiters: BTreeMap<ThreadId, (u64, Duration)>,
}

struct Waiter {
    /// Not `wait.thread`, if that is a fiber.
    id: ThreadId,
    kernel_id: u32,
    serial: u64,
    wait: Wait,
}

impl Observer {
    pub fn look(&mut self) {
        let (waiters, are_all) = self.settled_waiters();
        if waiters.is_empty() {
            return;
        }
        let Some(hang) = find_hang(&waiters, are_all) else { return };
        // Had one of them moved meanwhile, we would have seen no state that ever was.
        let involved: BTreeSet<_> = hang.events.iter().map(|event| event.thread).collect();
        let serials: BTreeMap<_, _> = registry::lock()
            .running()
            .map(|(id, thread)| (id, thread.local.waiting.serial()))
            .collect();
        let mut stuck = waiters.iter().filter(|waiter| involved.contains(&waiter.wait.thread));
        if stuck.all(|waiter| serials.get(&waiter.id) == Some(&Some(waiter.serial))) {
            lock_order::finish();
            report::report_hang(&hang);
        }
    }

    /// Also says whether those are all the threads that we know.
    fn settled_waiters(&mut self) -> (Vec<Waiter>, bool) {
        let (now, before) = (kernel::now(), core::mem::take(&mut self.waiters));
        let (mut settled, mut threads) = (Vec::new(), 0);
        for (id, thread) in registry::lock().running() {
            threads += 1;
            let Some((serial, wait)) = thread.local.waiting.wait() else { continue };
            let since = before.get(&id).filter(|seen| seen.0 == serial).map_or(now, |seen| seen.1);
            self.waiters.insert(id, (serial, since));
            if now - since >= SETTLED_AFTER {
                settled.push(Waiter { id, kernel_id: thread.kernel_id, serial, wait });
            }
        }
        let are_all = settled.len() == threads;
        (settled, are_all)
    }
}

fn find_hang(waiters: &[Waiter], mut is_alone: bool) -> Option<Finding> {
    let (mut holds, mut ends, mut blocks) = (Vec::new(), Vec::new(), Vec::new());
    let mut writers = BTreeMap::new();
    // Waits that no hold of a lock explains. They are real only if the thread is asleep in them.
    let mut unexplained = Vec::new();
    for waiter in waiters {
        let Wait { thread, stack, target, mutex, ref read_holds } = waiter.wait;
        let mut is_written =
            |lock: Address| writers.entry(lock).or_insert_with(|| writer_of(lock)).is_some();
        let mutex = mutex.map(stream::address).filter(|&mutex| is_written(mutex));
        if mutex.is_none() && !matches!(target, Some(Target::Lock(lock, _)) if is_written(lock)) {
            unexplained.push(waiter);
            is_alone &= target.is_some();
        }
        let needs =
            target.into_iter().chain(mutex.map(|mutex| Target::Lock(mutex, LockMode::Exclusive)));
        blocks.extend(needs.map(|need| Event { thread, stack, operation: Operation::Block(need) }));
        holds.extend(read_holds);
    }
    let bare = |thread, operation| Event { thread, stack: StackId::default(), operation };
    for (hold, has_ended) in writers.into_values().flatten() {
        holds.push(hold);
        ends.extend(has_ended.then(|| bare(hold.thread, Operation::End)));
    }
    if !(is_alone && is_out_of_reach(waiters, &unexplained)) {
        if misuse::passes_locks_on() {
            return None;
        }
        holds.push(bare(SOMEBODY, Operation::Start));
    }
    let (mut hangs, order, mut hang) = (Hangs::default(), HappensBefore::default(), None);
    [holds, ends, blocks]
        .iter()
        .flatten()
        .for_each(|event| hangs.observe(event, &order, &mut drop));
    hangs.finish(&mut |found| hang = Some(found));
    hang
}

/// With whether it has ended. After a `fork`, one that seems to may be alive in the parent.
fn writer_of(lock: Address) -> Option<(Event, bool)> {
    // Keeps a `fork` from leaving the lock's object locked.
    let registry = registry::lock();
    let (ownership, reach) = locks::state_of(&mut ObjectCache::default(), lock.0 as usize);
    let hold = ownership.last_taking(lock)?;
    let has_ended = registry.has_ended(hold.thread);
    let is_sure = !has_ended || reach == Reach::Private;
    (is_sure && hold.operation == Operation::Lock(lock, LockMode::Exclusive))
        .then_some((hold, has_ended))
}

/// Whether nothing is left that could end a wait: no thread that we do not know, no signal handler,
/// no wake-up on its way, and no other process.
fn is_out_of_reach(waiters: &[Waiter], unexplained: &[&Waiter]) -> bool {
    let leader = kernel::process_id();
    // The kernel counts the first thread until the process ends.
    let has_leader = waiters.iter().any(|waiter| waiter.kernel_id == leader);
    let expected = waiters.len() + 1 + usize::from(!has_leader);
    let is_cut_off = |waiter: &Waiter| {
        proc_files::thread_status(waiter.kernel_id)
            .is_some_and(|status| status.threads == expected && !status.may_run_handler)
    };
    let is_in = |state, thread| {
        proc_files::thread_status(thread).is_some_and(|status| status.state == state)
    };
    waiters.iter().all(is_cut_off)
        && (has_leader || is_in(b'Z', leader))
        && unexplained.iter().all(|waiter| is_in(b'S', waiter.kernel_id))
        && proc_files::shared_mappings().is_some_and(|shared| {
            let mut objects = unexplained.iter().filter_map(|waiter| waiter.wait.target?.address());
            objects.all(|object| !shared.iter().any(|mapping| mapping.contains(&object.0)))
        })
}
