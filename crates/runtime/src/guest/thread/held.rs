//! The locks that a thread holds. Giving back the last or the first takes constant time.

use crate::base::id_table::scramble;
use crate::base::layout;
use crate::guest::sync::families::Reach;
use crate::sites::{self, Node, SiteId};
use alloc::collections::VecDeque;
use unrace_detect::goodlock::LockId;
use unrace_model::{Address, Event, LockMode, Operation, StackId, ThreadId};

#[derive(Clone, Copy)]
pub struct Held {
    pub address: usize,
    pub mode: LockMode,
    pub acquired: SiteId,
    /// Whether the sites of accesses under this lock include its address.
    pub is_named: bool,
    /// How often it is held, for a recursive lock.
    pub depth: u32,
    /// Once the lock has been part of an order.
    pub id: Option<LockId>,
    pub reach: Reach,
    /// The hold was inherited through `fork`, or is of a kind that threads pass on.
    pub may_be_another_threads: bool,
    /// The lock is shared, and a child that was forked meanwhile may give it back.
    pub has_heir: bool,
}

impl Held {
    /// The event in which `thread` took the lock.
    pub fn taking(&self, thread: ThreadId) -> Event {
        let operation = Operation::Lock(Address(self.address as u64), self.mode);
        Event { thread, stack: StackId(self.acquired.0), operation }
    }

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
    locks: VecDeque<Held>,
    key: u64,
    /// How many lie in shared memory.
    shared: u32,
    /// See [`crate::guest::deadlocks::lost_holds`].
    pub doubts_settled: u32,
    /// This many of the first have stayed since [`Self::take_unchanged`], for each of its callers.
    unchanged: [u32; 2],
    pub last_given_back: usize,
}

impl HeldLocks {
    #[inline(always)]
    pub fn key(&self) -> u64 {
        self.key
    }

    #[inline(always)]
    pub fn all(&self) -> &VecDeque<Held> {
        &self.locks
    }

    #[inline(always)]
    pub fn has_shared(&self) -> bool {
        self.shared != 0
    }

    pub fn shared(&self) -> impl Iterator<Item = Held> {
        self.locks
            .iter()
            .filter(|held| layout::is_shared(held.address))
            .copied()
            .take(self.shared as usize)
    }

    /// Not for changing what the key is made of.
    pub fn get_mut(&mut self, index: usize) -> &mut Held {
        &mut self.locks[index]
    }

    pub fn find(&self, address: usize) -> Option<&Held> {
        Some(&self.locks[self.index_of(address)?])
    }

    /// For a lock that the thread does not hold yet.
    #[inline(always)]
    pub fn add(&mut self, lock: Held) {
        self.key = self.key.wrapping_add(lock.key());
        self.shared += u32::from(layout::is_shared(lock.address));
        self.locks.push_back(lock);
    }

    /// Adds levels to a lock, if the thread holds it.
    pub fn deepen(&mut self, address: usize, levels: u32) -> bool {
        let held = self.index_of(address).map(|index| &mut self.locks[index]);
        held.map(|held| held.depth = held.depth.saturating_add(levels)).is_some()
    }

    /// Gives up to `levels` holds of a lock back. Returns the lock as it was, if it was held.
    #[inline(always)]
    pub fn remove(&mut self, address: usize, levels: u32) -> Option<Held> {
        let index = self.index_of(address)?;
        let held = self.locks[index];
        if held.depth > levels {
            self.locks[index].depth -= levels;
        } else {
            self.key = self.key.wrapping_sub(held.key());
            self.shared -= u32::from(layout::is_shared(address));
            self.unchanged = self.unchanged.map(|count| count.min(index as u32));
            if index + 1 == self.locks.len() {
                self.locks.pop_back();
            } else {
                self.locks.remove(index);
            }
        }
        Some(held)
    }

    #[inline(always)]
    pub fn take_unchanged(&mut self, is_run_wide: bool) -> usize {
        let unchanged = &mut self.unchanged[usize::from(is_run_wide)];
        core::mem::replace(unchanged, self.locks.len() as u32) as usize
    }

    #[inline(always)]
    fn index_of(&self, address: usize) -> Option<usize> {
        match self.locks.back()?.address {
            last if last == address => Some(self.locks.len() - 1),
            _ if self.locks[0].address == address => Some(0),
            _ => self.locks.iter().rposition(|held| held.address == address),
        }
    }

    /// The set as a site. Nothing once the budget for sites is spent.
    pub fn intern(&self) -> Option<SiteId> {
        let (mut key, mut known, mut others) = (self.key, self.locks.len(), SiteId::NONE);
        while known > 0 {
            if let Some(site) = sites::find(key) {
                others = site;
                break;
            }
            known -= 1;
            key = key.wrapping_sub(self.locks[known].key());
        }
        self.locks.range(known..).try_fold(others, |others, held| {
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
