//! The interface of `<sanitizer/tsan_interface.h>`.

use crate::base::spin::Spin;
use crate::guest::caller::{Caller, entry_points};
use crate::guest::deadlocks::misuse;
use crate::guest::intercept::c_string;
use crate::guest::sync::families::Lock;
use crate::guest::sync::locks::Taking;
use crate::guest::sync::{self, locks};
use crate::guest::thread::{self, Thread, calls, local, registry};
use crate::guest::{memory, modules, shared};
use crate::shadow::{Kind, Read, Write};
use alloc::collections::BTreeSet;
use core::ffi::c_uint;
use unrace_model::{LockMode, Operation};

const LINKER_INITIALISED: c_uint = 1 << 0;
const READ_LOCK: c_uint = 1 << 3;
const TRY_LOCK: c_uint = 1 << 4;
const TRY_LOCK_FAILED: c_uint = 1 << 5;
const RECURSIVE_LOCK: c_uint = 1 << 6;
const RECURSIVE_UNLOCK: c_uint = 1 << 7;
const UNLESS_STATIC: c_uint = 1 << 8;
const SWITCH_WITHOUT_SYNC: c_uint = 1 << 0;

/// Locks that may be used after their destructor has run, while the program exits.
static STATIC_LOCKS: Spin<BTreeSet<usize>> = Spin::new(BTreeSet::new());

pub fn note_static_lock(lock: usize) {
    thread::enter(|_| STATIC_LOCKS.lock().insert(lock));
}

/// The destruction of a static lock does not end a hold of it.
pub fn destroy_lock(caller: Caller, lock: usize, may_be_static: bool) {
    let lives_on = thread::enter(|thread| {
        let place = shared::place(thread, lock);
        locks::state_of(&mut thread.objects, place).0.is_held()
            && (may_be_static || STATIC_LOCKS.lock().contains(&lock))
    });
    if lives_on == Some(false) {
        locks::destroying(caller, lock);
        locks::destroyed(caller, lock);
    }
}

/// # Safety
/// Only in the child of a `fork`, before it uses this module.
pub unsafe fn recover_after_fork() {
    // SAFETY: the caller's promise.
    unsafe { STATIC_LOCKS.recover(BTreeSet::new) }
}

/// Goes one level into (`1`) or out of (`-1`) ignoring accesses, synchronisation, or both.
pub fn ignore(accesses: i32, sync: i32) {
    thread::enter(|thread| {
        let was_ignoring = thread.ignoring_accesses > 0;
        thread.ignoring_accesses = thread.ignoring_accesses.saturating_add_signed(accesses);
        thread.ignoring_sync = thread.ignoring_sync.saturating_add_signed(sync);
        if was_ignoring != (thread.ignoring_accesses > 0) {
            thread::update_recording(thread);
        }
    });
}

/// Returns the levels that [`ignore`] needs to undo it.
pub fn ignore_nothing() -> [i32; 2] {
    let levels = thread::enter(|thread| [thread.ignoring_accesses, thread.ignoring_sync]);
    let [accesses, sync] = levels.unwrap_or_default().map(|level| level as i32);
    ignore(-accesses, -sync);
    [accesses, sync]
}

/// A library's access to an object that it keeps, on behalf of the code at `client`.
fn external<K: Kind>(caller: Caller, address: usize, client: usize) {
    if client == 0 {
        memory::access::<K, 1>(address, caller.pc);
    } else if modules::is_watched(client) {
        calls::with_frame(client, || memory::access::<K, 1>(address, caller.pc));
    }
}

