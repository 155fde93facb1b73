//! One lock taken inside another. All but the two locks is shared between like orders, so a
//! program with millions of pairs pays 16 bytes for each.

use crate::{Epoch, Slot, Tick, VectorClock};
use alloc::sync::Arc;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use unrace_model::{LockMode, StackId, ThreadId};

/// A lock for as long as it lives, whatever else had its address. Ids should be small.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hold {
    pub lock: LockId,
    pub mode: LockMode,
    pub stack: StackId,
}

pub struct Order {
    /// The last lock that the thread had taken, of those that it held.
    pub(super) outer: LockId,
    pub(super) inner: LockId,
    pub(super) context: Arc<Context>,
}

/// An order that has not been kept yet.
#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    pub(super) outer: LockId,
    pub(super) inner: LockId,
    pub(super) context: &'a Arc<Context>,
    /// It is known to have been seen before, in the same context.
    pub is_repeat: bool,
}

impl Sighting<'_> {
    /// Whether it may lead down in memory, and whether up.
    #[inline(always)]
    pub fn directions(&self) -> [bool; 2] {
        self.context.manner.directions()
    }

    /// The outer and the inner lock.
    #[inline(always)]
    pub fn holds(&self) -> [Hold; 2] {
        let Manner { outer, inner, .. } = self.context.manner;
        [(self.outer, outer), (self.inner, inner)].map(|(lock, (mode, stack))| Hold {
            lock,
            mode,
            stack,
        })
    }

    pub fn thread(&self) -> ThreadId {
        self.context.thread
    }
}

impl Order {
    pub(super) fn sighting(&self) -> Sighting<'_> {
        Sighting { outer: self.outer, inner: self.inner, context: &self.context, is_repeat: false }
    }

    /// From the last taken to the first.
    pub(super) fn holds(&self) -> impl Iterator<Item = Hold> {
        let (mode, stack) = self.context.manner.outer;
        core::iter::once(Hold { lock: self.outer, mode, stack }).chain(self.context.further_holds())
    }

    /// Orders that agree in this differ only in when they were.
    pub(super) fn likeness(&self) -> (LockId, LockId, u64) {
        (self.outer, self.inner, self.context.key)
    }
}

/// How and where the two locks of an order were taken.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub slot: Slot,
    pub outer: (LockMode, StackId),
    pub inner: (LockMode, StackId),
    pub may_wait: bool,
    /// The inner lock has the higher address.
    pub ascends: bool,
    /// The thread also held a lock that has since been forgotten, and may have been a gate.
    pub had_more: bool,
}

impl Manner {
    #[inline(always)]
    pub fn key(&self, further: Option<&Arc<Link>>) -> u64 {
        let rest = pair(self.slot.0, self.flags());
        mix(mix(further.map_or(0, |link| link.key), rest), pair(self.outer.1.0, self.inner.1.0))
    }

    #[inline(always)]
    pub fn flags(&self) -> u32 {
        let Self { outer, inner, may_wait, ascends, had_more, .. } = *self;
        let flags =
            [outer.0 == LockMode::Shared, inner.0 == LockMode::Shared, may_wait, ascends, had_more];
        flags.iter().rfold(0, |bits, &flag| bits << 1 | u32::from(flag))
    }

    pub fn from_flags(flags: u32, slot: Slot, outer: StackId, inner: StackId) -> Self {
        let [reads_outer, reads_inner, may_wait, ascends, had_more] =
            core::array::from_fn(|bit| flags >> bit & 1 != 0);
        let mode = |is_read| if is_read { LockMode::Shared } else { LockMode::Exclusive };
        let (outer, inner) = ((mode(reads_outer), outer), (mode(reads_inner), inner));
        Self { slot, outer, inner, may_wait, ascends, had_more }
    }

    /// Down, and up. The forgotten lock may be the one that it ascended from.
    #[inline(always)]
    pub fn directions(&self) -> [bool; 2] {
        [!self.ascends || self.had_more, self.ascends || self.had_more]
    }
}

pub(super) struct Context {
    pub key: u64,
    pub manner: Manner,
    /// The locks held besides the outer one.
    pub further: Option<Arc<Link>>,
    pub thread: ThreadId,
    /// What the thread was firmly after, all the while.
    pub firm: VectorClock,
    /// The tick of the last order in this context. Repeats are not recorded, but move it on.
    pub last: AtomicU32,
}

impl Context {
    pub fn last(&self) -> Tick {
        Tick(self.last.load(Relaxed))
    }

    pub fn is_before(&self, other: &Self) -> bool {
        other.firm.knows(Epoch { slot: self.manner.slot, tick: self.last() })
    }

    pub fn further_holds(&self) -> impl Iterator<Item = Hold> {
        core::iter::successors(self.further.as_deref(), |link| link.outer.as_deref())
            .map(|link| link.hold)
    }
}

/// A list of locks held, whose tail longer lists share.
pub(super) struct Link {
    pub hold: Hold,
    pub outer: Option<Arc<Link>>,
    /// Of the whole list.
    pub highest: LockId,
    key: u64,
}

impl Link {
    pub fn new(hold: Hold, outer: Option<Arc<Self>>) -> Arc<Self> {
        let tail = mix(outer.as_ref().map_or(0, |link| link.key), hold.mode as u64);
        let highest = outer.as_ref().map_or(hold.lock, |link| link.highest.max(hold.lock));
        Arc::new(Self { hold, outer, highest, key: mix(tail, pair(hold.lock.0, hold.stack.0)) })
    }
}

impl Drop for Link {
    /// A list may be far longer than the stack is deep.
    fn drop(&mut self) {
        while let Some(mut outer) = self.outer.take().and_then(Arc::into_inner) {
            self.outer = outer.outer.take();
        }
    }
}

#[inline(always)]
pub(super) fn pair(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

#[inline(always)]
pub(super) fn mix(hash: u64, value: u64) -> u64 {
    let product = u128::from(hash ^ value ^ 0x2545_f491_4f6c_dd1d) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}
