//! Finds threads that will wait for ever, in this process or across several, and ends their processes.
//!
//! Each process makes a [`statement`] of its waits, and pins it to the run's [`board`]. One watchdog
//! at a time reads them all and reaches a [`verdict`], for which it may ask the kernel about the
//! [`surroundings`].

mod board;
mod census;
mod statement;
mod surroundings;
pub mod timers;
mod verdict;

pub use board::end_if_condemned;

use super::lock_order;
use super::watchdog::TICK;
use crate::base::kernel;
use crate::guest::processes::roster;
use crate::guest::thread::registry;
use crate::guest::{report, shared};
use core::time::Duration;
use statement::{Ages, SETTLED_AFTER, Statement};
use verdict::Hang;

/// A watchdog sleeps this long for each one in the run, so together they wake at a fixed rate.
const PAUSE_FOR_EACH: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Observer {
    ages: Ages,
    own: Option<Statement>,
    is_pinned: bool,
    has_paused_long: bool,
    /// When it found a hang that other processes may be about to run into.
    suspected_at: Option<Duration>,
}

/// Speaks for a process in place of a watchdog, if the waiting caller is its only thread.
pub fn state_only_thread() -> bool {
    registry::lock().live.len() == 1 && Statement::of_caller().is_some_and(|own| board::pin(&own))
}

impl Observer {
    /// Until the next look.
    pub fn pause(&mut self) -> Duration {
        let long = TICK.max(PAUSE_FOR_EACH * board::watchdogs());
        let is_expectant = self.has_paused_long && self.ages.has_unsettled;
        self.has_paused_long = !is_expectant;
        match self.suspected_at {
            Some(_) => SETTLED_AFTER + TICK,
            None if is_expectant => long.min(SETTLED_AFTER),
            None => long,
        }
    }

    pub fn look(&mut self) {
        let own = Statement::of_settled(&mut self.ages);
        if own != self.own {
            (self.own, self.is_pinned) = (own, false);
            board::note_change();
        }
        if !self.is_pinned && roster::has_had_company() {
            self.is_pinned = self.own.as_ref().is_some_and(board::pin);
        }
    }

    pub fn judge(&mut self) {
        end_if_condemned();
        let suspected_at = self.suspected_at.take();
        let Some(own) = &self.own else { return };
        if !(board::was_asked() || suspected_at.is_some() || board::take_turn()) {
            return;
        }
        let hang = board::judging(|| verdict::find_hang(&board::read(own)));
        let Some(Hang { finding, members }) = hang else { return };
        let may_spread =
            members.len() > 1 || (roster::has_had_company() && shared::is_any_mapped());
        if may_spread {
            let since = *self.suspected_at.insert(suspected_at.unwrap_or_else(kernel::now));
            if kernel::now() - since < SETTLED_AFTER || !board::condemn(&members) {
                return;
            }
        }
        lock_order::finish();
        report::report_hang(&finding);
    }
}
