//! This process among the others of its run.
//!
//! Clocks are run-wide: every thread of every process has a slot in them. A process that is killed
//! cannot say what it knew, so each thread keeps a copy of its clock in the [`commons`](crate::commons),
//! which it brings up to date whenever it synchronises through something there.

pub mod birth;
pub mod departures;
pub mod ends;
mod joining;
pub mod portable;
pub mod roster;
pub mod slots;
pub mod starts;
pub mod threads;

pub use joining::{is_cut_off, join_commons};

use super::report;
use super::thread::{Thread, local};
use crate::commons::lives::{self, Life};

/// For the calling thread, which has none.
pub fn begin_life() -> &'static Life {
    let life = lives::begin()
        .unwrap_or_else(|| report::fail(format_args!("too many threads exist in the run")));
    local().life.set(Some(life));
    life
}

/// Of the calling thread.
#[inline(always)]
pub fn life() -> &'static Life {
    local().life.get().expect("the thread has been adopted")
}

/// After the thread has learnt from, or told, anything that other processes use.
#[inline(always)]
pub fn mirror_clock(thread: &Thread) {
    let clock = thread.recorder.clock();
    life().mirror.add_except(clock.known(), Some(clock.latest()));
}
