//! Says what a thread waits for, where the watchdog can see it.

use super::{misuse, watchdog};
use crate::base::spin::Spin;
use crate::guest::caller::Caller;
use crate::guest::thread::{self, Thread, local};
use crate::guest::{settings, startup, stream, unwind};
use alloc::vec::Vec;
use unrace_model::{Event, LockMode, Operation, StackId, Target, ThreadId};

#[derive(Clone)]
pub struct Wait {
    pub thread: ThreadId,
    pub stack: StackId,
    /// Absent if time will end that part of the wait.
    pub target: Option<Target>,
    /// What a wait on a condition needs before it can return.
    pub mutex: Option<usize>,
    /// A lock knows its writer, but not all of its readers.
    pub read_holds: Vec<Event>,
}

/// In the thread-local block. Zeros mean no wait.
pub struct Waiting(Spin<Notice>);

struct Notice {
    /// On the waiter's stack.
    wait: *const Wait,
    /// Never the same for two waits of one thread.
    serial: u64,
}

// SAFETY: the pointer is followed under the lock only, which the waiter needs before it can go on.
unsafe impl Send for Notice {}

impl Waiting {
    pub fn serial(&self) -> Option<u64> {
        let notice = self.0.lock();
        (!notice.wait.is_null()).then_some(notice.serial)
    }

    pub fn wait(&self) -> Option<(u64, Wait)> {
        let notice = self.0.lock();
        // SAFETY: see `Notice`.
        Some((notice.serial, unsafe { notice.wait.as_ref() }?.clone()))
    }

    fn replace(&self, wait: *const Wait) -> *const Wait {
        let mut notice = self.0.lock();
        notice.serial += 1;
        core::mem::replace(&mut notice.wait, wait)
    }
}

/// Makes a call that waits for `target` without a time limit.
pub fn wait_for<R>(caller: Caller, target: Target, real: impl FnOnce() -> R) -> R {
    wait(caller, Some(target), None, real)
}

/// As [`wait_for`], with the fields of [`Wait`].
pub fn wait<R>(
    caller: Caller,
    target: Option<Target>,
    mutex: Option<usize>,
    real: impl FnOnce() -> R,
) -> R {
    if !startup::is_done() || settings::get().lets_hang {
        target.into_iter().for_each(|target| stream::tell(caller, || Operation::Block(target)));
        return real();
    }
    let own = core::cell::Cell::new(None);
    thread::enter(|thread| {
        own.set(Some(describe(thread, caller, target, mutex)));
        // SAFETY: nothing changes the cell until the notice is withdrawn.
        local()
            .waiting
            .replace(unsafe { &*own.as_ptr() }.as_ref().map_or(core::ptr::null(), |wait| wait));
        watchdog::wake();
    });
    unwind::finally(real, || {
        thread::enter(|_| {
            local().waiting.replace(core::ptr::null());
            drop(own.take());
        });
    })
}

fn describe(
    thread: &mut Thread,
    caller: Caller,
    target: Option<Target>,
    mutex: Option<usize>,
) -> Wait {
    misuse::drop_lost_holds(thread);
    if let Some(target) = target {
        stream::emit(thread, caller, || Operation::Block(target));
    }
    let held = thread.held.all().iter();
    let reads = held.filter(|held| held.mode == LockMode::Shared && !held.may_be_another_threads);
    let read_holds = reads.map(|held| held.taking(thread.id));
    let stack = StackId(thread.point_of_call(caller, true).0);
    Wait { thread: thread.id, stack, target, mutex, read_holds: read_holds.collect() }
}

/// A thread that runs a signal handler or a callback is not waiting. If that jumps out, it never is again.
pub fn while_interrupted(handler: impl FnOnce()) {
    let interrupted = thread::enter(|_| local().waiting.replace(core::ptr::null()));
    handler();
    if let Some(wait) = interrupted.filter(|wait| !wait.is_null()) {
        thread::enter(|_| {
            local().waiting.replace(wait);
            watchdog::wake();
        });
    }
}
