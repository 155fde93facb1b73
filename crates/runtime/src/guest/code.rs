//! What the reporter, which has the symbols, says about a place in the code. Each question is asked
//! once. The system's code has no answer of its own: that of its nearest caller counts.

use super::thread::{calls, local};
use super::{modules, report, settings};
use crate::base::id_table::{IdTable, MULTIPLIER, scramble};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use unrace_model::{Address, Body, Question};

const NO: u32 = 0;
const YES: u32 = 1;
const ASK_THE_CALLER: u32 = 2;

static ANSWERS: IdTable = IdTable::new();
/// Another library may take the place of one that is unloaded.
static UNLOADS: AtomicU64 = AtomicU64::new(0);

/// Places whose accesses the filters drop. These leave nothing in shadow memory, so none is ever a
/// repeat, and each comes here. The first place to want a cell keeps it.
static DROPPED: [AtomicUsize; 1 << 16] = [const { AtomicUsize::new(0) }; 1 << 16];

pub fn forget_libraries() {
    UNLOADS.fetch_add(1, Relaxed);
    if settings::get().filters.is_some() {
        DROPPED.iter().for_each(|cell| cell.store(0, Relaxed));
    }
}

/// # Safety
/// Only in the child of a `fork`, before it uses this module.
pub unsafe fn recover_after_fork() {
    // SAFETY: the caller's promise.
    unsafe { ANSWERS.recover_after_fork() }
}

/// Whether the filters let the calling thread's access at `pc` through. Inside the runtime only.
#[inline(never)]
pub fn is_watched(pc: usize) -> bool {
    settings::get().filters.is_none_or(|filters| {
        for_present_stack(Question::IsWatched, pc).unwrap_or(filters.watches_the_rest)
    })
}

/// As [`is_watched`], if the answer is at hand.
#[inline(always)]
pub fn is_known_as_watched(pc: usize) -> Option<bool> {
    let is_watched = decode(ANSWERS.get(key(Question::IsWatched, pc))?)?;
    if !is_watched && dropped_cell(pc).load(Relaxed) == 0 {
        dropped_cell(pc).store(pc, Relaxed);
    }
    Some(is_watched)
}

/// A shortcut: `false` says nothing.
#[inline(always)]
pub fn is_known_as_dropped(pc: usize) -> bool {
    dropped_cell(pc).load(Relaxed) == pc
}

#[inline(always)]
fn dropped_cell(pc: usize) -> &'static AtomicUsize {
    &DROPPED[pc / 4 % DROPPED.len()]
}

/// Inside the runtime only.
pub fn is_noisy(pc: usize) -> bool {
    for_present_stack(Question::IsNoisy, pc).unwrap_or(false)
}

/// Inside the runtime only.
pub fn is_the_users(pc: usize) -> bool {
    modules::is_watched(pc) && answer(Question::IsTheUsers, pc).is_some()
}

fn for_present_stack(question: Question, pc: usize) -> Option<bool> {
    let via = if modules::is_watched(pc) { None } else { calls::innermost_call() };
    let frames = calls::frames_of(local()).unwrap_or_default();
    // Where a function has called out of watched code, only its entry is known.
    let outwards = frames.iter().rev().flat_map(|frame| [frame.entry, frame.caller]);
    let places = [pc].into_iter().chain(via).chain(outwards);
    places.filter(|&pc| modules::is_watched(pc)).find_map(|pc| answer(question, pc))
}

#[inline]
fn answer(question: Question, pc: usize) -> Option<bool> {
    #[cold]
    fn ask(question: Question, pc: usize, key: u64) -> u32 {
        // With no reporter left, it is safer to watch too much.
        let reply = report::ask(Body::Question(question, Address(pc as u64))).unwrap_or(Some(true));
        let code = reply.map_or(ASK_THE_CALLER, u32::from);
        ANSWERS.get_or_insert(key, || Some(code));
        code
    }
    let key = key(question, pc);
    decode(ANSWERS.get(key).unwrap_or_else(|| ask(question, pc, key)))
}

#[inline(always)]
fn key(question: Question, pc: usize) -> u64 {
    let unloads = if modules::is_in_executable(pc) { 0 } else { UNLOADS.load(Relaxed) };
    scramble((unloads << 2 | question as u64).wrapping_mul(MULTIPLIER) ^ pc as u64)
}

#[inline(always)]
fn decode(code: u32) -> Option<bool> {
    match code {
        NO => Some(false),
        YES => Some(true),
        _ => None,
    }
}
