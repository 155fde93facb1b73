//! Plain reads and writes, and the start of instrumented modules.

use crate::guest::caller::{Caller, assembly_function, entry_points};
use crate::guest::thread::calls;
use crate::guest::{functions, memory, modules, plugins, report};
use crate::shadow::{Read, Write};
use crate::sites::Deed;

macro_rules! sized {
    ($($size:literal: $read:ident, $write:ident, $update:ident;)*) => {$(
        sized!(@one $size, $read, "read", Read);
        sized!(@one $size, $write, "write", Write);
        extern "C" fn $update(address: usize, pc: usize) {
            memory::update::<$size>(address, pc);
        }
        sized!(@stub $update, concat!("__tsan_read_write", $size));
        sized!(@stub $update, concat!("__tsan_unaligned_read_write", $size));
    )*};
    (@one $size:literal, $function:ident, $verb:literal, $kind:ty) => {
        extern "C" fn $function(address: usize, pc: usize) {
            memory::access::<$kind, $size>(address, pc);
        }
        sized!(@stub $function, concat!("__tsan_", $verb, $size));
        sized!(@stub $function, concat!("__tsan_unaligned_", $verb, $size));
        sized!(@stub $function, concat!("__tsan_volatile_", $verb, $size));
        sized!(@stub $function, concat!("__tsan_unaligned_volatile_", $verb, $size));
        assembly_function!(".globl", concat!("__tsan_", $verb, $size, "_pc"), ["jmp {}"], sym $function);
    };
    (@stub $function:ident, $symbol:expr) => {
        assembly_function!(".globl", $symbol, ["mov rsi, qword ptr [rsp]", "jmp {}"], sym $function);
    };
}

sized! {
    1: read1, write1, update1;
    2: read2, write2, update2;
    4: read4, write4, update4;
    8: read8, write8, update8;
    16: read16, write16, update16;
}

macro_rules! unaligned {
    ($($type:ty: $load:ident, $store:ident;)*) => {$(entry_points! { |caller|
        fn $load(address: *const $type) -> $type {
            memory::access::<Read, { size_of::<$type>() }>(address.addr(), caller.pc);
            // SAFETY: the read that the program asked for.
            unsafe { address.read_unaligned() }
        }

        fn $store(address: *mut $type, value: $type) {
            memory::access::<Write, { size_of::<$type>() }>(address.addr(), caller.pc);
            // SAFETY: the write that the program asked for.
            unsafe { address.write_unaligned(value) }
        }
    })*};
}

unaligned! {
    u16: __sanitizer_unaligned_load16, __sanitizer_unaligned_store16;
    u32: __sanitizer_unaligned_load32, __sanitizer_unaligned_store32;
    u64: __sanitizer_unaligned_load64, __sanitizer_unaligned_store64;
}

entry_points! { |caller|
    fn __tsan_init() {
        modules::catch_up();
        report::announce_start();
        plugins::load();
        functions::catch_up();
    }

    fn __tsan_read_range(start: usize, size: usize) {
        memory::read(caller, start, size);
    }

    fn __tsan_write_range(start: usize, size: usize) {
        memory::write(caller, start, size);
    }

    // Rounds of a loop that accesses `size` bytes at a time.
    fn __unrace_read_sweep(start: usize, length: usize, size: usize) {
        memory::sweep::<Read>(start, length, size, caller.pc);
    }

    fn __unrace_write_sweep(start: usize, length: usize, size: usize) {
        memory::sweep::<Write>(start, length, size, caller.pc);
    }

    fn __unrace_read_write_sweep(start: usize, length: usize, size: usize) {
        memory::sweep_of_updates(start, length, size, caller.pc);
    }

    fn __tsan_read_range_pc(start: usize, size: usize, pc: usize) {
        memory::read(Caller { pc, deed: &Deed::Range }, start, size);
    }

    fn __tsan_write_range_pc(start: usize, size: usize, pc: usize) {
        memory::write(Caller { pc, deed: &Deed::Range }, start, size);
    }

    fn __tsan_vptr_read(address: usize) {
        memory::access::<Read, 8>(address, caller.pc);
    }

    // A destructor first stores the pointer that is already there, which no reader can notice.
    fn __tsan_vptr_update(address: *const usize, table: usize) {
        // SAFETY: the program is about to write there.
        if unsafe { address.read_volatile() } != table {
            memory::access::<Write, 8>(address.addr(), caller.pc);
        }
    }
}

// `unrace cc` calls this where an exception is caught, because C functions that it passed through
// have not left the shadow call stack.
assembly_function!(".globl", "__unrace_caught", ["mov rsi, rsp", "jmp {}"], sym caught);

/// Returns its argument, which the caller still needs.
extern "C" fn caught(exception: usize, call_slot: usize) -> usize {
    calls::unwind_while(|frame| frame < call_slot);
    exception
}
