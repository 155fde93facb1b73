//! Keeps the runtime usable in the child of a `fork`, where other threads vanish at work.
//!
//! Locks on rare paths are held across the fork. Locks on hot paths cannot be: their waiters may
//! hold locks of the C library that `fork` needs next. What those guard is repaired in the child.

use super::modules::MODULES;
use super::regions::REGIONS;
use super::thread::registry::{self, REGISTRY};
use super::thread::{self, local};
use super::{report, sync};
use crate::base::heap;
use crate::{shadow, sites};
use core::mem::forget;

pub fn install_handlers() {
    // Being the first, `prepare` runs after the program's own handlers, and the others before them.
    // SAFETY: registers three functions.
    unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
}

unsafe extern "C" fn prepare() {
    thread::enter(|_| ());
    local().idle.set(core::ptr::null_mut());
    forget((REGISTRY.lock(), report::OUTBOX.lock(), MODULES.lock()));
    forget((REGIONS.lock(), sync::POLLED.lock()));
}

unsafe extern "C" fn in_parent() {
    // SAFETY: `prepare` took these locks on this thread.
    unsafe {
        sync::POLLED.force_unlock();
        REGIONS.force_unlock();
        MODULES.force_unlock();
        report::OUTBOX.force_unlock();
        REGISTRY.force_unlock();
    }
    thread::leave_abruptly();
}

unsafe extern "C" fn in_child() {
    local().deferred_signals.set(0);
    // SAFETY: this is the child, and it has not used the runtime yet.
    unsafe {
        heap::GENERAL.recover_after_fork();
        sites::recover_after_fork();
        shadow::recover_after_fork();
        sync::recover_after_fork();
        in_parent();
    }
    thread::enter(|thread| {
        report::begin_child_process();
        registry::lock().keep_only(thread);
        thread::update_recording(thread);
    });
}
