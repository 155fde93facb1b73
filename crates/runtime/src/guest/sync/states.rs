//! What is kept for each kind of synchronisation object.

use super::families::Reach;
use crate::base::spin::Spin;
use crate::guest::deadlocks::lock_order::Identity;
use alloc::sync::Arc;
use unrace_detect::sync::{Atomic, Barrier, Lock, Semaphore};
use unrace_detect::{Epoch, Ownership, ThreadClock};
use unrace_model::{AtomicEffect, LockMode, MemoryOrder};

#[derive(Default)]
pub struct LockState {
    pub lock: Lock,
    /// The epoch in which it was set up.
    pub set_up: Epoch,
    /// Decided when it is first taken: see [`crate::guest::thread::Held::is_named`].
    pub is_named: Option<bool>,
    pub ownership: Ownership,
    pub reach: Reach,
    pub identity: Identity,
}

impl LockState {
    /// Another lock has taken this one's place. Returns who had held the old one.
    #[cold]
    pub fn begin_anew(&mut self) -> Ownership {
        drop(core::mem::take(&mut self.identity));
        core::mem::take(&mut self.ownership)
    }
}

/// Shared with those who wait, because the first to leave may destroy the barrier.
pub type BarrierState = Option<Arc<Spin<Barrier>>>;

#[repr(u8)]
pub enum State {
    Unused = 0,
    Lock(LockState),
    Atomic(Atomic),
    Semaphore(Semaphore),
    Barrier(BarrierState),
}

impl State {
    /// Replaces a state that may be half changed by one of the kind `tag` that comes after `clock`.
    ///
    /// # Safety
    /// The object's lock must be held. Nothing that the old state points to is looked at.
    pub unsafe fn salvage(state: *mut Self, tag: usize, clock: &mut ThreadClock) {
        // SAFETY: the caller's promise. The fields that are kept own nothing.
        let state = unsafe {
            match &mut *state {
                Self::Lock(old) => (&raw mut old.lock).write(Lock::default()),
                _ => state.write(Self::Unused),
            }
            &mut *state
        };
        match tag {
            LockState::TAG => LockState::within(state).lock.release(clock, LockMode::Exclusive),
            Atomic::TAG => {
                Atomic::within(state).write(clock, AtomicEffect::Update, MemoryOrder::Release)
            }
            Semaphore::TAG => {
                Semaphore::within(state).post(clock);
                Semaphore::within(state).wait(clock);
            }
            _ => {
                let mut barrier = Barrier::new(0);
                barrier.arrive(clock);
                *BarrierState::within(state) = Some(Arc::new(Spin::new(barrier)));
            }
        }
    }
}

pub trait Kind: Default {
    /// Objects of different kinds may share an address, as a home-made lock and its atomic do.
    const TAG: usize;
    fn within(state: &mut State) -> &mut Self;
    fn summary(&self) -> Epoch {
        Epoch::NEVER
    }
}

#[cold]
#[inline(never)]
fn renew(state: &mut State, fresh: fn() -> State) {
    *state = fresh();
}

macro_rules! kind {
    ($type:ty, $variant:ident, $tag:literal $(, $summary:item)?) => {
        impl Kind for $type {
            const TAG: usize = $tag;
            #[inline(always)]
            fn within(state: &mut State) -> &mut Self {
                if !matches!(state, State::$variant(_)) {
                    renew(state, || State::$variant(Self::default()));
                }
                let State::$variant(value) = state else { unreachable!() };
                value
            }
            $($summary)?
        }
    };
}
kind!(LockState, Lock, 0);
kind!(Semaphore, Semaphore, 1);
kind!(BarrierState, Barrier, 2);
kind!(
    Atomic,
    Atomic,
    3,
    fn summary(&self) -> Epoch {
        Atomic::summary(self)
    }
);
