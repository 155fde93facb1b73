//! Streams: their callers' buffers are accesses, and data that passes through the descriptor under
//! them orders threads as `write` and `read` do. The lock of a stream orders nothing, or a `printf`
//! added to look for a race would hide it.

use super::programs::awaiting_shell;
use super::strings::{read_string, size_of_string};
use super::{files, intercept};
use crate::guest::caller::Caller;
use crate::guest::memory::{read, write};
use crate::guest::processes::starts;
use crate::guest::sync;
use crate::guest::sync::descriptors::{self, Heard};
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
    others: [usize; 6],
    /// In the list of all open streams.
    next: Stream,
    descriptor: c_int,
    more: [usize; 9],
    /// Positive if the stream is for wide characters, which have another buffer.
    orientation: c_int,
}

const AT_END: c_int = 0x10;
const HAS_FAILED: c_int = 0x20;
const IS_WRITING: c_int = 0x800;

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
    fn _IO_iter_begin() -> Stream;
    fn _IO_list_lock();
    fn _IO_list_unlock();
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
        let may_hold_wide = field!(self, orientation) > 0 && field!(self, flags) & IS_WRITING != 0;
        if field!(self, write_position) > field!(self, write_start) || may_hold_wide {
            self.putting(ANY_SIZE);
        }
    }

    fn closing(self) {
        self.flushing();
        descriptors::closing(field!(self, descriptor));
    }

    /// Round `popen`.
    pub fn piping_to_shell(real: impl FnOnce() -> Self) -> Self {
        let before = starts::count();
        starts::starting_shell();
        let stream = real();
        if !stream.0.is_null() {
            descriptors::made_pipe(field!(stream, descriptor), before);
        }
        stream
    }

    /// Round a read of up to `size` bytes.
    pub fn getting<R>(self, size: usize, real: impl FnOnce() -> R) -> R {
        let buffered = field!(self, read_end).saturating_sub(field!(self, read_position));
        let result = real();
        if size > buffered && sync::may_order() {
            let has_ended = field!(self, flags) & AT_END != 0
                || (field!(self, flags) & HAS_FAILED != 0 && super::io::has_lost_peer());
            descriptors::received(
                field!(self, descriptor),
                if has_ended { Heard::End } else { Heard::Data },
            );
        }
        result
    }

    /// After a call that writes, and has returned `result`.
    fn noting_lost_peer<R>(self, result: R) -> R {
        if field!(self, flags) & HAS_FAILED != 0 && super::io::has_lost_peer() {
            descriptors::received(field!(self, descriptor), Heard::End);
        }
        result
    }
}

/// Before `fflush(NULL)`, or the same at `exit`.
pub fn flushing_all() {
    if sync::may_order() {
        // SAFETY: the library is about to take this lock too, which keeps the streams open.
        unsafe {
            _IO_list_lock();
            let open = |stream: Stream| (!stream.0.is_null()).then_some(stream);
            let streams = core::iter::successors(open(_IO_iter_begin()), |it| open((*it.0).next));
            streams.for_each(Stream::flushing);
            _IO_list_unlock();
        }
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
        files::opening_stream(path, mode, real)
    }

    fn freopen | freopen64 (path: usize, mode: usize, stream: Stream) -> usize {
        stream.closing();
        files::opening_stream(path, mode, real)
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
        if stream.0.is_null() {
            flushing_all();
            return real();
        }
        stream.flushing();
        stream.noting_lost_peer(real())
    }

    fn puts(string: usize) -> c_int {
        read_string(caller, string);
        Stream::output().putting(size_of_string(string));
        real()
    }

    fn fputs | fputs_unlocked (string: usize, stream: Stream) -> c_int {
        read_string(caller, string);
        stream.putting(size_of_string(string));
        stream.noting_lost_peer(real())
    }

    fn fwrite | fwrite_unlocked (buffer: usize, size: usize, count: usize, stream: Stream) -> usize {
        let total = size.wrapping_mul(count);
        if total == 0 {
            return real();
        }
        read(caller, buffer, total);
        stream.putting(total);
        stream.noting_lost_peer(real())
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
