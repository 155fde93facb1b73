//! Finds the functions that interceptors stand in front of.

use core::ffi::{CStr, c_char, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

#[repr(C)]
pub struct Real {
    pub name: &'static str,
    pub version: Option<&'static CStr>,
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
        // SAFETY: the names end with a zero.
        let address = unsafe {
            match self.version {
                Some(version) => libc::dlvsym(libc::RTLD_NEXT, name, version.as_ptr()),
                None => libc::dlsym(libc::RTLD_NEXT, name),
            }
        };
        self.address.store(address, Relaxed);
        address
    }
}

/// Before glibc 2.36, `dlsym` gives the oldest version, which for these is another function.
pub const fn version_of(name: &str) -> Option<&'static CStr> {
    match name.as_bytes() {
        b"pthread_cond_init"
        | b"pthread_cond_destroy"
        | b"pthread_cond_signal"
        | b"pthread_cond_broadcast"
        | b"pthread_cond_wait"
        | b"pthread_cond_timedwait" => Some(c"GLIBC_2.3.2"),
        b"timer_create" | b"timer_settime" | b"lio_listio" | b"lio_listio64" | b"pthread_kill" => {
            Some(c"GLIBC_2.34")
        }
        b"posix_spawn" | b"posix_spawnp" => Some(c"GLIBC_2.15"),
        b"realpath" => Some(c"GLIBC_2.3"),
        _ => None,
    }
}

/// Defines `real`, which calls the next definition of a function.
macro_rules! real_function {
    ($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?) => {
        #[used]
        #[unsafe(link_section = "unrace_real")]
        pub static REAL: $crate::guest::intercept::real::Real = $crate::guest::intercept::real::Real {
            name: concat!(stringify!($name), "\0"),
            version: $crate::guest::intercept::real::version_of(stringify!($name)),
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
