//! Where the processes of a run pin their statements, and agree who judges and who reports.
//!
//! Nobody waits for a lock here, because the program may have stopped its holder.

use super::statement::Statement;
use crate::base::kernel;
use crate::base::spin::wait_until;
use crate::commons::heap::Block;
use crate::commons::lives::{self, Life, Token};
use crate::commons::{Lock, Part};
use crate::guest::allocator;
use crate::guest::deadlocks::watchdog::{REST, TICK};
use crate::guest::processes::life;
use crate::guest::processes::roster::{self, MemberId};
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use core::time::Duration;
use unrace_model::status::FOUND;

/// While no statement changes, judging rests this much longer still.
const DEEPER_REST: u32 = 5;

/// Spares a process that nobody can have judged a look at the board.
static HAS_PINNED: AtomicBool = AtomicBool::new(false);

/// Times are in nanoseconds.
#[repr(C)]
struct Board {
    last_judged: AtomicU64,
    cost_of_judging: AtomicU64,
    has_changed: AtomicBool,
    /// Of the processes that had settled waits when last judged.
    watchdogs: AtomicU32,
    /// The life that reports a hang, which ends with that.
    reporter: AtomicU64,
    /// By the member's number.
    cells: [Cell; roster::LIMIT + 1],
}

/// It passes to later members as it is, so each field names the one that it is meant for.
#[repr(C)]
struct Cell {
    lock: Lock,
    statement: AtomicU32,
    asked: AtomicU64,
    condemned: AtomicU64,
}

/// The run as a judge sees it.
pub struct Run {
    /// The judge's own comes first.
    pub statements: Vec<Statement>,
    /// The process of each living member, by the member's number.
    pub members: BTreeMap<u32, u32>,
    pub now: Duration,
}

fn board() -> &'static Board {
    // SAFETY: the part's one type.
    unsafe { Part::Waits.get() }
}

fn cell_of(member: MemberId) -> &'static Cell {
    &board().cells[member.number() as usize]
}

pub fn watchdogs() -> u32 {
    board().watchdogs.load(Relaxed)
}

pub fn note_change() {
    board().has_changed.store(true, Relaxed);
}

/// Returns whether it could. A statement needs no taking down, as it shows when it is out of date.
pub fn pin(own: &Statement) -> bool {
    let (exported, cell) = (own.clone().exported(), cell_of(own.member));
    let Some(_guard) = cell.lock.try_lock(life()) else { return false };
    HAS_PINNED.store(true, SeqCst);
    let new = Block::holding(allocator::in_commons(|| exported.clone()));
    let old = Block(cell.statement.swap(new.0, SeqCst));
    if old.0 != 0 {
        // SAFETY: made above, and only read under the lock.
        unsafe {
            old.start().cast::<Statement>().drop_in_place();
            old.free(size_of::<Statement>());
        }
    }
    note_change();
    true
}

fn living_members() -> BTreeMap<u32, u32> {
    let living = lives::all().filter(|life| life.is_alive());
    let members = living.map(|life| (life.member.load(SeqCst), life.process.load(Relaxed)));
    members.filter(|&(number, _)| number != 0).collect()
}

pub fn has_ended(member: MemberId) -> bool {
    let is_its = |life: &Life| life.member.load(SeqCst) == member.number() && life.is_alive();
    !member.seems_alive() || !lives::all().any(is_its)
}

pub fn read(own: &Statement) -> Run {
    let pinned = |number: u32| {
        let cell = &board().cells[number as usize];
        let _guard = cell.lock.try_lock(life())?;
        // SAFETY: `pin` made it, and frees it under the lock.
        let statement = unsafe { Block(cell.statement.load(SeqCst)).get::<Statement>() }?;
        (cell.condemned.load(SeqCst) != statement.member.0).then(|| statement.clone())
    };
    let others = living_members().into_keys().filter(|&number| number != own.member.number());
    let (all, now) = ([own.clone()].into_iter().chain(others.filter_map(pinned)), kernel::now());
    let mut statements: Vec<_> = all.map(|statement| statement.narrowed(now)).collect();
    statements.retain(|statement| statement.member == own.member || !statement.waiters.is_empty());
    let watchdogs = statements.iter().filter(|statement| statement.has_watchdog).count();
    board().watchdogs.store(watchdogs as u32, Relaxed);
    // Once more, for those that a thread started before it began to wait.
    Run { statements, members: living_members(), now }
}

/// Whether the caller is to judge, as nobody has done so lately.
pub fn take_turn() -> bool {
    let (now, last) = (kernel::now().as_nanos() as u64, board().last_judged.load(Relaxed));
    let rest = if board().has_changed.load(Relaxed) { REST } else { REST * DEEPER_REST };
    let rest = board().cost_of_judging.load(Relaxed) * u64::from(rest);
    now.abs_diff(last) >= rest.max(TICK.as_nanos() as u64)
        && board().last_judged.compare_exchange(last, now, Relaxed, Relaxed).is_ok()
}

/// Notes the cost, from which the rest follows.
pub fn judging<R>(judge: impl FnOnce() -> R) -> R {
    board().has_changed.store(false, Relaxed);
    let before = kernel::time_of_thread();
    let result = judge();
    board().cost_of_judging.store((kernel::time_of_thread() - before).as_nanos() as u64, Relaxed);
    result
}

/// Has a member judge out of turn.
pub fn ask(member: MemberId) {
    cell_of(member).asked.store(member.0, Relaxed);
}

pub fn was_asked() -> bool {
    HAS_PINNED.load(Relaxed) && cell_of(roster::own()).asked.swap(0, Relaxed) == roster::own().0
}

/// Makes the caller the one who reports the hang of these members, unless another is ahead of it.
pub fn condemn(members: &[MemberId]) -> bool {
    let take = |holder| (holder == 0 || !Token(holder).is_alive()).then(|| life().token().0);
    if board().reporter.fetch_update(SeqCst, SeqCst, take).is_err() {
        return false;
    }
    if members.iter().any(|&member| cell_of(member).condemned.load(SeqCst) == member.0) {
        board().reporter.store(0, SeqCst);
        return false;
    }
    let others = members.iter().filter(|&&member| member != roster::own());
    others.for_each(|&member| cell_of(member).condemned.store(member.0, SeqCst));
    true
}

/// The end of one process of a hang must not let another run on. `unrace run` sees to that itself,
/// but a program that was started directly has nobody who would.
#[inline]
pub fn end_if_condemned() {
    #[cold]
    fn end() -> ! {
        let reporter = board().reporter.load(SeqCst);
        wait_until(|| !Token(reporter).is_alive());
        kernel::exit(FOUND)
    }
    if HAS_PINNED.load(Relaxed) && cell_of(roster::own()).condemned.load(SeqCst) == roster::own().0
    {
        end();
    }
}
