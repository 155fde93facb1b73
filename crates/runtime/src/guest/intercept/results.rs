//! Functions that fill the program's memory in, or a buffer of their own that all threads share.

use super::strings::{read_string, size_of_string};
use super::{intercept, on_success};
use crate::guest::caller::Caller;
use crate::guest::memory::{read, write};
use core::ffi::{c_int, c_uint};
use libc::{time_t, timespec, timeval, tm};

/// Nothing for a null pointer.
pub fn stored<T>(caller: Caller, value: *mut T) -> *mut T {
    if !value.is_null() {
        write(caller, value.addr(), size_of::<T>());
    }
    value
}

pub fn filling<T>(caller: Caller, value: *mut T, result: c_int) -> c_int {
    on_success(result, || _ = stored(caller, value))
}

fn stored_string(caller: Caller, string: usize) -> usize {
    if string != 0 {
        write(caller, string, size_of_string(string));
    }
    string
}

fn stored_bytes(caller: Caller, buffer: usize, size: isize) -> isize {
    write(caller, buffer, size.max(0) as usize);
    size
}

/// Reads the digits that `real` has used, which it says through the pointer that it is given.
fn parsing<R>(
    caller: Caller,
    string: usize,
    end: *mut usize,
    real: impl FnOnce(*mut usize) -> R,
) -> R {
    let mut own_end = string;
    let place = if end.is_null() { &raw mut own_end } else { stored(caller, end) };
    let number = real(place);
    // SAFETY: the program's variable or ours. An invalid base leaves it as it was.
    let used = unsafe { place.read() }.wrapping_sub(string);
    // SAFETY: the program has passed it as a string.
    read(caller, string, unsafe { super::strings::strnlen::real(string, used) });
    number
}

intercept! { |real, caller|
    fn clock_gettime(clock: c_int, time: *mut timespec) -> c_int {
        filling(caller, time, real())
    }

    fn gettimeofday(time: *mut timeval, zone: usize) -> c_int {
        filling(caller, time, real())
    }

    fn time(time: *mut time_t) -> time_t {
        stored(caller, time);
        real()
    }

    fn localtime | gmtime (time: usize) -> *mut tm {
        stored(caller, real())
    }

    fn localtime_r | gmtime_r (time: usize, parts: usize) -> *mut tm {
        stored(caller, real())
    }

    fn ctime | asctime (time: usize) -> usize {
        stored_string(caller, real())
    }

    fn ctime_r | asctime_r | getcwd | realpath (first: usize, second: usize) -> usize {
        stored_string(caller, real())
    }

    // Known errors have a constant text, and leave the buffer alone.
    fn strerror_r(error: c_int, buffer: usize, room: usize) -> usize {
        let text = real();
        stored_string(caller, if text == buffer && room > 0 { text } else { 0 });
        text
    }

    fn strftime(buffer: usize, room: usize, format: usize, parts: usize) -> usize {
        read_string(caller, format);
        let length = real();
        write(caller, buffer, if length == 0 { 0 } else { length + 1 });
        length
    }

    fn readlink(path: usize, buffer: usize, room: usize) -> isize {
        stored_bytes(caller, buffer, real())
    }

    fn getrandom(buffer: usize, room: usize, flags: c_uint) -> isize {
        stored_bytes(caller, buffer, real())
    }

    fn rand_r(seed: *mut c_uint) -> c_int {
        stored(caller, seed);
        real()
    }

    fn strtol | strtoll | strtoul | strtoull (string: usize, end: *mut usize, base: c_int) -> usize {
        // SAFETY: the program's call.
        parsing(caller, string, end, |end| unsafe { self::real(string, end, base) })
    }

    fn strtod(string: usize, end: *mut usize) -> f64 {
        // SAFETY: the program's call.
        parsing(caller, string, end, |end| unsafe { self::real(string, end) })
    }

    fn strtok_r(string: usize, separators: usize, rest: *mut usize) -> usize {
        stored(caller, rest);
        let token = real();
        read_string(caller, token);
        token
    }
}
