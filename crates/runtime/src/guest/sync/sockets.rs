//! Finds the inboxes of sockets, from what both ends can ask the kernel.
//!
//! | socket | its inbox is known by |
//! |---|---|
//! | one of a pair | the pair, and its side |
//! | a Unix connection | the listener's name, the process that connected, and its side |
//! | a TCP connection | both ports |
//! | a listener, or one for datagrams | its port, or the last part of its name |

use super::names;
use super::notes::Note;
use super::topics::key_of;
use crate::base::id_table::scramble;
use crate::base::kernel;
use core::ffi::{c_int, c_long};

const ROOM: usize = size_of::<libc::sockaddr_un>();

/// The key of a port or a name.
#[derive(Clone, Copy)]
pub struct Address {
    pub key: u64,
    is_unix: bool,
}

impl Address {
    /// Nothing if it cannot be read, or names nothing.
    pub fn at(start: usize, size: usize) -> Option<Self> {
        let size =
            Some(size.min(ROOM)).filter(|&size| start != 0 && kernel::is_readable(start, size))?;
        // SAFETY: just checked.
        Self::parse(unsafe { core::slice::from_raw_parts(start as *const u8, size) })
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let (family, rest) = bytes.split_first_chunk()?;
        match (c_int::from(u16::from_ne_bytes(*family)), rest) {
            (libc::AF_INET | libc::AF_INET6, &[high, low, ..]) if (high, low) != (0, 0) => {
                Some(Self {
                    key: key_of(1, u16::from_be_bytes([high, low]).into()),
                    is_unix: false,
                })
            }
            (libc::AF_UNIX, [0, name @ ..]) => Some(Self { key: names::key(name), is_unix: true }),
            (libc::AF_UNIX, [_, ..]) => {
                Some(Self { key: names::key(rest.split(|&byte| byte == 0).next()?), is_unix: true })
            }
            _ => None,
        }
    }

    pub fn of(socket: c_int) -> Option<Self> {
        Self::ask(libc::SYS_getsockname, socket)
    }

    fn of_peer(socket: c_int) -> Option<Self> {
        Self::ask(libc::SYS_getpeername, socket)
    }

    fn ask(call: c_long, socket: c_int) -> Option<Self> {
        let (mut bytes, mut size) = ([0; ROOM], ROOM as u32);
        let answers = [bytes.as_mut_ptr().expose_provenance(), (&raw mut size).expose_provenance()];
        // SAFETY: the kernel writes within both.
        (unsafe { kernel::call(call, [socket as usize, answers[0], answers[1]]) } == 0)
            .then_some(())?;
        Self::parse(&bytes[..ROOM.min(size as usize)])
    }
}

/// The first number of an option's value.
fn option(socket: c_int, name: c_int) -> Option<c_int> {
    let (mut value, mut size) = (0, size_of::<c_int>() as u32);
    let answers = [(&raw mut value).expose_provenance(), (&raw mut size).expose_provenance()];
    let arguments =
        [socket as usize, libc::SOL_SOCKET as usize, name as usize, answers[0], answers[1]];
    // SAFETY: the kernel writes within both.
    (unsafe { kernel::call(libc::SYS_getsockopt, arguments) } == 0).then_some(value)
}

fn is_for_datagrams(socket: c_int) -> bool {
    option(socket, libc::SO_TYPE) == Some(libc::SOCK_DGRAM)
}

/// The inbox and outbox of a pair or a Unix connection.
pub fn boxes_of(inode: u64) -> Option<[u64; 2]> {
    Note::Socket(inode).get().map(|inbox| [inbox.into(), (inbox ^ 1).into()])
}

/// Returns the inbox.
fn name_end(socket: c_int, connection: u32, side: u32) -> Option<u64> {
    let inbox = connection << 1 | side;
    Note::Socket(kernel::status_of(socket)?.st_ino).set(inbox);
    Some(inbox.into())
}

/// Returns the inboxes.
pub fn paired(ends: [c_int; 2]) -> Option<[u64; 2]> {
    let pair = kernel::status_of(ends[0])?.st_ino as u32;
    Some([name_end(ends[0], pair, 0)?, name_end(ends[1], pair, 1)?])
}

fn connection(listener: Address, client: u32) -> u32 {
    (scramble(key_of(listener.key, client.into())) >> 32) as u32
}

/// After `connect` has succeeded. The listener may know itself by another name than `wanted`.
pub fn connected(socket: c_int, wanted: Address) {
    if wanted.is_unix && !is_for_datagrams(socket) {
        Address::of_peer(socket)
            .and_then(|it| name_end(socket, connection(it, kernel::process_id()), 0));
    }
}

pub fn accepted(socket: c_int) {
    if let Some(listener) = Address::of(socket).filter(|address| address.is_unix) {
        option(socket, libc::SO_PEERCRED)
            .and_then(|it| name_end(socket, connection(listener, it as u32), 1));
    }
}

fn between_ports(from: Address, to: Address) -> Option<u64> {
    (!from.is_unix).then(|| key_of(from.key, to.key))
}

/// For a socket that [`boxes_of`] does not know.
pub fn inbox_of(socket: c_int) -> Option<u64> {
    let own = Address::of(socket)?;
    if is_for_datagrams(socket) {
        return Some(own.key);
    }
    match Address::of_peer(socket) {
        Some(peer) => between_ports(peer, own),
        None => (option(socket, libc::SO_ACCEPTCONN)? != 0).then_some(own.key),
    }
}

/// As [`inbox_of`].
pub fn outbox_of(socket: c_int, destination: Option<Address>) -> Option<u64> {
    match is_for_datagrams(socket) {
        true => Some(destination.or_else(|| Address::of_peer(socket))?.key),
        false => between_ports(Address::of(socket)?, Address::of_peer(socket)?),
    }
}
