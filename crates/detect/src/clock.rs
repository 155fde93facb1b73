//! Logical time.

use alloc::vec::Vec;

/// An index into every vector clock. Threads take turns in a slot: see [`crate::Slots`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

/// Time within one slot, below 2^31. Zero is before everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tick(pub u32);

/// What one thread does between two of its releases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch {
    pub slot: Slot,
    pub tick: Tick,
}

impl Epoch {
    /// Known to everyone.
    pub const BEGINNING: Self = Self { slot: Slot(0), tick: Tick(0) };
}

const LANES: usize = 4;

/// For each slot, the latest tick known to lie in the past.
#[derive(Clone, Debug, Default)]
pub struct VectorClock {
    // Signed groups of four, because that is what every x86-64 compares in one instruction.
    groups: Vec<[i32; LANES]>,
}

impl VectorClock {
    pub const fn new() -> Self {
        Self { groups: Vec::new() }
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Tick {
        Tick(self.groups.as_flattened().get(slot.0 as usize).map_or(0, |&tick| tick as u32))
    }

    #[inline]
    pub fn knows(&self, epoch: Epoch) -> bool {
        epoch.tick <= self.get(epoch.slot)
    }

    #[inline]
    pub fn set(&mut self, epoch: Epoch) {
        let index = epoch.slot.0 as usize;
        self.reach(index / LANES + 1);
        self.groups[index / LANES][index % LANES] = epoch.tick.0 as i32;
    }

    #[inline]
    pub fn join(&mut self, other: &Self) {
        self.reach(other.groups.len());
        for (mine, theirs) in self.groups.iter_mut().zip(&other.groups) {
            *mine = core::array::from_fn(|lane| mine[lane].max(theirs[lane]));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Keeps the allocation.
    pub fn clear(&mut self) {
        self.groups.clear();
    }

    #[inline]
    fn reach(&mut self, groups: usize) {
        if self.groups.len() < groups {
            self.grow(groups);
        }
    }

    #[cold]
    fn grow(&mut self, groups: usize) {
        self.groups.reserve_exact(groups - self.groups.len());
        self.groups.resize(groups, [0; LANES]);
    }
}
