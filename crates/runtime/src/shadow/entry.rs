//! What one epoch did to one word, in 64 bits.
//!
//! | bits | meaning |
//! |---|---|
//! | 0..8 | bytes written |
//! | 8..16 | bytes read or written |
//! | 16 | the word has a further entry |
//! | 17 | the accesses were atomic |
//! | 18 | never set |
//! | 19 | all further entries happen before this one |
//! | 20..47 | tick |
//! | 47..64 | slot |

use unrace_detect::{Epoch, Slot, Tick};
use unrace_model::AccessKind;

const BYTES: u64 = 0xffff;
const MORE: u64 = 1 << 16;
const ATOMIC: u64 = 1 << 17;
/// Set in keys only, so that a mask with this bit matches no entry.
const NEVER: u64 = 1 << 18;
/// Under this mask, no access is a repeat.
pub const NO_REPEAT: u64 = NEVER;
/// Only on a word's first entry, if that is plain. It can then grow, or be replaced, with no look at
/// the others. Whoever next reads those removes what the first has come to stand in for.
const FOLLOWS_ALL: u64 = 1 << 19;
pub(super) const TICK_SHIFT: u32 = 20;
const SLOT_SHIFT: u32 = 47;
const EPOCH: u64 = u64::MAX << TICK_SHIFT;

pub const TICK_LIMIT: u32 = 1 << (SLOT_SHIFT - TICK_SHIFT);
pub const SLOT_LIMIT: usize = 1 << (64 - SLOT_SHIFT);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Entry(pub u64);

/// The bits in which an entry must equal a thread's key for a plain access to be a repeat.
pub const fn repeat_mask(offset: usize, size: usize, writes: bool) -> u64 {
    if offset + size > 8 {
        return NO_REPEAT;
    }
    EPOCH | ATOMIC | byte_bits((((1_u32 << size) - 1) << offset) as u8, writes)
}

const fn byte_bits(bytes: u8, writes: bool) -> u64 {
    bytes as u64 * if writes { 0x101 } else { 0x100 }
}

impl Entry {
    pub const EMPTY: Self = Self(0);

    /// The entry of a word wholly written in `epoch`, as [`repeat_mask`] expects it.
    pub const fn key(epoch: Epoch) -> Self {
        let time = (epoch.slot.0 as u64) << SLOT_SHIFT | (epoch.tick.0 as u64) << TICK_SHIFT;
        Self(time | NEVER | BYTES)
    }

    /// An access in the epoch of this key.
    #[inline(always)]
    pub(super) fn access(self, kind: AccessKind, bytes: u8) -> Self {
        let atomic = if kind.is_atomic() { ATOMIC } else { 0 };
        Self(self.0 & EPOCH | atomic | byte_bits(bytes, kind.writes()))
    }

    #[inline(always)]
    pub(super) fn epoch(self) -> Epoch {
        let tick = (self.0 >> TICK_SHIFT) as u32 % TICK_LIMIT;
        Epoch { slot: Slot((self.0 >> SLOT_SHIFT) as u32), tick: Tick(tick) }
    }

    /// Slot and tick as one number, which counts up within a slot.
    #[inline(always)]
    pub(super) fn time(self) -> u64 {
        self.0 >> TICK_SHIFT
    }

    #[inline(always)]
    pub(super) fn touched(self) -> u8 {
        (self.0 >> 8) as u8
    }

    #[inline(always)]
    pub(super) fn written(self) -> u8 {
        self.0 as u8
    }

    #[inline(always)]
    pub(super) fn is_empty(self) -> bool {
        self.touched() == 0
    }

    #[inline(always)]
    pub(super) fn has_more(self) -> bool {
        self.0 & MORE != 0
    }

    #[inline(always)]
    pub(super) fn with_more(self, more: bool) -> Self {
        Self(self.0 & !MORE | if more { MORE } else { 0 })
    }

    #[inline(always)]
    pub(super) fn follows_all(self) -> bool {
        self.0 & FOLLOWS_ALL != 0
    }

    #[inline(always)]
    pub(super) fn following_all(self) -> Self {
        Self(self.0 | FOLLOWS_ALL)
    }

    /// Without what it says about further entries.
    #[inline(always)]
    pub(super) fn alone(self) -> Self {
        Self(self.0 & !(MORE | FOLLOWS_ALL))
    }

    /// What is left of this further entry, given the word's first one.
    #[inline(always)]
    pub(super) fn behind(self, first: Self) -> Self {
        if !first.follows_all() {
            return self;
        }
        self.outlasting(AccessKind::Write, first.written())
            .outlasting(AccessKind::Read, first.touched())
    }

    #[inline(always)]
    fn is_atomic(self) -> bool {
        self.0 & ATOMIC != 0
    }

    pub(super) fn kind_of_byte(self, offset: u32) -> AccessKind {
        match (self.is_atomic(), self.written() >> offset & 1 != 0) {
            (false, false) => AccessKind::Read,
            (false, true) => AccessKind::Write,
            (true, false) => AccessKind::AtomicRead,
            (true, true) => AccessKind::AtomicWrite,
        }
    }

    /// Whether both did the same to the same bytes, in whatever epochs.
    pub(super) fn acts_like(self, other: Self) -> bool {
        (self.0 ^ other.0) & (ATOMIC | BYTES) == 0
    }

    /// Whether one entry can say what both do.
    #[inline(always)]
    pub(super) fn can_merge(self, other: Self) -> bool {
        (self.0 ^ other.0) & (EPOCH | ATOMIC) == 0
    }

    /// Whether whatever comes after this first entry comes after the whole list.
    #[inline(always)]
    pub(super) fn speaks_for_all(self) -> bool {
        self.0 & (MORE | FOLLOWS_ALL) != MORE
    }

    /// This access in the place of `first`, which it comes after and stands in for.
    #[inline(always)]
    pub(super) fn replacing(self, first: Self) -> Self {
        let ends_the_past = self.0 & (ATOMIC | BYTES) == BYTES;
        if ends_the_past { self } else { Self(self.0 | first.0 & (MORE | FOLLOWS_ALL)) }
    }

    #[inline(always)]
    pub(super) fn merged(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether `new` adds nothing to this entry.
    #[inline(always)]
    pub(super) fn covers(self, new: Self) -> bool {
        let must_agree = EPOCH | (new.0 ^ ATOMIC) & (ATOMIC | BYTES);
        (self.0 ^ new.0) & must_agree == 0
    }

    /// The bytes on which this entry races with a new access, unless they are ordered.
    #[inline(always)]
    pub(super) fn conflicts(self, kind: AccessKind, bytes: u8) -> u8 {
        match kind {
            _ if kind.is_atomic() && self.is_atomic() => 0,
            _ if kind.writes() => self.touched() & bytes,
            _ => self.written() & bytes,
        }
    }

    /// What a later access does not stand in for.
    #[inline(always)]
    pub(super) fn outlasting(self, kind: AccessKind, bytes: u8) -> Self {
        match kind {
            _ if kind.is_atomic() && !self.is_atomic() => self,
            _ if kind.writes() => Self(self.0 & !byte_bits(bytes, true)),
            _ => Self(self.0 & !byte_bits(bytes & !self.written(), false)),
        }
    }
}
