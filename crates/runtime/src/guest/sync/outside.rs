//! Order that passes through unwatched processes, such as the `cat` in `a | cat | b`.
//!
//! Such a *stranger* may have seen all the output of watched processes, and all their ends. So what
//! may come from one comes after those, except for the output of the receiver's own process: that
//! would order its threads whenever they print.

use super::{Topic, released_to};
use crate::base::kernel;
use crate::commons::Part;
use crate::guest::processes::roster::{self, Roster};
use crate::guest::processes::{ends, starts};
use crate::guest::thread::Thread;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use unrace_detect::VectorClock;

/// File systems stamp files with a clock that lags, some by whole seconds.
const COARSEST_STAMP: i64 = 2;

#[repr(C)]
struct Shared {
    started_by_strangers: AtomicU64,
    /// When the first watched program began, in seconds of the calendar.
    beginning: AtomicU64,
}

fn shared() -> &'static Shared {
    // SAFETY: the part's one type.
    unsafe { Part::Outside.get() }
}

/// A stranger has started this program. Returns what it comes after.
pub fn begin() -> VectorClock {
    if shared().started_by_strangers.fetch_add(1, Relaxed) == 0 {
        shared().beginning.store(kernel::time_of(libc::CLOCK_REALTIME).as_secs(), Relaxed);
    }
    seen(roster::lock())
}

/// Whether any stranger takes part in the run, besides the one that began it.
pub fn has_strangers() -> bool {
    shared().started_by_strangers.load(Relaxed) > 1 || starts::has_unwatched_since(0)
}

/// Whether a file's stamp may be from this run.
pub fn is_recent(seconds: i64) -> bool {
    seconds >= shared().beginning.load(Relaxed) as i64 - COARSEST_STAMP
}

/// The thread has learnt something that may come from a stranger.
pub fn follow(thread: &mut Thread) {
    if roster::has_had_company() {
        ends::learn(thread, &seen(roster::lock()));
    }
}

fn seen(roster: Roster) -> VectorClock {
    let mut clock = roster.ended();
    let others = roster.living().map(|member| member.id()).filter(|&id| id != roster::own());
    let others = Vec::from_iter(others);
    // A damaged topic needs the roster.
    drop(roster);
    for member in others {
        clock.join(released_to(Topic::OutputOf(member).address()).known());
    }
    clock
}
