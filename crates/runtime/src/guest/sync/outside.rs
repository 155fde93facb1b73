//! Order that passes through unwatched processes, such as the `cat` in `a | cat | b`.
//!
//! Such a *stranger* may have seen all the output of watched processes, and all their ends. So what
//! may come from one comes after those, except for the output of the receiver's own process: that
//! would order its threads whenever they print.

use super::{Topic, released_to};
use crate::base::kernel;
use crate::commons::Part;
use crate::guest::processes::roster::{self, Member, Roster};
use crate::guest::processes::{birth, ends, starts};
use crate::guest::thread::Thread;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;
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
    // In `a & b`, the shell has forked `b` before `a` begins, however the two are then scheduled.
    let birth = roster::has_had_company().then(birth::time_if_untouched).flatten();
    seen(roster::lock(), |member| birth.is_some_and(|birth| member.is_sibling_since(birth)))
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
        ends::learn(thread, &seen(roster::lock(), |_| false));
    }
}

/// When a file last changed, at the latest.
pub fn stamp_of(status: &libc::stat) -> Duration {
    let slack = if status.st_ctime_nsec == 0 { COARSEST_STAMP } else { 0 };
    Duration::new((status.st_ctime + slack).max(0) as u64, status.st_ctime_nsec as u32)
}

/// As [`follow`], for a change that has this stamp. Programs that began later are not before it.
pub fn follow_change(thread: &mut Thread, stamp: Duration) {
    ends::learn(thread, &seen(roster::lock(), |member| member.is_younger_than(stamp)));
}

/// Of members that are `is_beside` this one, only the names that they have made or removed count.
fn seen(roster: Roster, is_beside: impl Fn(&Member) -> bool) -> VectorClock {
    let mut clock = roster.ended_except(&is_beside);
    let topic_of = |member: &Member| match is_beside(member) {
        true => Some(Topic::NamesOf(member.id())),
        false => (!member.has_ended()).then(|| Topic::OutputOf(member.id())),
    };
    let others = roster.members().filter(|member| member.id() != roster::own());
    let topics = Vec::from_iter(others.filter_map(topic_of));
    // A damaged topic needs the roster.
    drop(roster);
    topics.iter().for_each(|topic| clock.join(released_to(topic.address()).known()));
    clock
}
