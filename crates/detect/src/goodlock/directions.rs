//! A quick proof that the orders hold no cycle, for the programs with the most of them: those that
//! take many locks of one kind by address.
//!
//! A cycle must go both up and down in memory, and each of its orders leads from a lock that another
//! enters to one that another leaves.

use super::order::Order;
use alloc::vec::Vec;

/// Past this many orders in each direction, a program is taken to have no such discipline.
const FEW: usize = 1 << 18;
const ENTERED: u8 = 1;
const LEFT: u8 = 2;

#[derive(Default)]
pub struct Directions {
    /// By lock.
    roles: Vec<u8>,
    /// The outer and inner locks of the first orders that go down, and up.
    firsts: [Vec<[u32; 2]>; 2],
}

impl Directions {
    /// One more than the highest id.
    pub fn locks(&self) -> usize {
        self.roles.len()
    }

    #[inline(always)]
    pub fn add(&mut self, order: &Order) {
        let (outer, inner) = (order.outer.0, order.inner.0);
        if self.roles.len() <= outer.max(inner) as usize {
            self.roles.resize(outer.max(inner) as usize + 1, 0);
        }
        for (lock, role) in [(outer, LEFT), (inner, ENTERED)] {
            // Threads take turns here, and a write would move the line between their cores.
            if self.roles[lock as usize] & role == 0 {
                self.roles[lock as usize] |= role;
            }
        }
        for (firsts, may_go) in self.firsts.iter_mut().zip(order.context.manner.directions()) {
            if firsts.len() < FEW && may_go {
                firsts.push([outer, inner]);
            }
        }
    }

    pub fn rule_out_cycles(&self) -> bool {
        let is_dead_end = |&[outer, inner]: &[u32; 2]| {
            self.roles[outer as usize] & ENTERED == 0 || self.roles[inner as usize] & LEFT == 0
        };
        self.firsts.iter().any(|firsts| firsts.len() < FEW && firsts.iter().all(is_dead_end))
    }
}
