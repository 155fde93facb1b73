//! Streams: their callers' buffers are accesses, and data that passes through the descriptor under
//! them orders threads as `write` and `read` do. The lock of a stream orders nothing, or a `printf`
//! added to look for a race would hide it.

use super::intercept;
use super::programs::awaiting_shell;
use super::strings::{read_string, size_of_string};
use crate::guest::caller::Caller;
use crate::guest::memory::{read, write};
use crate::guest::sync::{self, Topic, descriptors};
use core::ffi::c_int;

/// The start of glibc's `FILE`, which its headers' inline functions make part of the ABI.
#[repr(C)]
struct File {
    flags: c_int,
    read_position: usize,
    read_end: usize,
    read_start: usize,
    write_start: usize,
    write_position: usize,
    /// Never past the position, unless the stream is fully buffered.
    write_end: usize,
    others: [usize; 7],
    descriptor: c_int,
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Stream(*const File);

pub const ANY_SIZE: usize = usize::MAX;

macro_rules! field {
    ($stream:expr, $name:ident) => {
        // SAFETY: the program has passed it as an open stream.
        unsafe { (&raw const (*$stream.0).$name).read_volatile() }
    };
}

unsafe extern "C" {
    static mut stdin: Stream;
    static mut stdout: Stream;
}

impl Stream {
    pub fn input() -> Self {
        // SAFETY: the C library's variable.
        unsafe { stdin }
    }

    pub fn output() -> Self {
        // SAFETY: as above.
        unsafe { stdout }
    }

    /// Before `size` bytes are written. Nothing is sent while they fit into the buffer.
    pub fn putting(self, size: usize) {
        let room = field!(self, write_end).saturating_sub(field!(self, write_position));
        if size > room && sync::may_order() {
            descriptors::sending(field!(self, descriptor));
        }
    }

    fn flushing(self) {
        if field!(self, write_position) > field!(self, write_start) {
            self.putting(ANY_SIZE);
        }
    }

    fn closing(self) {
        self.flushing();
        descriptors::closing(field!(self, descriptor));
    }

    /// Round a read of up to `size` bytes.
    pub fn getting<R>(self, size: usize, real: impl FnOnce() -> R) -> R {
        let buffered = field!(self, read_end).saturating_sub(field!(self, read_position));
        let result = real();
        if size > buffered && sync::may_order() {
            descriptors::received(field!(self, descriptor));
        }
        result
    }
}

fn got_line(caller: Caller, line: usize) -> usize {
    write(caller, line, if line == 0 { 0 } else { size_of_string(line) });
    line
}

fn got_items(caller: Caller, buffer: usize, size: usize, count: usize) -> usize {
    write(caller, buffer, size * count);
    count
}

fn got_delimited(caller: Caller, line: *const usize, length: isize) -> isize {
    if let Ok(length) = usize::try_from(length) {
        // SAFETY: the library has just stored its buffer there.
        write(caller, unsafe { line.read() }, length + 1);
    }
    length
}

intercept! { |real, caller|
    fn fopen | fopen64 (path: usize, mode: usize) -> usize {
        read_string(caller, path);
        real()
    }

    fn fclose(stream: Stream) -> c_int {
        stream.closing();
        real()
    }

    fn pclose(stream: Stream) -> c_int {
        stream.closing();
        awaiting_shell(caller, real)
    }

    fn fflush | fflush_unlocked (stream: Stream) -> c_int {
        match stream.0.is_null() {
            true => sync::release(Topic::AllStreams.address()),
            false => stream.flushing(),
        }
        real()
    }

    fn puts(string: usize) -> c_int {
        read_string(caller, string);
        Stream::output().putting(size_of_string(string));
        real()
    }

    fn fputs | fputs_unlocked (string: usize, stream: Stream) -> c_int {
        read_string(caller, string);
        stream.putting(size_of_string(string));
        real()
    }

    fn fwrite | fwrite_unlocked (buffer: usize, size: usize, count: usize, stream: Stream) -> usize {
        let total = size.wrapping_mul(count);
        if total > 0 {
            read(caller, buffer, total);
            stream.putting(total);
        }
        real()
    }

    fn fputc | putc | fputc_unlocked | putc_unlocked (byte: c_int, stream: Stream) -> c_int {
        stream.putting(1);
        real()
    }

    fn putchar(byte: c_int) -> c_int {
        Stream::output().putting(1);
        real()
    }

    // The inline `putc_unlocked` and `getc_unlocked` call these two at the end of the buffer.
    fn __overflow(stream: Stream, byte: c_int) -> c_int {
        stream.putting(ANY_SIZE);
        real()
    }

    fn __uflow | fgetc | getc | fgetc_unlocked | getc_unlocked (stream: Stream) -> c_int {
        stream.getting(1, real)
    }

    fn getchar() -> c_int {
        Stream::input().getting(1, real)
    }

    fn fread | fread_unlocked (buffer: usize, size: usize, count: usize, stream: Stream) -> usize {
        match size.wrapping_mul(count) {
            0 => real(),
            total => got_items(caller, buffer, size, stream.getting(total, real)),
        }
    }

    fn __fread_chk(buffer: usize, room: usize, size: usize, count: usize, stream: Stream) -> usize {
        got_items(caller, buffer, size, stream.getting(size.wrapping_mul(count), real))
    }

    fn fgets | fgets_unlocked (buffer: usize, limit: c_int, stream: Stream) -> usize {
        got_line(caller, stream.getting(limit as usize, real))
    }

    fn __fgets_chk(buffer: usize, room: usize, limit: c_int, stream: Stream) -> usize {
        got_line(caller, stream.getting(limit as usize, real))
    }

    fn getline(line: *const usize, room: usize, stream: Stream) -> isize {
        got_delimited(caller, line, stream.getting(ANY_SIZE, real))
    }

    fn getdelim | __getdelim (line: *const usize, room: usize, end: c_int, stream: Stream) -> isize {
        got_delimited(caller, line, stream.getting(ANY_SIZE, real))
    }
}
