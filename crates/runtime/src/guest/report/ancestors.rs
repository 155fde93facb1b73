//! Asks the nearest `unrace run` above this process for the run's file. Uses no heap.

use super::connect::RunFile;
use crate::base::kernel;
use core::ffi::c_int;
use core::fmt::{self, Write};
use core::mem::zeroed;
use unrace_model::ProcessId;
use unrace_model::channel::{DOOR_PREFIX, DOORS, SUPERVISOR_NAME};

/// How long an `unrace run` that has been stopped is waited for.
const PATIENCE: libc::timeval = libc::timeval { tv_sec: 120, tv_usec: 0 };

pub struct Reply {
    pub supervisor: ProcessId,
    pub user: libc::uid_t,
    /// Nothing if this process is no part of its run.
    pub file: Option<RunFile>,
}

/// `hint` is asked if the way up cannot be followed, as where `/proc` is not mounted.
pub fn ask(hint: Option<ProcessId>) -> Option<Reply> {
    // SAFETY: takes no arguments.
    let mut ancestor = unsafe { kernel::call(libc::SYS_getppid, []) } as u32;
    while ancestor != 0 {
        let Some((is_unrace, parent)) = look_at(ancestor) else {
            return knock(ProcessId(ancestor)).or_else(|| knock(hint?));
        };
        // A program that was started directly makes no socket, which its sandbox may forbid.
        if is_unrace && let Some(reply) = knock(ProcessId(ancestor)) {
            return Some(reply);
        }
        ancestor = parent;
    }
    None
}

/// Whether the process has our name, and its parent.
fn look_at(process: u32) -> Option<(bool, u32)> {
    let path = Text::of(format_args!("/proc/{process}/stat"));
    let mut stat = [0_u8; 128];
    // SAFETY: the path ends with a zero, and the kernel writes within `stat`.
    let length = unsafe {
        let path = path.bytes.as_ptr().expose_provenance();
        let file = Descriptor::new(kernel::call(libc::SYS_open, [path, libc::O_CLOEXEC as usize]))?;
        kernel::call(libc::SYS_read, [file.0, stat.as_mut_ptr().expose_provenance(), stat.len()])
    };
    let stat = &stat[..usize::try_from(length).ok()?];
    let name_start = stat.iter().position(|&byte| byte == b'(')? + 1;
    let name_end = stat.iter().rposition(|&byte| byte == b')')?;
    let parent = stat[name_end..].split(|&byte| byte == b' ').nth(2)?;
    let is_unrace = stat[name_start..].starts_with(SUPERVISOR_NAME.to_bytes());
    Some((is_unrace, str::from_utf8(parent).ok()?.parse().ok()?))
}

fn knock(supervisor: ProcessId) -> Option<Reply> {
    (0..DOORS).find_map(|door| {
        let socket = connect(&Text::of(format_args!("\0{DOOR_PREFIX}{}/{door}", supervisor.0)))?;
        // Anybody can take any name.
        let peer = peer_of(&socket).filter(|peer| peer.pid as u32 == supervisor.0)?;
        Some(Reply { supervisor, user: peer.uid, file: receive_file(&socket) })
    })
}

fn connect(name: &Text) -> Option<Descriptor> {
    let kind = (libc::SOCK_STREAM | libc::SOCK_CLOEXEC) as usize;
    let mut address = libc::sockaddr_un { sun_family: libc::AF_UNIX as u16, sun_path: [0; 108] };
    address.sun_path.iter_mut().zip(name.bytes).for_each(|(to, byte)| *to = byte as i8);
    let (length, patience) = (size_of::<libc::sa_family_t>() + name.length, PATIENCE);
    // SAFETY: the kernel only reads the limit and the address, whose sizes it is given.
    unsafe {
        let socket =
            Descriptor::new(kernel::call(libc::SYS_socket, [libc::AF_UNIX as usize, kind]))?;
        for limit in [libc::SO_SNDTIMEO, libc::SO_RCVTIMEO] {
            let (level, value) =
                (libc::SOL_SOCKET as usize, (&raw const patience).expose_provenance());
            let option = [socket.0, level, limit as usize, value, size_of::<libc::timeval>()];
            kernel::call(libc::SYS_setsockopt, option);
        }
        let call = [socket.0, (&raw const address).expose_provenance(), length];
        (uninterrupted(|| kernel::call(libc::SYS_connect, call)) == 0).then_some(socket)
    }
}

fn peer_of(socket: &Descriptor) -> Option<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut size = size_of::<libc::ucred>() as libc::socklen_t;
    let (value, size) = ((&raw mut peer).expose_provenance(), (&raw mut size).expose_provenance());
    let call = [socket.0, libc::SOL_SOCKET as usize, libc::SO_PEERCRED as usize, value, size];
    // SAFETY: the kernel writes within `peer`.
    (unsafe { kernel::call(libc::SYS_getsockopt, call) } == 0).then_some(peer)
}

fn receive_file(socket: &Descriptor) -> Option<RunFile> {
    #[repr(C)]
    struct Rights(libc::cmsghdr, c_int);
    let mut byte = 0_u8;
    let mut data = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
    // SAFETY: zeros are valid headers, and the kernel writes within what they point to.
    unsafe {
        let (mut rights, mut message) = (zeroed::<Rights>(), zeroed::<libc::msghdr>());
        (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
        (message.msg_control, message.msg_controllen) =
            ((&raw mut rights).cast(), size_of::<Rights>());
        let call =
            [socket.0, (&raw mut message).expose_provenance(), libc::MSG_CMSG_CLOEXEC as usize];
        let received = uninterrupted(|| kernel::call(libc::SYS_recvmsg, call));
        (received == 1 && rights.0.cmsg_type == libc::SCM_RIGHTS).then(|| RunFile(rights.1))
    }
}

fn uninterrupted(mut call: impl FnMut() -> isize) -> isize {
    loop {
        match call() {
            result if result == -(libc::EINTR as isize) => {}
            result => return result,
        }
    }
}

struct Descriptor(usize);

impl Descriptor {
    fn new(result: isize) -> Option<Self> {
        usize::try_from(result).ok().map(Self)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        kernel::close(self.0 as c_int);
    }
}

/// Zeros follow it.
struct Text {
    bytes: [u8; 40],
    length: usize,
}

impl Text {
    fn of(parts: fmt::Arguments) -> Self {
        let mut text = Self { bytes: [0; 40], length: 0 };
        text.write_fmt(parts).expect("there is room for any process id");
        text
    }
}

impl Write for Text {
    fn write_str(&mut self, part: &str) -> fmt::Result {
        let room = self.bytes.get_mut(self.length..self.length + part.len()).ok_or(fmt::Error)?;
        room.copy_from_slice(part.as_bytes());
        self.length += part.len();
        Ok(())
    }
}
