//! The memory and string functions, as accesses to exactly the bytes that decide their result.

use super::intercept;
use crate::guest::caller::{Caller, entry_stub};
use crate::guest::memory::{read, write};
use crate::guest::thread::local;
use crate::shadow;
use core::ffi::c_int;

/// With the zero at its end.
pub fn size_of_string(string: usize) -> usize {
    // SAFETY: the program has passed it as a string.
    unsafe { strlen::real(string) + 1 }
}

/// As [`size_of_string`], for a function that stops after `limit` bytes.
pub fn size_within(string: usize, limit: usize) -> usize {
    // SAFETY: the program has passed it as such a string.
    limit.min(unsafe { strnlen::real(string, limit) } + 1)
}

pub fn read_string(caller: Caller, string: usize) {
    if string != 0 && local().is_watching() {
        read(caller, string, size_of_string(string));
    }
}

#[inline(always)]
fn copying(caller: Caller, to: usize, from: usize, size: usize) {
    if local().is_watching() {
        shadow::prefetch(to);
        read(caller, from, size);
        write(caller, to, size);
    }
}

/// Reads both up to the first pair of bytes at which `stops`.
#[inline(always)]
fn comparing(
    caller: Caller,
    first: usize,
    second: usize,
    limit: usize,
    stops: impl Fn(u8, u8) -> bool,
) {
    if local().is_watching() {
        // SAFETY: the function reads these bytes too.
        let byte =
            |string: usize, index| unsafe { (string as *const u8).add(index).read_volatile() };
        let last = (0..limit).find(|&index| stops(byte(first, index), byte(second, index)));
        let size = last.map_or(limit, |last| last + 1);
        read(caller, first, size);
        read(caller, second, size);
    }
}

fn strings_differ(first: u8, second: u8) -> bool {
    first != second || first == 0
}

fn letters_differ(first: u8, second: u8) -> bool {
    strings_differ(first.to_ascii_lowercase(), second.to_ascii_lowercase())
}

fn appending(caller: Caller, to: usize, from: usize, limit: usize) {
    let (kept, taken) = (size_of_string(to) - 1, size_within(from, limit));
    // SAFETY: the program has passed it as such a string.
    let added = unsafe { strnlen::real(from, limit) } + 1;
    read(caller, to, kept);
    read(caller, from, taken);
    write(caller, to + kept, added);
}

/// Reads a string up to the `length` bytes at `found`, or all of it if nothing was found.
fn searched(caller: Caller, string: usize, found: usize, length: usize) -> usize {
    if found == 0 {
        read_string(caller, string)
    } else {
        read(caller, string, found - string + length)
    }
    found
}

