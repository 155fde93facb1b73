//! Finds the functions that interceptors stand in front of.

use core::ffi::{CStr, c_char, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

#[repr(C)]
pub struct Real {
    pub name: &'static str,
    pub address: AtomicPtr<c_void>,
}

impl Real {
    #[inline(always)]
    pub fn get(&self) -> *mut c_void {
        let address = self.address.load(Relaxed);
        if address.is_null() { self.resolve() } else { address }
    }

    /// Must not copy or compare memory: those functions are found here too.
    #[cold]
    fn resolve(&self) -> *mut c_void {
        let name = self.name.as_ptr().cast::<c_char>();
        // Before glibc 2.36, `dlsym` gives the oldest version, which for these is another function.
        const CONDITIONS: &CStr = c"GLIBC_2.3.2";
        let is_condition = matches!(self.name.as_bytes(), [_, _, _, _, _, _, _, b'_', b'c', b'o', b'n', b'd', b'_', next, ..] if *next != b'c');
        // SAFETY: the names end with a zero.
        let address = unsafe {
            match is_condition {
                true => libc::dlvsym(libc::RTLD_NEXT, name, CONDITIONS.as_ptr()),
                false => libc::dlsym(libc::RTLD_NEXT, name),
            }
        };
        self.address.store(address, Relaxed);
        address
    }
}

/// Defines `real`, which calls the next definition of a function.
macro_rules! real_function {
    ($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?) => {
        #[used]
        #[unsafe(link_section = "unrace_real")]
        pub static REAL: $crate::guest::intercept::real::Real = $crate::guest::intercept::real::Real {
            name: concat!(stringify!($name), "\0"),
            address: core::sync::atomic::AtomicPtr::new(core::ptr::null_mut()),
        };

        /// # Safety
        /// As for the C function.
        #[inline(always)]
        pub unsafe fn real($($argument: $type),*) $(-> $result)? {
            type Function = unsafe extern "C" fn($($type),*) $(-> $result)?;
            // SAFETY: the interceptor declares the function's type.
            unsafe { core::mem::transmute::<*mut core::ffi::c_void, Function>(REAL.get())($($argument),*) }
        }
    };
}
pub(super) use real_function;

/// At start-up, because `dlsym` is not safe in signal handlers and clears the program's `dlerror`.
pub fn resolve_all() {
    unsafe extern "C" {
        static __start_unrace_real: u8;
        static __stop_unrace_real: u8;
    }
    let (start, stop) =
        ((&raw const __start_unrace_real).addr(), (&raw const __stop_unrace_real).addr());
    for address in (start..stop).step_by(size_of::<Real>()) {
        // SAFETY: the linker has put all of them, and nothing else, between these two symbols.
        unsafe { &*(address as *const Real) }.get();
    }
}
