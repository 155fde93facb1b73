//! The C library's functions, defined again in the executable so that every call comes here first.
//!
//! Only functions of glibc 2.34 are defined, so that a configure probe never finds one that the
//! library lacks; `pidfd_send_signal` is the exception. All are weak: a program's own `malloc` or `strdup` wins.

mod callbacks;
mod cancellation;
mod children;
mod conditions;
mod exceptions;
mod file_locks;
mod files;
mod formatting;
mod heap;
mod io;
mod jumps;
mod library_threads;
mod mappings;
mod mutexes;
mod once;
mod orphans;
mod process;
mod programs;
mod real;
mod results;
mod semaphores;
mod signals;
mod sockets;
mod streams;
mod strings;
mod system_calls;
mod system_v;
mod threads;

pub use callbacks::dlopen;
pub use jumps::jumping_to;
pub use process::install_exit_handler;
pub use real::resolve_all;
pub use signals::{deliver_deferred_signals, with_signals_blocked};

/// Defines interceptors. In each body, `$real()` calls the library's function with the same
/// arguments, and `$caller` says who called. `name::real` calls it with other arguments.
///
/// The build gives `__unrace_export_NAME` the name `NAME`, after checking that the runtime does
/// not call `NAME` itself. A program's own `NAME` can go on to `__interceptor_NAME`, as it does
/// under ThreadSanitizer.
macro_rules! intercept {
    (|$real:ident, $caller:ident| $(fn $($name:ident)|+ ($($parameters:tt)*) $(-> $result:ty)? $body:block)*) => {$(
        $crate::guest::intercept::intercept!(@each $real, $caller, [$($name)+], ($($parameters)*), ($($result)?), $body);
    )*};
    (@each $real:ident, $caller:ident, [$($name:ident)+], $parameters:tt, $result:tt, $body:block) => {$(
        $crate::guest::intercept::intercept!(@one $real, $caller, $name, $parameters, $result, $body);
    )+};
    (@one $real:ident, $caller:ident, $name:ident, ($($argument:ident: $type:ty),*), ($($result:ty)?), $body:block) => {
        #[allow(non_snake_case)]
        pub mod $name {
            #[allow(unused_imports)]
            use super::*;

            $crate::guest::intercept::real::real_function!($name($($argument: $type),*) $(-> $result)?);

            pub extern "C" fn interceptor(
                $($argument: $type,)*
                return_address: $crate::guest::caller::ReturnAddress,
            ) $(-> $result)? {
                static DEED: $crate::sites::Deed = $crate::sites::Deed::Call(stringify!($name));
                #[allow(unused_variables)]
                let $caller = $crate::guest::caller::Caller { pc: return_address.get(), deed: &DEED };
                // SAFETY: the call that the program asked for.
                #[allow(unused_variables)]
                let $real = || unsafe { real($($argument),*) };
                $body
            }

            $crate::guest::caller::entry_stub!(".weak", concat!("__unrace_export_", stringify!($name)), interceptor);
            $crate::guest::caller::entry_stub!(".weak", concat!("__interceptor_", stringify!($name)), interceptor);
        }
    };
}
use intercept;

/// # Safety
/// `address` must be null or a C string that outlives the result.
pub unsafe fn c_string<'a>(address: usize) -> &'a [u8] {
    if address == 0 {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { core::ffi::CStr::from_ptr(address as *const _) }.to_bytes()
}

/// Runs `then` if a call has returned zero.
#[inline(always)]
fn on_success(result: core::ffi::c_int, then: impl FnOnce()) -> core::ffi::c_int {
    if result == 0 {
        then();
    }
    result
}

pub fn errno() -> &'static mut core::ffi::c_int {
    // SAFETY: the calling thread's own variable.
    unsafe { &mut *libc::__errno_location() }
}
