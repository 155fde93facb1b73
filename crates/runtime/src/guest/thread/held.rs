//! The locks that a thread holds, for reports.

use crate::base::id_table::scramble;
use crate::sites::{self, Node, SiteId};
use alloc::vec::Vec;
use unrace_model::LockMode;

#[derive(Clone, Copy)]
pub struct Held {
    pub address: usize,
    pub mode: LockMode,
    pub acquired: SiteId,
    /// Whether the sites of accesses under this lock include its address.
    pub is_named: bool,
    /// How often it is held, for a recursive lock.
    pub depth: u32,
}

impl Held {
    fn name(&self) -> usize {
        if self.is_named { self.address } else { 0 }
    }

    #[inline(always)]
    fn key(&self) -> u64 {
        let acquisition = scramble(u64::from(self.acquired.0) << 1 | self.mode as u64);
        scramble(acquisition ^ self.name() as u64)
    }
}

#[derive(Default)]
pub struct HeldLocks {
    locks: Vec<Held>,
    key: u64,
}

impl HeldLocks {
    #[inline(always)]
    pub fn key(&self) -> u64 {
        self.key
    }

    pub fn all(&self) -> &[Held] {
        &self.locks
    }

    #[inline(always)]
    pub fn add(&mut self, lock: Held) {
        if let Some(held) = self.locks.iter_mut().rfind(|held| held.address == lock.address) {
            held.depth = held.depth.saturating_add(lock.depth);
        } else {
            self.key = self.key.wrapping_add(lock.key());
            self.locks.push(lock);
        }
    }

    /// Gives up to `levels` holds of a lock back. Returns the lock as it was, if it was held.
    #[inline(always)]
    pub fn remove(&mut self, address: usize, levels: u32) -> Option<Held> {
        let index = self.locks.iter().rposition(|held| held.address == address)?;
        let held = self.locks[index];
        if held.depth > levels {
            self.locks[index].depth -= levels;
        } else {
            self.key = self.key.wrapping_sub(held.key());
            if index + 1 == self.locks.len() {
                self.locks.pop();
            } else {
                self.locks.remove(index);
            }
        }
        Some(held)
    }

    /// The set as a site. Nothing once the budget for sites is spent.
    pub fn intern(&self) -> Option<SiteId> {
        let mut key = 0_u64;
        self.locks.iter().try_fold(SiteId::NONE, |others, held| {
            key = key.wrapping_add(held.key());
            let Held { acquired, mode, .. } = *held;
            sites::intern(
                key,
                sites::BUDGET,
                Node::Held { others, acquired, address: held.name(), mode },
            )
        })
    }
}
