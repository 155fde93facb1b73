//! Atomic operations of 1 to 16 bytes. Compilers leave the operation itself to the runtime.

use crate::guest::caller::{ReturnAddress, entry_points, entry_stub};
use crate::guest::sync::atomics::{self, Location};
use core::ffi::c_int;
use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering};
use unrace_model::{AtomicEffect, MemoryOrder};

#[inline(always)]
fn order(number: c_int) -> MemoryOrder {
    // gcc keeps hints for lock elision in the higher bits.
    match number & 0xff {
        0 => MemoryOrder::Relaxed,
        1 | 2 => MemoryOrder::Acquire,
        3 => MemoryOrder::Release,
        4 => MemoryOrder::AcquireRelease,
        _ => MemoryOrder::Sequential,
    }
}

macro_rules! operations {
    ($($module:ident: $bits:literal, $value:ty, $cell:ty;)*) => {$(mod $module {
        use super::*;

        #[inline(always)]
        fn location(cell: &$cell, from: ReturnAddress) -> Location<{ $bits / 8 }> {
            Location { pc: from.get(), address: (&raw const *cell).addr() }
        }

        extern "C" fn load(cell: &$cell, number: c_int, from: ReturnAddress) -> $value {
            atomics::load(location(cell, from), order(number), move || cell.load(Acquire))
        }

        extern "C" fn store(cell: &$cell, value: $value, number: c_int, from: ReturnAddress) {
            let order = order(number);
            atomics::modify(location(cell, from), order, &|| {
                match order {
                    MemoryOrder::Sequential => cell.store(value, SeqCst),
                    _ => cell.store(value, Release),
                }
                ((), AtomicEffect::Store, order)
            });
        }

        #[inline(never)]
        fn compare_exchange(
            cell: &$cell,
            [expected, new]: [$value; 2],
            [success, failure]: [c_int; 2],
            from: ReturnAddress,
        ) -> $value {
            atomics::modify(location(cell, from), order(success), &|| {
                match cell.compare_exchange(expected, new, SeqCst, SeqCst) {
                    Ok(old) => (old, AtomicEffect::Update, order(success)),
                    Err(old) => (old, AtomicEffect::Load, order(failure)),
                }
            })
        }

        extern "C" fn compare_exchange_val(
            cell: &$cell,
            expected: $value,
            new: $value,
            success: c_int,
            failure: c_int,
            from: ReturnAddress,
        ) -> $value {
            compare_exchange(cell, [expected, new], [success, failure], from)
        }

        extern "C" fn compare_exchange_strong(
            cell: &$cell,
            expected: &mut $value,
            new: $value,
            success: c_int,
            failure: c_int,
            from: ReturnAddress,
        ) -> c_int {
            let wanted = *expected;
            let old = compare_exchange(cell, [wanted, new], [success, failure], from);
            if old != wanted {
                *expected = old;
            }
            c_int::from(old == wanted)
        }

        operations!(@update $bits, $value, $cell, exchange swap, fetch_add fetch_add,
            fetch_sub fetch_sub, fetch_and fetch_and, fetch_or fetch_or, fetch_xor fetch_xor,
            fetch_nand fetch_nand);
        operations!(@export $bits, load, store, compare_exchange_val, compare_exchange_strong);
        entry_stub!(".globl", concat!("__tsan_atomic", $bits, "_compare_exchange_weak"), compare_exchange_strong);
    })*};
    (@update $bits:literal, $value:ty, $cell:ty, $($name:ident $method:ident),*) => {$(
        extern "C" fn $name(cell: &$cell, value: $value, number: c_int, from: ReturnAddress) -> $value {
            let order = order(number);
            atomics::modify(location(cell, from), order, &|| {
                (cell.$method(value, SeqCst), AtomicEffect::Update, order)
            })
        }
        operations!(@export $bits, $name);
    )*};
    (@export $bits:literal, $($name:ident),*) => {$(
        entry_stub!(".globl", concat!("__tsan_atomic", $bits, "_", stringify!($name)), $name);
    )*};
}

operations! {
    one: 8, u8, AtomicU8;
    two: 16, u16, AtomicU16;
    four: 32, u32, AtomicU32;
    eight: 64, u64, AtomicU64;
    sixteen: 128, u128, AtomicU128;
}

entry_points! { |caller|
    fn __tsan_atomic_thread_fence(number: c_int) {
        if order(number) == MemoryOrder::Sequential {
            core::sync::atomic::fence(SeqCst);
        }
        atomics::fence(order(number));
    }

    // Orders a thread with its own signal handlers, which count as that thread anyway.
    fn __tsan_atomic_signal_fence(_order: c_int) {}
}

/// Stable Rust has none. Every operation is sequentially consistent.
#[repr(transparent)]
struct AtomicU128(core::cell::UnsafeCell<u128>);

macro_rules! updates {
    ($($name:ident: $operation:expr;)*) => {$(
        fn $name(&self, value: u128, _: Ordering) -> u128 {
            let operation: fn(u128, u128) -> u128 = $operation;
            let mut old = 0;
            loop {
                match self.compare_exchange(old, operation(old, value), SeqCst, SeqCst) {
                    Ok(old) => return old,
                    Err(found) => old = found,
                }
            }
        }
    )*};
}

impl AtomicU128 {
    fn compare_exchange(
        &self,
        expected: u128,
        new: u128,
        _: Ordering,
        _: Ordering,
    ) -> Result<u128, u128> {
        let (mut low, mut high) = (expected as u64, (expected >> 64) as u64);
        // SAFETY: the operation that the program asked for. The compiler reserves `rbx`.
        unsafe {
            core::arch::asm!(
                "xchg rsi, rbx",
                "lock cmpxchg16b [rdi]",
                "mov rbx, rsi",
                in("rdi") self.0.get(),
                inout("rsi") new as u64 => _,
                in("rcx") (new >> 64) as u64,
                inout("rax") low,
                inout("rdx") high,
                options(nostack),
            );
        }
        let old = u128::from(high) << 64 | u128::from(low);
        if old == expected { Ok(old) } else { Err(old) }
    }

    fn load(&self, _: Ordering) -> u128 {
        self.compare_exchange(0, 0, SeqCst, SeqCst).unwrap_or_else(|found| found)
    }

    fn store(&self, value: u128, order: Ordering) {
        self.swap(value, order);
    }

    updates! {
        swap: |_, value| value;
        fetch_add: u128::wrapping_add;
        fetch_sub: u128::wrapping_sub;
        fetch_and: |old, value| old & value;
        fetch_or: |old, value| old | value;
        fetch_xor: |old, value| old ^ value;
        fetch_nand: |old, value| !(old & value);
    }
}
