//! Descriptors: their buffers are accesses, and a read comes after the write that it got.

use super::results::filling;
use super::{errno, intercept, on_success};
use crate::base::kernel;
use crate::guest::caller::Caller;
use crate::guest::memory;
use crate::guest::processes::starts;
use crate::guest::sync::descriptors::{self, Destination, Heard, Sent, received, sending};
use crate::guest::sync::{descriptions, queues};
use crate::guest::thread::local;
use core::ffi::{c_int, c_short, c_uint};
use libc::{epoll_event, iovec, msghdr, pollfd};

type Access = fn(Caller, usize, usize);

/// Memory that the kernel moved data from or to, in order.
#[derive(Clone, Copy)]
pub enum Buffers {
    One(usize, usize),
    Many(*const iovec, usize),
    Message(*const msghdr),
}

impl Buffers {
    /// Whether the lists can be read. A bad one is the program's `EFAULT`, not a crash.
    fn is_valid(self) -> bool {
        match self {
            Self::One(..) => true,
            Self::Many(parts, count) => {
                count <= libc::UIO_MAXIOV as usize
                    && kernel::is_readable(parts.addr(), count * size_of::<iovec>())
            }
            Self::Message(header) => {
                kernel::is_readable(header.addr(), size_of::<msghdr>())
                    // SAFETY: just checked.
                    && unsafe { Self::Many((*header).msg_iov, (*header).msg_iovlen) }.is_valid()
            }
        }
    }

    /// Only for valid buffers.
    fn size(self) -> usize {
        match self {
            Self::One(_, size) => size,
            // SAFETY: the list is valid.
            Self::Many(parts, count) => (0..count)
                .map(|index| unsafe { parts.add(index).read() }.iov_len)
                .fold(0, usize::saturating_add),
            Self::Message(header) => {
                // SAFETY: the header is valid.
                unsafe { Self::Many((*header).msg_iov, (*header).msg_iovlen) }.size()
            }
        }
    }

    /// Only for valid buffers.
    fn access(self, caller: Caller, access: Access, mut size: usize) {
        match self {
            Self::One(start, room) => access(caller, start, size.min(room)),
            Self::Many(parts, count) => {
                for index in 0..count {
                    // SAFETY: the list is valid.
                    let part = unsafe { parts.add(index).read() };
                    access(caller, part.iov_base.addr(), size.min(part.iov_len));
                    size = size.saturating_sub(part.iov_len);
                }
            }
            Self::Message(header) => {
                // SAFETY: the header is valid.
                let header = unsafe { header.read() };
                Self::Many(header.msg_iov, header.msg_iovlen).access(caller, access, size);
            }
        }
    }
}

pub fn receive(caller: Caller, file: c_int, buffers: Buffers, result: isize) -> isize {
    receive_with_flags(caller, file, buffers, 0, result)
}

/// The flags are those of `recv`.
pub fn receive_with_flags(
    caller: Caller,
    file: c_int,
    buffers: Buffers,
    flags: c_int,
    result: isize,
) -> isize {
    if let Ok(size) = usize::try_from(result) {
        received(
            file,
            match buffers {
                Buffers::One(_, 0) => Heard::Data,
                _ if size == 0 => Heard::End,
                _ if flags & (libc::MSG_PEEK | libc::MSG_OOB) != 0 => Heard::Readiness,
                Buffers::One(start, _) => Heard::Bytes(size, start),
                _ => Heard::Bytes(size, 0),
            },
        );
        buffers.access(caller, memory::write, size);
    }
    noting_lost_peer(file, result)
}

/// After a call that has taken `count` things, which the program does not get as bytes.
pub fn took(file: c_int, count: isize) -> isize {
    if count >= 0 {
        received(file, if count == 0 { Heard::End } else { Heard::Data });
    }
    noting_lost_peer(file, count)
}

/// These errors come after the other end was closed.
pub fn has_lost_peer() -> bool {
    matches!(*errno(), libc::EPIPE | libc::ECONNRESET)
}

pub fn noting_lost_peer(file: c_int, result: isize) -> isize {
    if result < 0 && has_lost_peer() {
        received(file, Heard::End);
    }
    result
}

pub fn transmit(
    caller: Caller,
    file: c_int,
    buffers: Buffers,
    real: impl FnOnce() -> isize,
) -> isize {
    transmit_to(caller, file, buffers, Destination::Peer, real)
}

pub fn transmit_to(
    caller: Caller,
    file: c_int,
    buffers: Buffers,
    destination: Destination,
    real: impl FnOnce() -> isize,
) -> isize {
    let (size, result) = (about_to_send(caller, file, buffers, destination), real());
    if size.is_some_and(|size| size != result as usize) {
        descriptors::sent_less(file);
    }
    noting_lost_peer(file, result)
}

