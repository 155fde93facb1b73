//! Descriptors: their buffers are accesses, and a read comes after the write that it got.

use super::{errno, intercept, on_success};
use crate::base::kernel;
use crate::guest::caller::Caller;
use crate::guest::memory;
use crate::guest::sync;
use crate::guest::sync::descriptors::{self, received, sending};
use crate::guest::thread::local;
use core::ffi::{c_int, c_uint};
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
    if let Ok(size) = usize::try_from(result) {
        received(file);
        buffers.access(caller, memory::write, size);
    }
    noting_lost_peer(file, result)
}

/// These errors come after the other end was closed.
fn noting_lost_peer(file: c_int, result: isize) -> isize {
    if result < 0 && matches!(*errno(), libc::EPIPE | libc::ECONNRESET) {
        received(file);
    }
    result
}

fn transmit(caller: Caller, file: c_int, buffers: Buffers, real: impl FnOnce() -> isize) -> isize {
    about_to_send(caller, file, buffers);
    noting_lost_peer(file, real())
}

/// The reader may reuse the buffer as soon as it has the data, so the read comes before the release.
/// How much will be sent is not known by then.
pub fn about_to_send(caller: Caller, file: c_int, buffers: Buffers) {
    /// A pipe or socket takes only a part of a large buffer at a time.
    const CHECKED: usize = 1 << 20;
    if local().is_watching() && buffers.is_valid() {
        buffers.access(caller, memory::read, CHECKED);
    }
    sending(file);
}

/// Data that the kernel moves from one descriptor to another.
fn forward(caller: Caller, from: c_int, to: c_int, real: impl FnOnce() -> isize) -> isize {
    received(from);
    sending(to);
    receive(caller, from, Buffers::One(0, 0), real())
}

fn after_polling(files: *const pollfd, count: usize, ready: c_int) -> c_int {
    for index in (0..count).filter(|_| ready > 0) {
        // SAFETY: the kernel has just filled the list in.
        let file = unsafe { files.add(index).read() };
        if file.revents & !libc::POLLOUT != 0 {
            received(file.fd);
        }
    }
    ready
}

fn after_selecting(count: c_int, readable: *const u8, ready: c_int) -> c_int {
    for file in (0..count).filter(|_| ready > 0 && !readable.is_null()) {
        // SAFETY: the kernel has just filled the set in.
        if unsafe { readable.add(file as usize / 8).read() } >> (file % 8) & 1 != 0 {
            received(file);
        }
    }
    ready
}

fn after_epoll(events: *const epoll_event, ready: c_int) -> c_int {
    for index in 0..ready.max(0) as usize {
        // SAFETY: the kernel has just filled this many in.
        descriptors::woken(unsafe { events.add(index).read_unaligned() }.u64);
    }
    ready
}

intercept! { |real, caller|
    fn read(file: c_int, buffer: usize, room: usize) -> isize {
        receive(caller, file, Buffers::One(buffer, room), real())
    }

    fn pread | pread64 | recv | __read_chk | mq_receive (file: c_int, buffer: usize, room: usize, fourth: usize) -> isize {
        receive(caller, file, Buffers::One(buffer, room), real())
    }

    fn mq_timedreceive | __recv_chk | __pread_chk | __pread64_chk (file: c_int, buffer: usize, room: usize, fourth: usize, fifth: usize) -> isize {
        receive(caller, file, Buffers::One(buffer, room), real())
    }

    fn recvfrom(file: c_int, buffer: usize, room: usize, flags: c_int, sender: usize, sender_size: usize) -> isize {
        receive(caller, file, Buffers::One(buffer, room), real())
    }

    fn __recvfrom_chk(file: c_int, buffer: usize, size: usize, room: usize, flags: c_int, sender: usize, sender_size: usize) -> isize {
        receive(caller, file, Buffers::One(buffer, size), real())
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

    fn recvmsg(file: c_int, header: *const msghdr, flags: c_int) -> isize {
        receive(caller, file, Buffers::Message(header), real())
    }

    fn recvmmsg(file: c_int, headers: usize, count: c_uint, flags: c_int, limit: usize) -> c_int {
        receive(caller, file, Buffers::One(0, 0), real() as isize) as c_int
    }

    fn accept(file: c_int, peer: usize, peer_size: usize) -> c_int {
        receive(caller, file, Buffers::One(0, 0), real() as isize) as c_int
    }

    fn accept4(file: c_int, peer: usize, peer_size: usize, flags: c_int) -> c_int {
        receive(caller, file, Buffers::One(0, 0), real() as isize) as c_int
    }

    fn write(file: c_int, buffer: usize, size: usize) -> isize {
        transmit(caller, file, Buffers::One(buffer, size), real)
    }

    fn pwrite | pwrite64 | send (file: c_int, buffer: usize, size: usize, fourth: usize) -> isize {
        transmit(caller, file, Buffers::One(buffer, size), real)
    }

    fn sendto(file: c_int, buffer: usize, size: usize, flags: c_int, receiver: usize, receiver_size: c_uint) -> isize {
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

    fn sendmsg(file: c_int, header: *const msghdr, flags: c_int) -> isize {
        transmit(caller, file, Buffers::Message(header), real)
    }

    fn sendfile | sendfile64 (to: c_int, from: c_int, offset: usize, size: usize) -> isize {
        forward(caller, from, to, real)
    }

    fn splice | copy_file_range (from: c_int, from_offset: usize, to: c_int, to_offset: usize, size: usize, flags: c_uint) -> isize {
        forward(caller, from, to, real)
    }

    fn sendmmsg(file: c_int, headers: usize, count: c_uint, flags: c_int) -> c_int {
        sending(file);
        real()
    }

    fn connect(file: c_int, peer: usize, peer_size: c_uint) -> c_int {
        sending(file);
        real()
    }

    fn shutdown(file: c_int, how: c_int) -> c_int {
        sending(file);
        real()
    }

    fn close(file: c_int) -> c_int {
        descriptors::closing(file);
        real()
    }

    fn dup2(old: c_int, new: c_int) -> c_int {
        descriptors::closing(new);
        real()
    }

    fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int {
        descriptors::closing(new);
        real()
    }

    // Unlike the locks of `fcntl`, it also keeps the threads of one process apart.
    fn flock(file: c_int, operation: c_int) -> c_int {
        if operation & libc::LOCK_UN != 0 {
            descriptors::with_file_lock(file, sync::release);
            return real();
        }
        let result = if operation & libc::LOCK_NB == 0 { crate::guest::deadlocks::waiting::wait_for_file(caller, file, real) } else { real() };
        on_success(result, || descriptors::with_file_lock(file, sync::acquire))
    }

    fn socketpair(domain: c_int, kind: c_int, protocol: c_int, ends: *const [c_int; 2]) -> c_int {
        // SAFETY: the kernel has just stored both ends.
        on_success(real(), || descriptors::paired(unsafe { ends.read() }))
    }

    fn eventfd(count: c_uint, flags: c_int) -> c_int {
        let file = real();
        descriptors::set_counter(file, true);
        file
    }

    fn eventfd_read(file: c_int, count: usize) -> c_int {
        on_success(real(), || received(file))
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
