//! A lock for short work. Unlocking is a plain store, so it cannot wake a sleeper: waiters spin,
//! then yield, then nap.

use super::kernel;
use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};

pub struct Spin<T> {
    locked: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: the lock lends the value to one thread at a time.
unsafe impl<T: Send> Sync for Spin<T> {}

pub struct Guard<'a, T>(&'a Spin<T>);

impl<T> Spin<T> {
    pub const fn new(value: T) -> Self {
        Self { locked: AtomicBool::new(false), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        while self.locked.swap(true, Acquire) {
            wait_until(|| !self.locked.load(Relaxed));
        }
        Guard(self)
    }

    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        (!self.locked.swap(true, Acquire)).then(|| Guard(self))
    }

    /// # Safety
    /// The holder, if any, must be gone or have forgotten its guard, and have left a usable value.
    pub unsafe fn force_unlock(&self) {
        self.locked.store(false, Release);
    }

    /// If the lock is held, gives up the value, which may be half changed, for `fresh`.
    ///
    /// # Safety
    /// No other thread may exist, as after `fork`, and this one must not hold the lock.
    pub unsafe fn recover(&self, fresh: impl FnOnce() -> T) {
        if self.locked.load(Relaxed) {
            // SAFETY: the caller's promise. The old value is not dropped.
            unsafe {
                self.value.get().write(fresh());
                self.force_unlock();
            }
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the lock is held.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the lock is held.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.locked.store(false, Release);
    }
}

#[cold]
#[inline(never)]
pub fn wait_until(mut done: impl FnMut() -> bool) {
    for attempt in 0_u64.. {
        match attempt {
            _ if done() => return,
            0..64 => core::hint::spin_loop(),
            64..128 => kernel::yield_processor(),
            // Yielding never lets a holder of lower priority run.
            _ => kernel::wait(&AtomicU32::new(0), 0, 100_000),
        }
    }
}
