//! Says what a thread waits for, where the watchdog can see it.

use super::{hangs, misuse, watchdog};
use crate::base::kernel;
use crate::base::spin::Spin;
use crate::guest::caller::Caller;
use crate::guest::thread::{self, Thread, local};
use crate::guest::{processes, settings, shared, startup, stream, unwind};
use alloc::vec::Vec;
use core::ffi::c_int;
use core::sync::atomic::Ordering::{Relaxed, Release};
use unrace_model::{Address, Event, LockMode, Operation, ProcessId, StackId, Target, ThreadId};

/// Objects are given by their places.
#[derive(Clone, PartialEq)]
pub struct Wait {
    pub thread: ThreadId,
    pub stack: StackId,
    /// Absent if time will end that part of the wait.
    pub target: Option<Target>,
    /// What a wait on a condition needs before it can return.
    pub mutex: Option<Address>,
    /// Where the waiter's process has those two.
    pub own_target: Option<Address>,
    pub own_mutex: Option<Address>,
    /// A lock knows its writer, but not all of its readers.
    pub read_holds: Vec<Event>,
}

/// In the thread-local block. Zeros mean no wait.
pub struct Waiting(Spin<Notice>);

struct Notice {
    /// On the waiter's stack.
    wait: *const Wait,
    /// As other processes see it in the thread's life. Never the same for two of its waits.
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
        let turns = &processes::life().turns;
        notice.serial = turns.load(Relaxed) + 1;
        turns.store(notice.serial, Release);
        core::mem::replace(&mut notice.wait, wait)
    }
}

/// Makes a call that waits for `target` without a time limit.
pub fn wait_for<R>(caller: Caller, target: Target, real: impl FnOnce() -> R) -> R {
    wait(caller, Some(target), None, real)
}

/// As [`wait_for`], for the end of this child or else of any.
pub fn wait_for_child<R>(caller: Caller, child: Option<u32>, real: impl FnOnce() -> R) -> R {
    announce(caller, Some(Target::Child(child.map(ProcessId))), None, real)
}

/// As [`wait_for`], for a lock on an open file.
pub(super) fn wait_for_file<R>(caller: Caller, file: c_int, real: impl FnOnce() -> R) -> R {
    announce(caller, Some(Target::FileLock(ProcessId(kernel::process_id()), file)), None, real)
}

/// As [`wait_for`], with the fields of [`Wait`] as this process's addresses.
pub fn wait<R>(
    caller: Caller,
    target: Option<Target>,
    mutex: Option<usize>,
    real: impl FnOnce() -> R,
) -> R {
    target.into_iter().for_each(|target| stream::tell(caller, || Operation::Block(target)));
    announce(caller, target, mutex, real)
}

fn announce<R>(
    caller: Caller,
    target: Option<Target>,
    mutex: Option<usize>,
    real: impl FnOnce() -> R,
) -> R {
    if !startup::is_done() || settings::get().lets_hang || local().in_vfork.get() {
        return real();
    }
    let own = core::cell::Cell::new(None);
    thread::enter(|thread| {
        own.set(Some(describe(thread, caller, target, mutex)));
        // SAFETY: nothing changes the cell until the notice is withdrawn.
        local()
            .waiting
            .replace(unsafe { &*own.as_ptr() }.as_ref().map_or(core::ptr::null(), |wait| wait));
        call_attention(target);
    });
    unwind::finally(real, || {
        thread::enter(|_| {
            local().waiting.replace(core::ptr::null());
            drop(own.take());
            hangs::end_if_condemned();
        });
    })
}

/// A wait for a child can hang only with another process, whose watchdog is enough.
fn call_attention(target: Option<Target>) {
    if !(matches!(target, Some(Target::Child(_))) && hangs::state_only_thread()) {
        watchdog::wake();
    }
}

fn describe(
    thread: &mut Thread,
    caller: Caller,
    target: Option<Target>,
    mutex: Option<usize>,
) -> Wait {
    misuse::drop_lost_holds(thread);
    let (own_target, own_mutex) = (target.and_then(Target::address), mutex.map(stream::address));
    let mut place = |address: usize| stream::address(shared::place(thread, address));
    let target = target.map(|target| target.moved(|address| place(address.0 as usize)));
    let mutex = mutex.map(place);
    misuse::about_to_wait(thread, target);
    let held = thread.held.all().iter();
    let reads = held.filter(|held| held.mode == LockMode::Shared && !held.may_be_another_threads);
    let read_holds = reads.map(|held| held.taking(thread.id)).collect();
    let stack = StackId(thread.point_of_call(caller, true).0);
    Wait { thread: thread.id, stack, target, mutex, own_target, own_mutex, read_holds }
}

/// A thread that runs a signal handler or a callback is not waiting. If that jumps out, it never is again.
pub fn while_interrupted(handler: impl FnOnce()) {
    let interrupted = thread::enter(|_| {
        hangs::end_if_condemned();
        local().waiting.replace(core::ptr::null())
    });
    handler();
    if let Some(wait) = interrupted.filter(|wait| !wait.is_null()) {
        thread::enter(|_| {
            local().waiting.replace(wait);
            // SAFETY: the interrupted call is further up this stack.
            call_attention(unsafe { (*wait).target });
        });
    }
}
