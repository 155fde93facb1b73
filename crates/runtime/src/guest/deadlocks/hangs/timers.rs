//! Whether time alone may bring this process a signal.

use crate::base::kernel;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// With more timers than this, one is taken to be armed.
const ASKED_AT_MOST: usize = 64;

/// The kernel numbers the timers of a process from zero.
static MADE: AtomicUsize = AtomicUsize::new(0);

pub fn count_new() {
    MADE.fetch_add(1, Relaxed);
}

pub(super) fn is_any_armed() -> bool {
    let is_armed = |call, timer: usize| {
        // The interval and then the time left, each in two words.
        let mut setting = [0_u64; 4];
        // SAFETY: either call only fills that in.
        unsafe { kernel::call(call, [timer, setting.as_mut_ptr().expose_provenance()]) };
        setting != [0; 4]
    };
    let made = MADE.load(Relaxed);
    is_armed(libc::SYS_getitimer, libc::ITIMER_REAL as usize)
        || made > ASKED_AT_MOST
        || (0..made).any(|timer| is_armed(libc::SYS_timer_gettime, timer))
}
