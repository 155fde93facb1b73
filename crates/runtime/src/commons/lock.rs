//! A lock between processes that passes on when its holder dies.

use super::lives::{Life, Token};
use crate::base::spin::wait_until;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// A holder's life is looked at only after this many tries, because it writes there too.
const TRIES_BEFORE_DOUBT: u32 = 64;

/// Even while it is free. The holder chooses the next even value, so it can serve as a version.
#[repr(transparent)]
pub struct Lock(pub AtomicU64);

pub struct Guard<'a> {
    lock: &'a Lock,
    /// The last holder died at work.
    pub was_abandoned: bool,
}

impl Lock {
    pub fn lock(&self, life: &Life) -> Guard<'_> {
        Guard { lock: self, was_abandoned: self.acquire(life).is_none() }
    }

    /// Nothing while a thread that is alive holds it.
    pub fn try_lock(&self, life: &Life) -> Option<Guard<'_>> {
        let seen = self.0.load(Relaxed);
        let was_abandoned = seen % 2 == 1;
        let is_taken = !(was_abandoned && Token(seen).is_alive())
            && self.0.compare_exchange(seen, life.token().0, Acquire, Relaxed).is_ok();
        is_taken.then(|| Guard { lock: self, was_abandoned })
    }

    /// Returns the value that it had, unless its holder had died.
    #[inline(always)]
    pub fn acquire(&self, life: &Life) -> Option<u64> {
        let (seen, token) = (self.0.load(Relaxed) & !1, life.token());
        self.0
            .compare_exchange(seen, token.0, Acquire, Relaxed)
            .ok()
            .or_else(|| self.acquire_in_turn(token))
    }

    #[cold]
    #[inline(never)]
    fn acquire_in_turn(&self, token: Token) -> Option<u64> {
        let (mut seen, mut tries) = (0, 0_u32);
        wait_until(|| {
            (seen, tries) = (self.0.load(Relaxed), tries.saturating_add(1));
            let is_free = seen % 2 == 0 || (tries > TRIES_BEFORE_DOUBT && !Token(seen).is_alive());
            is_free && self.0.compare_exchange(seen, token.0, Acquire, Relaxed).is_ok()
        });
        (seen % 2 == 0).then_some(seen)
    }

    /// If `life` holds the lock, leaves it as a holder that was killed would.
    pub fn abandon(&self, life: &Life) {
        _ = self.0.compare_exchange(life.token().0, Token::DEAD.0, Release, Relaxed);
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.lock.0.store(0, Release);
    }
}
