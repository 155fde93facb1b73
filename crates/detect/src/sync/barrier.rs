//! Barriers. A thread leaves after all arrivals of its own round, and not after the next round's,
//! although a quick thread may arrive again before a slow one has left.

use super::Handover;
use crate::{Slot, ThreadClock};
use alloc::vec::Vec;

#[derive(Clone, Debug, Default)]
pub struct Barrier {
    /// Threads in a round; zero if unknown.
    size: usize,
    /// Two are enough, because round `n + 2` cannot start before all have left round `n`.
    rounds: [Round; 2],
    current: usize,
    /// More threads than `size` are using the barrier, so they may meet in other rounds than they
    /// arrived in. Until all have left, each comes after every arrival.
    crowded: bool,
}

#[derive(Clone, Debug, Default)]
struct Round {
    arrived: Handover,
    members: Vec<Slot>,
    waiting: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival(usize);

impl Barrier {
    pub fn new(size: usize) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn arrive(&mut self, thread: &mut ThreadClock) -> Arrival {
        let (slot, arrival) = (thread.epoch().slot, Arrival(self.current));
        let previous = &self.rounds[1 - self.current];
        self.crowded |= previous.waiting > 0 && previous.members.binary_search(&slot).is_err();
        let round = &mut self.rounds[self.current];
        round.arrived.release(thread);
        round.waiting += 1;
        if self.size > 0 {
            round.members.push(slot);
            if round.members.len() == self.size {
                round.members.sort_unstable();
                self.current = 1 - self.current;
                self.rounds[self.current].members.clear();
            }
        }
        arrival
    }

    /// Comes after every arrival so far, if the rounds are not told apart.
    pub fn inspect_unless_counted(&self, thread: &mut ThreadClock) {
        if self.size == 0 {
            self.rounds[self.current].arrived.acquire(thread);
        }
    }

    pub fn leave(&mut self, thread: &mut ThreadClock, Arrival(round): Arrival) {
        if round == self.current && !self.crowded {
            // The round was not full, so some take part whom we do not see.
            self.size = 0;
        }
        self.rounds[round].arrived.acquire(thread);
        if self.crowded {
            self.rounds[1 - round].arrived.acquire(thread);
        }
        self.rounds[round].waiting -= 1;
        self.crowded &= self.rounds.iter().any(|round| round.waiting > 0);
    }
}
