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
    /// The sum of their counts.
    posted: u32,
    claimed: Handover,
}

#[derive(Clone, Debug)]
struct Posts {
    count: u32,
    clock: VectorClock,
}

impl Semaphore {
    pub fn new(initial: u32) -> Self {
        Self { initial_left: initial, ..Self::default() }
    }

    /// The semaphore was found with this count. What no known post explains was there from the start.
    pub fn recount(&mut self, count: u32) {
        self.initial_left = count.saturating_sub(self.posted);
    }

    pub fn post(&mut self, thread: &mut ThreadClock) {
        self.post_units(thread, 1);
    }

    pub fn post_units(&mut self, thread: &mut ThreadClock, units: u32) {
        // Only waits that were never told can have left so many.
        if self.posted.checked_add(units).is_none() {
            self.initial_left = 0;
            self.claim(self.posted);
        }
        if self.unclaimed.len() < DISTINCT_POSTS {
            self.unclaimed.push_back(Posts { count: 0, clock: VectorClock::new() });
        }
        if let Some(posts) = self.unclaimed.back_mut() {
            (posts.count, self.posted) = (posts.count + units, self.posted + units);
            posts.clock.join(thread.known());
        }
        thread.tick();
    }

    /// Comes before every later wait, and adds nothing to the count.
    pub fn post_to_all(&mut self, thread: &mut ThreadClock) {
        self.claimed.release(thread);
    }

    pub fn wait(&mut self, thread: &mut ThreadClock) {
        self.claim(1);
        self.claimed.acquire(thread);
    }

    /// A wait has succeeded, and the count has since been read as `left`. Unlike [`Self::wait`], this
    /// stays right if some waits are never told, as those of a process that was killed.
    pub fn wait_leaving(&mut self, thread: &mut ThreadClock, left: u32) {
        self.claim(self.initial_left.saturating_add(self.posted).saturating_sub(left));
        self.claimed.acquire(thread);
    }

    fn claim(&mut self, mut count: u32) {
        let initial = count.min(self.initial_left);
        self.initial_left -= initial;
        count -= initial;
        while let Some(posts) = self.unclaimed.front_mut().filter(|_| count > 0) {
            let taken = count.min(posts.count);
            self.claimed.add(&posts.clock);
            (posts.count, self.posted, count) =
                (posts.count - taken, self.posted - taken, count - taken);
            if posts.count == 0 {
                self.unclaimed.pop_front();
            }
        }
    }

    /// The thread has read the count, which may tell it of every post.
    pub fn inspect(&self, thread: &mut ThreadClock) {
        self.claimed.acquire(thread);
        self.unclaimed.iter().for_each(|posts| thread.learn(&posts.clock));
    }
}
