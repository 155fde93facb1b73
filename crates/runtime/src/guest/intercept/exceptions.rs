//! Exceptions that threads share through `std::exception_ptr`, as futures do. libstdc++ counts their
//! references where we cannot see it, and the last owner runs the program's destructor.
//!
//! Both functions are written out, because their libraries may not be loaded yet.

use crate::guest::caller::entry_stub;
use crate::guest::sync;
use core::ffi::c_int;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

const PRIMARY: u64 = u64::from_be_bytes(*b"GNUCC++\0");
/// What `std::rethrow_exception` throws: it holds one reference to a primary exception.
const DEPENDENT: u64 = PRIMARY + 1;
const FOREIGN_EXCEPTION_CAUGHT: c_int = 1;

// Distances back from the thrown object, and from a dependent exception's header.
const TO_COUNT: usize = 128;
const TO_HEADER: usize = 32;
const TO_PRIMARY: usize = 80;

/// The start of `_Unwind_Exception`.
#[repr(C)]
struct Header {
    class: u64,
    /// For libstdc++'s exceptions, gives up one reference.
    cleanup: Option<unsafe extern "C" fn(c_int, *const Header)>,
}

unsafe fn clean_up(header: *const Header) {
    // SAFETY: the caller owns the exception.
    unsafe {
        if let Some(cleanup) = (*header).cleanup {
            cleanup(FOREIGN_EXCEPTION_CAUGHT, header);
        }
    }
}

unsafe fn references<'a>(object: usize) -> &'a AtomicI32 {
    // SAFETY: the caller holds one of them.
    unsafe { &*((object - TO_COUNT) as *const AtomicI32) }
}

unsafe fn give_up(object: usize) {
    // SAFETY: the caller holds a reference.
    let count = unsafe { references(object) };
    let address = count.as_ptr().addr();
    if count.load(Relaxed) > 1 {
        sync::release(address);
    }
    if count.fetch_update(AcqRel, Acquire, |count| (count > 1).then(|| count - 1)).is_err() {
        sync::acquire(address);
        // SAFETY: it was the last one.
        unsafe { clean_up((object - TO_HEADER) as *const Header) };
    }
}

unsafe extern "C" fn release_pointer(pointer: &mut usize) {
    if *pointer != 0 {
        // SAFETY: the pointer holds a reference.
        unsafe { give_up(core::mem::take(pointer)) };
    }
}

/// At the end of the last handler.
unsafe extern "C" fn delete_exception(header: *const Header) {
    // SAFETY: the exception is the caller's, and its class gives its layout.
    unsafe {
        match (*header).class {
            PRIMARY => give_up(header.addr() + TO_HEADER),
            DEPENDENT => {
                let object = header.byte_sub(TO_PRIMARY).cast::<usize>().read();
                // Keeps the library's own decrement from being the last.
                references(object).fetch_add(1, Relaxed);
                clean_up(header);
                give_up(object);
            }
            _ => clean_up(header),
        }
    }
}

entry_stub!(".weak", "_ZNSt15__exception_ptr13exception_ptr10_M_releaseEv", release_pointer);
entry_stub!(".weak", "_Unwind_DeleteException", delete_exception);
