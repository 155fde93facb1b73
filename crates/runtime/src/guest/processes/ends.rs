//! What a thread comes after when it finds out that a process has ended.

use super::roster::{self, MemberId, Roster};
use super::{mirror_clock, threads};
use crate::base::kernel;
use crate::base::spin::wait_until;
use crate::commons::lives;
use crate::guest::thread::Thread;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::time::Duration;
use unrace_detect::VectorClock;
use unrace_model::ThreadId;

/// How long the last threads of a process may take to follow the first.
const LAST_BREATH: Duration = Duration::from_secs(10);

pub fn learn(thread: &mut Thread, clock: &VectorClock) {
    if thread.ignoring_sync == 0 {
        thread.recorder.synchronise(|own| own.learn(clock));
        mirror_clock(thread);
    }
}

/// A wait has returned the end of `process`. It can be waited for again unless it `is_reaped`.
pub fn waited_for(thread: &mut Thread, process: u32, is_reaped: bool) {
    if !roster::has_had_company() {
        return;
    }
    let roster = roster::lock();
    let member = roster.late(process).filter(|member| !member.is_claimed.load(Relaxed));
    let mut clock = member.map(|member| member.clock.get()).unwrap_or_default();
    if member.is_none_or(|member| member.may_have_successor.load(Relaxed)) {
        clock.join(&roster.unclaimed());
    }
    member.inspect(|member| member.is_claimed.store(is_reaped, Relaxed));
    drop(roster);
    learn(thread, &clock);
}

/// As [`waited_for`], for an unwatched child whose id is not known.
pub fn waited_for_shell(thread: &mut Thread) {
    follow(thread, Roster::unclaimed);
}

/// A wait has found no child, so any of them may have been seen to end.
pub fn found_no_child(thread: &mut Thread) {
    if kernel::adopts_orphans() {
        return follow_all_ended(thread);
    }
    follow(thread, |roster| {
        let mut clock = roster.unclaimed();
        clock.join(&roster::own_member().children.get());
        clock
    });
}

/// Some process has ended, and it is not known which.
pub fn follow_all_ended(thread: &mut Thread) {
    follow(thread, Roster::ended);
}

fn follow(thread: &mut Thread, clock: impl FnOnce(&Roster) -> VectorClock) {
    if roster::has_had_company() {
        let clock = clock(&roster::lock());
        learn(thread, &clock);
    }
}

/// The kernel has taken a lock from `holder`, who is dead. The rest of its process may not be yet.
pub fn follow_dead_holder(thread: &mut Thread, holder: ThreadId) {
    let member = threads::member_of(holder).filter(|&member| member != roster::own());
    let Some(member) = member else { return };
    let has_ended = await_roster(|_| !member.seems_alive());
    follow(thread, |roster| match has_ended {
        true => clock_of(roster, member),
        false => roster.everything(),
    });
}

/// For a member that has ended.
pub fn clock_of(roster: &Roster, member: MemberId) -> VectorClock {
    roster.member(member).map_or_else(|| roster.ended(), |member| member.clock.get())
}

/// All that can have been in an object whose lock was found abandoned.
pub fn everything() -> VectorClock {
    let is_dying =
        |life: &lives::Life| life.member.load(Acquire) != 0 && roster::was_cut_short(life);
    await_roster(|_| !lives::all().any(is_dying));
    roster::lock().everything()
}

fn await_roster(is_ready: impl Fn(&Roster) -> bool) -> bool {
    let (deadline, mut was_ready) = (kernel::now() + LAST_BREATH, false);
    wait_until(|| {
        was_ready = is_ready(&roster::lock());
        was_ready || kernel::now() > deadline
    });
    was_ready
}
