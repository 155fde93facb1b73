//! Abstract Unix sockets. Their names go with their last descriptor, so none is ever left behind;
//! but any user can take or reach any name, so both ends ask who the other is.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;
use std::{io, mem, thread};

/// The ancillary data that carries one descriptor.
#[repr(C)]
struct Rights(libc::cmsghdr, RawFd);

pub fn listen(name: &str) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

pub fn connect(name: &str) -> io::Result<UnixStream> {
    UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)
}

/// Never ends.
pub fn callers(listener: &UnixListener) -> impl Iterator<Item = (UnixStream, libc::ucred)> {
    listener.incoming().filter_map(|stream| {
        // We may be out of descriptors for a while.
        let stream = stream.inspect_err(|_| thread::sleep(Duration::from_millis(10))).ok()?;
        let peer = peer_of(&stream).ok()?;
        Some((stream, peer))
    })
}

pub fn peer_of(stream: &UnixStream) -> io::Result<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut size = size_of::<libc::ucred>() as libc::socklen_t;
    let (socket, value) = (stream.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: the kernel writes within `peer`.
    match unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, value, &mut size) }
    {
        0 => Ok(peer),
        _ => Err(io::Error::last_os_error()),
    }
}

pub fn send_file(stream: &UnixStream, file: &File) -> io::Result<()> {
    let header = libc::cmsghdr {
        cmsg_len: size_of::<libc::cmsghdr>() + size_of::<RawFd>(),
        cmsg_level: libc::SOL_SOCKET,
        cmsg_type: libc::SCM_RIGHTS,
    };
    // SAFETY: the message points to live data.
    let send =
        |message: &mut _| unsafe { libc::sendmsg(stream.as_raw_fd(), message, libc::MSG_NOSIGNAL) };
    transfer(&mut Rights(header, file.as_raw_fd()), send)
}

/// Nothing if the other end has closed the connection instead.
pub fn receive_file(stream: &UnixStream) -> Option<File> {
    // SAFETY: zeros are a valid header, the message points to live data, and a descriptor that has
    // arrived is ours alone.
    unsafe {
        let mut rights: Rights = mem::zeroed();
        let receive =
            |message: &mut _| libc::recvmsg(stream.as_raw_fd(), message, libc::MSG_CMSG_CLOEXEC);
        transfer(&mut rights, receive).ok()?;
        (rights.0.cmsg_type == libc::SCM_RIGHTS).then(|| File::from_raw_fd(rights.1))
    }
}

/// A descriptor needs a byte to travel with.
fn transfer(rights: &mut Rights, call: impl FnOnce(&mut libc::msghdr) -> isize) -> io::Result<()> {
    let mut byte = 0_u8;
    let mut data = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
    // SAFETY: zeros are an empty message.
    let mut message: libc::msghdr = unsafe { mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
    (message.msg_control, message.msg_controllen) =
        ((&raw mut *rights).cast(), size_of::<Rights>());
    if call(&mut message) < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
