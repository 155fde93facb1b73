//! Counting semaphores, which order only what their count forces.
//!
//! With an initial count of `c`, the `n`-th wait needs `n - c` posts, and comes after the first
//! `n - c`. A semaphore that starts at two therefore does not order its first two holders.

use super::Handover;
use crate::{ThreadClock, VectorClock};
use alloc::collections::VecDeque;

/// Posts beyond this many unclaimed ones share a clock. That can only add order.
const DISTINCT_POSTS: usize = 1 << 14;

#[derive(Clone, Debug, Default)]
pub struct Semaphore {
    initial_left: u32,
    unclaimed: VecDeque<Posts>,
    claimed: Handover,
}

#[derive(Clone, Debug)]
struct Posts {
    count: u64,
    clock: VectorClock,
}

impl Semaphore {
    pub fn new(initial: u32) -> Self {
        Self { initial_left: initial, ..Self::default() }
    }

    /// The semaphore was found with this count. What no known post explains was there from the start.
    pub fn recount(&mut self, count: u32) {
        let posted: u64 = self.unclaimed.iter().map(|posts| posts.count).sum();
        self.initial_left = u64::from(count).saturating_sub(posted) as u32;
    }

    pub fn post(&mut self, thread: &mut ThreadClock) {
        if self.unclaimed.len() < DISTINCT_POSTS {
            self.unclaimed.push_back(Posts { count: 0, clock: VectorClock::new() });
        }
        if let Some(posts) = self.unclaimed.back_mut() {
            posts.count += 1;
            posts.clock.join(thread.known());
        }
        thread.tick();
    }

    pub fn wait(&mut self, thread: &mut ThreadClock) {
        if self.initial_left > 0 {
            self.initial_left -= 1;
        } else if let Some(posts) = self.unclaimed.front_mut() {
            self.claimed.add(&posts.clock);
            posts.count -= 1;
            if posts.count == 0 {
                self.unclaimed.pop_front();
            }
        }
        self.claimed.acquire(thread);
    }

    /// The thread has read the count, which may tell it of every post.
    pub fn inspect(&self, thread: &mut ThreadClock) {
        self.claimed.acquire(thread);
        self.unclaimed.iter().for_each(|posts| thread.learn(&posts.clock));
    }
}
