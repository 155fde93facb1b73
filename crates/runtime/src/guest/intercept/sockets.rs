//! The calls that only sockets have.

use super::io::{Buffers, noting_lost_peer, receive_with_flags, took, transmit, transmit_to};
use super::{errno, intercept, on_success};
use crate::base::kernel;
use crate::guest::processes::roster;
use crate::guest::sync::descriptors::{self, Destination, Heard, Sent};
use crate::guest::sync::sockets::{self, Address};
use crate::guest::sync::{descriptions, file_locks, names};
use core::ffi::{c_int, c_uint};
use libc::msghdr;

fn destination(start: usize, size: c_uint) -> Destination {
    if start == 0 || size == 0 { Destination::Peer } else { Destination::At(start, size as usize) }
}

/// Also notes that the message may pass descriptors.
fn destination_of(header: *const msghdr) -> Destination {
    let matters = roster::has_had_company() || file_locks::are_used();
    if !matters || !kernel::is_readable(header.addr(), size_of::<msghdr>()) {
        return Destination::Peer;
    }
    // SAFETY: just checked.
    let header = unsafe { header.read() };
    if header.msg_controllen > 0 {
        descriptions::passing_some();
    }
    destination(header.msg_name.addr(), header.msg_namelen)
}

fn accepted(listener: c_int, socket: c_int) -> c_int {
    if socket >= 0 {
        sockets::accepted(socket);
        descriptors::received(listener, Heard::Data);
    }
    socket
}

/// Whoever reaches the address comes after this.
fn offering(address: impl FnOnce() -> Option<Address>) {
    if let Some(address) = names::matter().then(address).flatten() {
        names::making(address.key);
    }
}

intercept! { |real, caller|
    fn socketpair(domain: c_int, kind: c_int, protocol: c_int, ends: *const [c_int; 2]) -> c_int {
        // SAFETY: the kernel has just stored both ends.
        on_success(real(), || descriptors::paired(unsafe { ends.read() }))
    }

    fn bind(file: c_int, address: usize, size: c_uint) -> c_int {
        offering(|| Address::at(address, size as usize));
        real()
    }

    fn listen(file: c_int, backlog: c_int) -> c_int {
        offering(|| Address::of(file));
        real()
    }

    fn connect(file: c_int, peer: usize, peer_size: c_uint) -> c_int {
        let listener = Address::at(peer, peer_size as usize);
        descriptors::connecting(listener);
        let result = real();
        match (listener, if result == 0 { 0 } else { *errno() }) {
            (Some(listener), 0 | libc::EINPROGRESS) => {
                sockets::connected(file, listener);
                names::found(listener.key);
            }
            (_, libc::ECONNREFUSED) => descriptors::refused(),
            _ => {}
        }
        result
    }

    fn accept(file: c_int, peer: usize, peer_size: usize) -> c_int {
        accepted(file, real())
    }

    fn accept4(file: c_int, peer: usize, peer_size: usize, flags: c_int) -> c_int {
        accepted(file, real())
    }

    fn shutdown(file: c_int, how: c_int) -> c_int {
        descriptors::shutting_down(file);
        real()
    }

    fn recv(file: c_int, buffer: usize, room: usize, flags: c_int) -> isize {
        receive_with_flags(caller, file, Buffers::One(buffer, room), flags, real())
    }

    fn __recv_chk(file: c_int, buffer: usize, size: usize, room: usize, flags: c_int) -> isize {
        receive_with_flags(caller, file, Buffers::One(buffer, size), flags, real())
    }

    fn recvfrom(file: c_int, buffer: usize, room: usize, flags: c_int, sender: usize, sender_size: usize) -> isize {
        receive_with_flags(caller, file, Buffers::One(buffer, room), flags, real())
    }

    fn __recvfrom_chk(file: c_int, buffer: usize, size: usize, room: usize, flags: c_int, sender: usize, sender_size: usize) -> isize {
        receive_with_flags(caller, file, Buffers::One(buffer, size), flags, real())
    }

    fn recvmsg(file: c_int, header: *const msghdr, flags: c_int) -> isize {
        receive_with_flags(caller, file, Buffers::Message(header), flags, real())
    }

    fn recvmmsg(file: c_int, headers: *const libc::mmsghdr, count: c_uint, flags: c_int, limit: usize) -> c_int {
        let count = real();
        // SAFETY: the kernel has just filled so many in.
        let has_ended = count > 0 && unsafe { headers.add(count as usize - 1).read() }.msg_len == 0;
        took(file, if has_ended { 0 } else { count as isize });
        count
    }

    fn send(file: c_int, buffer: usize, size: usize, flags: c_int) -> isize {
        transmit(caller, file, Buffers::One(buffer, size), real)
    }

    fn sendto(file: c_int, buffer: usize, size: usize, flags: c_int, receiver: usize, receiver_size: c_uint) -> isize {
        transmit_to(caller, file, Buffers::One(buffer, size), destination(receiver, receiver_size), real)
    }

    fn sendmsg(file: c_int, header: *const msghdr, flags: c_int) -> isize {
        transmit_to(caller, file, Buffers::Message(header), destination_of(header), real)
    }

    fn sendmmsg(file: c_int, headers: usize, count: c_uint, flags: c_int) -> c_int {
        let destination = if roster::has_had_company() { Destination::Unknown } else { Destination::Peer };
        descriptors::about_to_send(file, Sent { size: None, destination });
        noting_lost_peer(file, real() as isize) as c_int
    }
}
