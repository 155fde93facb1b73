//! Makes the delays that [`unrace_detect::noise`] decides on.
//!
//! A delay counts as the runtime's work, so no signal handler runs between an access's two events.
//! A signal cuts a sleep short instead. No lock of the runtime may be held.

use super::caller::Caller;
use super::processes::roster;
use super::thread::{self, Thread, local, registry};
use super::{code, settings, shared};
use crate::base::id_table::{IdTable, scramble};
use crate::base::kernel;
use crate::commons::Part;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use core::time::Duration;
use unrace_detect::noise::{Budget, Delay, Dice, Stalls};
use unrace_model::{Module, Noise, NoiseKind, Place, Settings};

/// A thread yields once for each such part of its delay.
const WORTH_OF_A_YIELD: Duration = Duration::from_micros(100);

static BUDGET: Budget = Budget::new();
static OWN_PAUSES: Pauses =
    Pauses { stalls: Stalls::new(), stop_until: AtomicU64::new(0), runner: AtomicU32::new(0) };

/// The delays that concern other threads too.
struct Pauses {
    stalls: Stalls,
    /// Under inverse noise, all threads but `runner` stop until then, in nanoseconds. Else zero.
    stop_until: AtomicU64,
    runner: AtomicU32,
}

/// All processes that have shared memory have the same.
fn pauses() -> &'static Pauses {
    // SAFETY: the part's one type, whose start is all zeros.
    if shared::is_any_mapped() { unsafe { Part::Noise.get() } } else { &OWN_PAUSES }
}

fn has_rival() -> bool {
    (shared::is_any_mapped() && roster::has_had_company()) || registry::lock().has_other_thread()
}

/// The targets of adaptive noise, each with whether it stalls threads in this run.
static SHARED_SITES: IdTable = IdTable::new();

/// For a module that has just been loaded.
pub fn aim_at(module: &Module) {
    let Settings { noise: Some(noise), seed, .. } = settings::get() else { return };
    let known = noise.experience.shared_sites.iter();
    for offset in known.filter(|sites| sites.path == module.path).flat_map(|sites| &sites.offsets) {
        let stalls = Stalls::are_at(noise, *seed, *offset);
        SHARED_SITES
            .get_or_insert(scramble(module.bias.0.wrapping_add(*offset)), || Some(stalls.into()));
    }
}

/// Returns whether the site is new.
pub fn add_shared_site(pc: usize) -> bool {
    let is_new = pc != Caller::UNKNOWN.pc && !is_shared(pc);
    is_new && SHARED_SITES.get_or_insert(scramble(pc as u64), || Some(0)).is_some()
}

fn is_shared(pc: usize) -> bool {
    SHARED_SITES.get(scramble(pc as u64)).is_some()
}

/// # Safety
/// Only in the child of a `fork`, before it uses this module.
pub unsafe fn recover_after_fork() {
    // SAFETY: the caller's promise.
    unsafe { SHARED_SITES.recover_after_fork() }
}

/// From outside the runtime.
#[inline(always)]
pub fn at_synchronisation(pc: usize) {
    #[cold]
    #[inline(never)]
    fn enter_and_visit(pc: usize) {
        thread::enter_to_record(|thread| visit(thread, pc, Place::Synchronisation));
    }
    if local().is_disturbed() {
        enter_and_visit(pc);
    }
}

#[inline]
pub fn at_access(thread: &mut Thread, caller: Caller, writes: bool) {
    if local().is_disturbed() {
        visit(thread, caller.pc, if writes { Place::Write } else { Place::Read });
    }
}

fn visit(thread: &mut Thread, pc: usize, place: Place) {
    let settings = settings::get();
    let Some(noise) = &settings.noise else { return };
    if pauses().stop_until.load(Relaxed) != 0 && pauses().runner.load(Relaxed) != thread.id.0 {
        stop_for_runner();
    }
    if !noise.places.contains(&place) || (noise.is_narrowed && !code::is_noisy(pc)) {
        return;
    }
    let dice = thread.dice.get_or_insert_with(|| Dice::new(noise, settings.seed, thread.id));
    let delay = match noise.kind {
        NoiseKind::Adaptive if is_shared(pc) => dice.roll_at_shared(pc as u64),
        NoiseKind::Adaptive if noise.experience.shared_sites.is_empty() => {
            dice.roll_blindly(pc as u64)
        }
        NoiseKind::Adaptive => None,
        _ => dice.roll(pc as u64),
    };
    if let Some(delay) = delay {
        make(delay, noise, thread, pc);
    }
}

#[cold]
fn make(delay: Delay, noise: &Noise, thread: &Thread, pc: usize) {
    let start = kernel::now();
    let has_stopped_others = start < Duration::from_nanos(pauses().stop_until.load(Relaxed));
    if has_stopped_others || pauses().stalls.is_on(start) || !has_rival() {
        return;
    }
    if delay.is_first
        && SHARED_SITES.get(scramble(pc as u64)) == Some(true.into())
        && let Some(length) = pauses().stalls.begin(noise, start)
    {
        return sleep(length);
    }
    if !BUDGET.allows(noise, delay, start) {
        return;
    }
    // Paid in advance, or any number of threads could overdraw the budget at once.
    BUDGET.spend(start, delay.length);
    let end = start + delay.length;
    match noise.kind {
        NoiseKind::Sleep | NoiseKind::Adaptive => sleep(delay.length),
        NoiseKind::Yield => {
            let yields = delay.length.as_nanos().div_ceil(WORTH_OF_A_YIELD.as_nanos());
            (0..yields)
                .take_while(|&done| done == 0 || kernel::now() < end)
                .for_each(|_| kernel::yield_processor());
        }
        NoiseKind::Busy => {
            while kernel::now() < end {
                core::hint::spin_loop();
            }
        }
        NoiseKind::Inverse => {
            pauses().runner.store(thread.id.0, Relaxed);
            pauses().stop_until.store(end.as_nanos() as u64, Relaxed);
        }
    }
    BUDGET.spend(start, kernel::now().saturating_sub(end));
}

/// The runner may be waiting for this thread, so nothing but the clock ends the stop.
#[cold]
fn stop_for_runner() {
    let until = pauses().stop_until.load(Relaxed);
    match Duration::from_nanos(until).checked_sub(kernel::now()) {
        Some(left) => sleep(left),
        None => _ = pauses().stop_until.compare_exchange(until, 0, Relaxed, Relaxed),
    }
}

fn sleep(length: Duration) {
    kernel::wait(&AtomicU32::new(0), 0, length.as_nanos().min(999_999_999) as i64);
}