entry_points! { |caller|
    fn __tsan_acquire(address: usize) {
        sync::acquire(address);
    }

    fn __tsan_release(address: usize) {
        sync::release(address);
    }

    fn __tsan_ignore_thread_begin() {
        ignore(1, 0);
    }

    fn __tsan_ignore_thread_end() {
        ignore(-1, 0);
    }

    fn __tsan_mutex_create(mutex: usize, flags: c_uint) {
        match flags & LINKER_INITIALISED {
            0 => locks::created(caller, mutex),
            _ => note_static_lock(mutex),
        }
    }

    fn __tsan_mutex_destroy(mutex: usize, flags: c_uint) {
        if flags & LINKER_INITIALISED == 0 {
            destroy_lock(caller, mutex, flags & UNLESS_STATIC != 0);
        }
    }

    // What a mutex does inside, between `pre` and `post`, is its own business.
    fn __tsan_mutex_pre_lock(_mutex: usize, _flags: c_uint) {
        ignore(1, 1);
    }

    fn __tsan_mutex_post_lock(mutex: usize, flags: c_uint, recursion: u32) {
        ignore(-1, -1);
        if flags & TRY_LOCK_FAILED == 0 {
            let mode = if flags & READ_LOCK == 0 { LockMode::Exclusive } else { LockMode::Shared };
            let levels = if flags & RECURSIVE_LOCK == 0 { 1 } else { recursion };
            locks::locked(caller, Lock::annotated(mutex), Taking { mode, may_wait: flags & TRY_LOCK == 0, levels });
        }
    }

    fn __tsan_mutex_pre_unlock(mutex: usize, flags: c_uint) -> u32 {
        let levels = if flags & RECURSIVE_UNLOCK == 0 { 1 } else { locks::ALL_LEVELS };
        let held = locks::unlocking(caller, Lock::annotated(mutex), levels, None);
        ignore(1, 1);
        held.min(levels)
    }

    fn __tsan_mutex_post_unlock(_mutex: usize, _flags: c_uint) {
        ignore(-1, -1);
    }

    fn __tsan_mutex_pre_signal(_mutex: usize, _flags: c_uint) {
        ignore(1, 1);
    }

    fn __tsan_mutex_post_signal(_mutex: usize, _flags: c_uint) {
        ignore(-1, -1);
    }

    fn __tsan_mutex_pre_divert(_mutex: usize, _flags: c_uint) {
        ignore(-1, -1);
    }

    fn __tsan_mutex_post_divert(_mutex: usize, _flags: c_uint) {
        ignore(1, 1);
    }

    fn __tsan_get_current_fiber() -> *mut Thread {
        thread::enter(|_| ());
        local().thread.get()
    }

    fn __tsan_create_fiber(_flags: c_uint) -> *mut Thread {
        thread::create_fiber(caller).unwrap_or_default()
    }

    fn __tsan_destroy_fiber(fiber: *const Thread) {
        // SAFETY: the program passes what `__tsan_create_fiber` gave it.
        let id = unsafe { (*fiber).id };
        thread::enter(|_| drop(registry::lock().remove(id, false)));
    }

    fn __tsan_switch_to_fiber(fiber: *mut Thread, flags: c_uint) {
        // SAFETY: the program passes a fiber that it is about to run.
        unsafe { thread::switch_to_fiber(fiber, flags & SWITCH_WITHOUT_SYNC == 0) };
    }

    fn __tsan_set_fiber_name(fiber: *const Thread, name: usize) {
        // SAFETY: the program passes a fiber and a string.
        unsafe { thread::set_name(Some((*fiber).id), c_string(name)) };
    }

    // Tags only choose the wording of ThreadSanitizer's reports.
    fn __tsan_external_register_tag(name: usize) -> usize {
        name
    }

    fn __tsan_external_register_header(_tag: usize, _header: usize) {}

    fn __tsan_external_assign_tag(_address: usize, _tag: usize) {}

    fn __tsan_external_read(address: usize, client: usize, _tag: usize) {
        external::<Read>(caller, address, client);
    }

    fn __tsan_external_write(address: usize, client: usize, _tag: usize) {
        external::<Write>(caller, address, client);
    }

    fn __tsan_check_no_mutexes_held() {
        thread::enter(|thread| {
            misuse::drop_lost_holds(thread);
            let point = thread.point_of_call(caller, false);
            thread.held.all().iter().for_each(|held| misuse::held_at(thread, point, Operation::Proceed, held));
        });
    }

    // Asks to forget accesses to save memory, which we never do.
    fn __tsan_flush_memory() {}
}