/// The reader may reuse the buffer as soon as it has the data, so the read comes before the release.
/// How much will be sent is not known by then. Returns how much is offered, if that is known.
pub fn about_to_send(
    caller: Caller,
    file: c_int,
    buffers: Buffers,
    destination: Destination,
) -> Option<usize> {
    /// A pipe or socket takes only a part of a large buffer at a time.
    const CHECKED: usize = 1 << 20;
    let mut size = if let Buffers::One(_, size) = buffers { Some(size) } else { None };
    if local().is_watching() && buffers.is_valid() {
        buffers.access(caller, memory::read, CHECKED);
        size = Some(buffers.size());
    }
    descriptors::about_to_send(file, Sent { size, destination });
    size
}

/// Data that the kernel moves from one descriptor to another.
fn forward(from: c_int, to: c_int, real: impl FnOnce() -> isize) -> isize {
    received(from, Heard::Data);
    sending(to);
    noting_lost_peer(to, took(from, real()))
}

/// Round a call that makes `new` a copy of `old`, and closes what it was.
pub fn replace(old: c_int, new: c_int, real: impl FnOnce() -> c_int) -> c_int {
    if old != new {
        descriptors::closing(new);
    }
    copied(old, real())
}

pub fn copied(old: c_int, new: c_int) -> c_int {
    descriptions::copied(old, new);
    new
}

pub fn closing_range(first: c_uint, last: c_uint, flags: c_uint) {
    if flags & libc::CLOSE_RANGE_CLOEXEC == 0 {
        descriptors::closing_range(first, last);
    }
}

fn piped(caller: Caller, ends: *mut [c_int; 2], real: impl FnOnce() -> c_int) -> c_int {
    let before = starts::count();
    on_success(filling(caller, ends, real()), || {
        // SAFETY: the kernel has just stored both ends.
        descriptors::made_pipe(unsafe { ends.read() }[0], before)
    })
}

/// `epoll` has the same bits as `poll`.
fn heard_in(events: c_short) -> Heard {
    match events & (libc::POLLHUP | libc::POLLRDHUP | libc::POLLERR) {
        0 => Heard::Readiness,
        _ => Heard::End,
    }
}

fn after_polling(files: *const pollfd, count: usize, ready: c_int) -> c_int {
    for index in (0..count).filter(|_| ready > 0) {
        // SAFETY: the kernel has just filled the list in.
        let file = unsafe { files.add(index).read() };
        if file.revents & !libc::POLLOUT != 0 {
            received(file.fd, heard_in(file.revents));
        }
    }
    ready
}

fn after_selecting(count: c_int, readable: *const u8, ready: c_int) -> c_int {
    for file in (0..count).filter(|_| ready > 0 && !readable.is_null()) {
        // SAFETY: the kernel has just filled the set in.
        if unsafe { readable.add(file as usize / 8).read() } >> (file % 8) & 1 != 0 {
            received(file, Heard::Readiness);
        }
    }
    ready
}

fn after_epoll(events: *const epoll_event, ready: c_int) -> c_int {
    for index in 0..ready.max(0) as usize {
        // SAFETY: the kernel has just filled this many in.
        let event = unsafe { events.add(index).read_unaligned() };
        descriptors::woken(event.u64, heard_in(event.events as c_short));
    }
    ready
}