intercept! { |real, caller|
    fn memcpy | memmove | mempcpy (to: usize, from: usize, size: usize) -> usize {
        copying(caller, to, from, size);
        real()
    }

    fn __memcpy_chk | __memmove_chk | __mempcpy_chk (to: usize, from: usize, size: usize, room: usize) -> usize {
        copying(caller, to, from, size.min(room));
        real()
    }

    fn bcopy(from: usize, to: usize, size: usize) {
        copying(caller, to, from, size);
        real();
    }

    fn memccpy(to: usize, from: usize, last: c_int, limit: usize) -> usize {
        let end = real();
        copying(caller, to, from, if end == 0 { limit } else { end - to });
        end
    }

    fn memset(to: usize, byte: c_int, size: usize) -> usize {
        write(caller, to, size);
        real()
    }

    fn __memset_chk(to: usize, byte: c_int, size: usize, room: usize) -> usize {
        write(caller, to, size.min(room));
        real()
    }

    fn bzero | explicit_bzero (to: usize, size: usize) {
        write(caller, to, size);
        real();
    }

    fn memcmp | bcmp (first: usize, second: usize, size: usize) -> c_int {
        let order = real();
        if order == 0 {
            read(caller, first, size);
            read(caller, second, size);
        } else {
            comparing(caller, first, second, size, |first, second| first != second);
        }
        order
    }

    fn memchr(block: usize, byte: c_int, size: usize) -> usize {
        let found = real();
        read(caller, block, if found == 0 { size } else { found - block + 1 });
        found
    }

    fn memrchr(block: usize, byte: c_int, size: usize) -> usize {
        let found = real();
        let start = found.max(block);
        read(caller, start, block + size - start);
        found
    }

    fn memmem(block: usize, size: usize, wanted: usize, wanted_size: usize) -> usize {
        let found = real();
        read(caller, block, if found == 0 { size } else { found - block + wanted_size });
        read(caller, wanted, wanted_size);
        found
    }

    fn strlen(string: usize) -> usize {
        let length = real();
        read(caller, string, length + 1);
        length
    }

    fn strnlen(string: usize, limit: usize) -> usize {
        let length = real();
        read(caller, string, limit.min(length + 1));
        length
    }

    fn strcpy | stpcpy (to: usize, from: usize) -> usize {
        copying(caller, to, from, size_of_string(from));
        real()
    }

    fn __strcpy_chk | __stpcpy_chk (to: usize, from: usize, room: usize) -> usize {
        copying(caller, to, from, size_within(from, room));
        real()
    }

    fn strncpy | stpncpy (to: usize, from: usize, size: usize) -> usize {
        read(caller, from, size_within(from, size));
        write(caller, to, size);
        real()
    }

    fn strcat(to: usize, from: usize) -> usize {
        appending(caller, to, from, isize::MAX as usize);
        real()
    }

    fn strncat(to: usize, from: usize, limit: usize) -> usize {
        appending(caller, to, from, limit);
        real()
    }

    fn strdup(string: usize) -> usize {
        let copy = real();
        copying(caller, copy, string, if copy == 0 { 0 } else { size_of_string(copy) });
        copy
    }

    fn strndup(string: usize, limit: usize) -> usize {
        let copy = real();
        read(caller, string, size_within(string, limit));
        write(caller, copy, if copy == 0 { 0 } else { size_of_string(copy) });
        copy
    }

    fn strcmp(first: usize, second: usize) -> c_int {
        comparing(caller, first, second, usize::MAX, strings_differ);
        real()
    }

    fn strncmp(first: usize, second: usize, limit: usize) -> c_int {
        comparing(caller, first, second, limit, strings_differ);
        real()
    }

    fn strcasecmp(first: usize, second: usize) -> c_int {
        comparing(caller, first, second, usize::MAX, letters_differ);
        real()
    }

    fn strncasecmp(first: usize, second: usize, limit: usize) -> c_int {
        comparing(caller, first, second, limit, letters_differ);
        real()
    }

    fn strchr | strchrnul | index (string: usize, byte: c_int) -> usize {
        searched(caller, string, real(), 1)
    }

    fn strrchr | rindex (string: usize, byte: c_int) -> usize {
        read_string(caller, string);
        real()
    }

    fn strstr | strcasestr (string: usize, wanted: usize) -> usize {
        read_string(caller, wanted);
        searched(caller, string, real(), size_of_string(wanted) - 1)
    }

    fn strpbrk(string: usize, set: usize) -> usize {
        read_string(caller, set);
        searched(caller, string, real(), 1)
    }

    fn strspn | strcspn (string: usize, set: usize) -> usize {
        let length = real();
        read_string(caller, set);
        read(caller, string, length + 1);
        length
    }

    fn wmemcpy | wmemmove (to: usize, from: usize, count: usize) -> usize {
        copying(caller, to, from, count.wrapping_mul(size_of::<libc::wchar_t>()));
        real()
    }

    fn wmemset(to: usize, letter: c_int, count: usize) -> usize {
        write(caller, to, count.wrapping_mul(size_of::<libc::wchar_t>()));
        real()
    }
}

// Clang calls these for copies that it makes up.
entry_stub!(".globl", "__tsan_memcpy", memcpy::interceptor);
entry_stub!(".globl", "__tsan_memmove", memmove::interceptor);
entry_stub!(".globl", "__tsan_memset", memset::interceptor);

/// The compiler makes the runtime call these, and the build points such calls here.
macro_rules! for_the_runtime {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(const _: () = {
        #[unsafe(export_name = concat!("__unrace_own_", stringify!($name)))]
        unsafe extern "C" fn own($($argument: $type),*) -> $result {
            // SAFETY: the compiler's call.
            unsafe { $name::real($($argument),*) }
        }
    };)*};
}

for_the_runtime! {
    bcmp(first: usize, second: usize, size: usize) -> c_int;
    memcmp(first: usize, second: usize, size: usize) -> c_int;
    memcpy(to: usize, from: usize, size: usize) -> usize;
    memmove(to: usize, from: usize, size: usize) -> usize;
    memset(to: usize, byte: c_int, size: usize) -> usize;
    strlen(string: usize) -> usize;
}
