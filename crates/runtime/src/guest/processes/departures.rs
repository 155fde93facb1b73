//! Signs other than a wait that a certain process has ended.

use super::ends;
use super::roster::{self, Roster};
use crate::base::kernel;
use crate::base::spin::wait_until;
use crate::guest::thread::{self, Thread, local};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;
use unrace_detect::VectorClock;

/// How long a thread waits for the rest of a process to follow the thread that died first.
const PATIENCE: Duration = Duration::from_secs(1);

/// The first that the process had. Zero if that is not known.
static PARENT: AtomicU32 = AtomicU32::new(0);

/// As `getpid`, but seldom asks the kernel.
pub fn own_process() -> u32 {
    if local().in_vfork.get() { kernel::process_id() } else { roster::own_member().process() }
}

pub fn is_running(roster: &Roster, process: u32) -> bool {
    roster.living().any(|member| member.process() == process)
}

/// All that `process` did in the programs that it has left.
pub fn past_of(roster: &Roster, process: u32) -> VectorClock {
    let late = || roster.members().filter(|late| late.process() == process && late.has_ended());
    let last = late().max_by_key(|late| late.id());
    // A program that is not watched may have waited for any other.
    if last.is_none_or(|last| last.may_have_successor.load(Relaxed)) && !is_running(roster, process)
    {
        return roster.ended();
    }
    let mut clock = VectorClock::new();
    late().for_each(|late| clock.join(&late.clock.get()));
    clock
}

/// The kernel has said that `process` has ended.
pub fn follow(thread: &mut Thread, process: u32) {
    if roster::has_had_company() {
        let roster = roster::lock();
        roster.late(process);
        let clock = past_of(&roster, process);
        drop(roster);
        ends::learn(thread, &clock);
    }
}

/// One thread's death can be heard of before the others have followed it.
pub fn await_if_dying(process: u32) {
    let deadline = kernel::now() + PATIENCE;
    let is_dying = || roster::lock().living().any(|it| it.process() == process && it.is_dying());
    wait_until(|| !is_dying() || kernel::now() > deadline);
}

/// In the child of a `fork`, while it still passes for its parent.
pub fn remember_parent() {
    PARENT.store(roster::own_member().process(), Relaxed);
}

/// `getppid` has given `parent`. An orphan gets a new one.
pub fn saw_parent(parent: u32) {
    if !roster::has_had_company() || local().in_vfork.get() {
        return;
    }
    thread::enter(|thread| match PARENT.load(Relaxed) {
        first if first == parent => {}
        0 if is_running(&roster::lock(), parent) => PARENT.store(parent, Relaxed),
        // The first may have gone before this program began, and so may any that adopted it since.
        _ => ends::follow_all_ended(thread),
    });
}
