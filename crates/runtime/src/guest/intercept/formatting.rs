//! The `printf` family, which reads its `%s` strings and may write a buffer, and `scanf` on streams.

use super::streams::{ANY_SIZE, Stream};
use super::strings::{read_string, size_within};
use super::{c_string, intercept};
use crate::guest::caller::{Caller, assembly_function};
use crate::guest::memory::{read, write};
use crate::guest::sync::descriptors;
use crate::guest::thread::local;
use core::ffi::c_int;

/// `va_list` on x86-64.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Arguments {
    integer_offset: u32,
    float_offset: u32,
    overflow: usize,
    registers: usize,
}

impl Arguments {
    const INTEGERS_END: u32 = 48;
    const FLOATS_END: u32 = 176;

    /// # Safety
    /// The next argument must be an integer or a pointer.
    unsafe fn integer(&mut self) -> usize {
        let place = if self.integer_offset < Self::INTEGERS_END {
            self.integer_offset += 8;
            self.registers + self.integer_offset as usize - 8
        } else {
            self.overflow += 8;
            self.overflow - 8
        };
        // SAFETY: the caller's promise.
        unsafe { (place as *const usize).read() }
    }

    fn skip_float(&mut self, is_long: bool) {
        match is_long {
            true => self.overflow = self.overflow.next_multiple_of(16) + 16,
            false if self.float_offset < Self::FLOATS_END => self.float_offset += 16,
            false => self.overflow += 8,
        }
    }
}

/// Gives up at a numbered argument or an unknown conversion, after which the list is a guess.
fn read_format(caller: Caller, format: usize, arguments: *const Arguments) -> Option<()> {
    local().is_watching().then(|| read_string(caller, format))?;
    // SAFETY: the library is about to read the same, and takes arguments as the format says.
    let (mut letters, mut arguments) = unsafe { (c_string(format).iter().copied(), *arguments) };
    loop {
        letters.find(|&letter| letter == b'%')?;
        let (mut precision, mut is_long, mut is_wide) = (None::<usize>, false, false);
        loop {
            match letters.next()? {
                b'.' => precision = Some(0),
                digit @ b'0'..=b'9' => {
                    precision = precision.map(|so_far| {
                        so_far.saturating_mul(10).saturating_add(usize::from(digit - b'0'))
                    });
                }
                b'*' if letters.clone().next()?.is_ascii_digit() => return None,
                b'*' => {
                    // SAFETY: as above.
                    let number = unsafe { arguments.integer() } as c_int;
                    precision = precision.and(usize::try_from(number).ok());
                }
                b'L' | b'q' => is_long = true,
                b'l' => (is_long, is_wide) = (is_wide, true),
                b'-' | b'+' | b' ' | b'#' | b'\'' | b'I' | b'h' | b'j' | b'z' | b't' => {}
                b'%' | b'm' => break,
                b'a' | b'A' | b'e' | b'E' | b'f' | b'F' | b'g' | b'G' => {
                    break arguments.skip_float(is_long);
                }
                letter @ (b'c' | b'd' | b'i' | b'n' | b'o' | b'p' | b's' | b'u' | b'x' | b'X') => {
                    // SAFETY: as above.
                    let value = unsafe { arguments.integer() };
                    if letter == b's' && !is_wide && value != 0 {
                        read(
                            caller,
                            value,
                            size_within(value, precision.unwrap_or(isize::MAX as usize)),
                        );
                    }
                    break;
                }
                _ => return None,
            }
        }
    }
}

fn printed(caller: Caller, buffer: usize, room: usize, length: c_int) -> c_int {
    write(caller, buffer, usize::try_from(length).map_or(0, |length| room.min(length + 1)));
    length
}

intercept! { |real, caller|
    fn vprintf(format: usize, arguments: *mut Arguments) -> c_int {
        read_format(caller, format, arguments);
        Stream::output().putting(ANY_SIZE);
        real()
    }

    fn vfprintf(stream: Stream, format: usize, arguments: *mut Arguments) -> c_int {
        read_format(caller, format, arguments);
        stream.putting(ANY_SIZE);
        real()
    }

    fn __vfprintf_chk(stream: Stream, level: c_int, format: usize, arguments: *mut Arguments) -> c_int {
        read_format(caller, format, arguments);
        stream.putting(ANY_SIZE);
        real()
    }

    fn vdprintf(file: c_int, format: usize, arguments: *mut Arguments) -> c_int {
        read_format(caller, format, arguments);
        descriptors::sending(file);
        real()
    }

    fn vasprintf(result: usize, format: usize, arguments: *mut Arguments) -> c_int {
        read_format(caller, format, arguments);
        real()
    }

    fn vsprintf(buffer: usize, format: usize, arguments: *mut Arguments) -> c_int {
        read_format(caller, format, arguments);
        printed(caller, buffer, usize::MAX, real())
    }

    fn vsnprintf(buffer: usize, room: usize, format: usize, arguments: *mut Arguments) -> c_int {
        read_format(caller, format, arguments);
        printed(caller, buffer, room, real())
    }

    fn __isoc99_vfscanf(stream: Stream, format: usize, arguments: *mut Arguments) -> c_int {
        stream.getting(ANY_SIZE, real)
    }
}

/// Defines a variadic function that gathers what follows its `$fixed` arguments into
/// [`Arguments`], and passes them in `$register` to the interceptor of its `v` twin.
macro_rules! variadic {
    ($($name:literal, $fixed:literal, $register:literal => $twin:ident;)*) => {$(
        assembly_function!(
            ".weak",
            concat!("__unrace_export_", $name),
            [
                "sub rsp, 216",
                ".cfi_adjust_cfa_offset 216",
                "mov [rsp + 32], rdi; mov [rsp + 40], rsi; mov [rsp + 48], rdx",
                "mov [rsp + 56], rcx; mov [rsp + 64], r8; mov [rsp + 72], r9",
                ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
                "movups [rsp + 80 + 16 * \\n], xmm\\n",
                ".endr",
                concat!("mov dword ptr [rsp], 8 * ", $fixed),
                "mov dword ptr [rsp + 4], 48",
                "lea rax, [rsp + 224]; mov [rsp + 8], rax",
                "lea rax, [rsp + 32]; mov [rsp + 16], rax",
                concat!("mov ", $register, ", rsp"),
                "movq xmm0, qword ptr [rsp + 216]",
                "call {}",
                "add rsp, 216",
                ".cfi_adjust_cfa_offset -216",
                "ret",
            ],
            sym $twin::interceptor
        );
    )*};
}

variadic! {
    "printf", 1, "rsi" => vprintf;
    "fprintf", 2, "rdx" => vfprintf;
    "__fprintf_chk", 3, "rcx" => __vfprintf_chk;
    "dprintf", 2, "rdx" => vdprintf;
    "__isoc99_fscanf", 2, "rdx" => __isoc99_vfscanf;
    "asprintf", 2, "rdx" => vasprintf;
    "sprintf", 2, "rdx" => vsprintf;
    "snprintf", 3, "rcx" => vsnprintf;
}