intercept! { |real, caller|
    fn read(file: c_int, buffer: usize, room: usize) -> isize {
        receive(caller, file, Buffers::One(buffer, room), real())
    }

    fn pread | pread64 | __read_chk (file: c_int, buffer: usize, room: usize, fourth: usize) -> isize {
        receive(caller, file, Buffers::One(buffer, room), real())
    }

    fn __pread_chk | __pread64_chk (file: c_int, buffer: usize, room: usize, fourth: usize, fifth: usize) -> isize {
        receive(caller, file, Buffers::One(buffer, room), real())
    }

    fn mq_receive(queue: c_int, buffer: usize, room: usize, priority: usize) -> isize {
        receive(caller, queue, Buffers::One(buffer, room), queues::making_room(queue, real))
    }

    fn mq_timedreceive(queue: c_int, buffer: usize, room: usize, priority: usize, deadline: usize) -> isize {
        receive(caller, queue, Buffers::One(buffer, room), queues::making_room(queue, real))
    }

    fn readv(file: c_int, parts: *const iovec, count: c_int) -> isize {
        receive(caller, file, Buffers::Many(parts, count as usize), real())
    }

    fn preadv | preadv64 (file: c_int, parts: *const iovec, count: c_int, offset: i64) -> isize {
        receive(caller, file, Buffers::Many(parts, count as usize), real())
    }

    fn preadv2 | preadv64v2 (file: c_int, parts: *const iovec, count: c_int, offset: i64, flags: c_int) -> isize {
        receive(caller, file, Buffers::Many(parts, count as usize), real())
    }

    fn write(file: c_int, buffer: usize, size: usize) -> isize {
        transmit(caller, file, Buffers::One(buffer, size), real)
    }

    fn pwrite | pwrite64 (file: c_int, buffer: usize, size: usize, fourth: usize) -> isize {
        transmit(caller, file, Buffers::One(buffer, size), real)
    }

    fn writev(file: c_int, parts: *const iovec, count: c_int) -> isize {
        transmit(caller, file, Buffers::Many(parts, count as usize), real)
    }

    fn pwritev | pwritev64 | vmsplice (file: c_int, parts: *const iovec, count: usize, fourth: usize) -> isize {
        transmit(caller, file, Buffers::Many(parts, count as c_uint as usize), real)
    }

    fn pwritev2 | pwritev64v2 (file: c_int, parts: *const iovec, count: c_int, offset: i64, flags: c_int) -> isize {
        transmit(caller, file, Buffers::Many(parts, count as usize), real)
    }

    fn sendfile | sendfile64 (to: c_int, from: c_int, offset: usize, size: usize) -> isize {
        forward(from, to, real)
    }

    fn splice | copy_file_range (from: c_int, from_offset: usize, to: c_int, to_offset: usize, size: usize, flags: c_uint) -> isize {
        forward(from, to, real)
    }

    fn tee(from: c_int, to: c_int, size: usize, flags: c_uint) -> isize {
        forward(from, to, real)
    }

    fn pipe(ends: *mut [c_int; 2]) -> c_int {
        piped(caller, ends, real)
    }

    fn pipe2(ends: *mut [c_int; 2], flags: c_int) -> c_int {
        piped(caller, ends, real)
    }

    fn close | mq_close (file: c_int) -> c_int {
        descriptors::closing(file);
        real()
    }

    fn close_range(first: c_uint, last: c_uint, flags: c_uint) -> c_int {
        closing_range(first, last, flags);
        real()
    }

    fn closefrom(first: c_int) {
        closing_range(first.max(0) as c_uint, c_uint::MAX, 0);
        real()
    }

    fn closedir(folder: *mut libc::DIR) -> c_int {
        if !folder.is_null() {
            // SAFETY: the program has passed it as an open folder.
            descriptors::closing(unsafe { libc::dirfd(folder) });
        }
        real()
    }

    fn dup(old: c_int) -> c_int {
        copied(old, real())
    }

    fn dup2(old: c_int, new: c_int) -> c_int {
        replace(old, new, real)
    }

    fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int {
        replace(old, new, real)
    }

    fn eventfd(count: c_uint, flags: c_int) -> c_int {
        let file = real();
        descriptions::made_counter(file);
        file
    }

    fn eventfd_read(file: c_int, count: usize) -> c_int {
        on_success(real(), || received(file, Heard::Data))
    }

    fn eventfd_write(file: c_int, count: u64) -> c_int {
        sending(file);
        real()
    }

    fn timerfd_settime(file: c_int, flags: c_int, new: usize, old: usize) -> c_int {
        sending(file);
        real()
    }

    fn poll(files: *const pollfd, count: usize, limit: c_int) -> c_int {
        after_polling(files, count, real())
    }

    fn __poll_chk(files: *const pollfd, count: usize, limit: c_int, room: usize) -> c_int {
        after_polling(files, count, real())
    }

    fn ppoll(files: *const pollfd, count: usize, limit: usize, mask: usize) -> c_int {
        after_polling(files, count, real())
    }

    fn select(count: c_int, readable: *const u8, writable: usize, failed: usize, limit: usize) -> c_int {
        after_selecting(count, readable, real())
    }

    fn pselect(count: c_int, readable: *const u8, writable: usize, failed: usize, limit: usize, mask: usize) -> c_int {
        after_selecting(count, readable, real())
    }

    fn epoll_ctl(epoll: c_int, operation: c_int, file: c_int, event: *const epoll_event) -> c_int {
        if operation != libc::EPOLL_CTL_DEL && kernel::is_readable(event.addr(), size_of::<epoll_event>()) {
            // SAFETY: just checked.
            descriptors::registering(epoll, file, unsafe { event.read_unaligned() }.u64);
        }
        real()
    }

    fn epoll_wait(epoll: c_int, events: *const epoll_event, room: c_int, limit: c_int) -> c_int {
        after_epoll(events, real())
    }

    fn epoll_pwait(epoll: c_int, events: *const epoll_event, room: c_int, limit: c_int, mask: usize) -> c_int {
        after_epoll(events, real())
    }
}
