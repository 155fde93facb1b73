//! Terminals, and waiting for descriptors.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;
use std::{io, mem};

/// Passes on bytes unchanged. It is nobody's controlling terminal, so keys act as before.
pub struct PseudoTerminal {
    /// Never blocks.
    pub our_end: File,
    program_end: OwnedFd,
}

impl PseudoTerminal {
    pub fn like_stderr() -> io::Result<Self> {
        let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
        let our_end =
            File::options().read(true).write(true).custom_flags(flags).open("/dev/ptmx")?;
        let flags = libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC;
        // SAFETY: the new descriptor is ours alone, and all zeroes is a valid `termios`.
        unsafe {
            checked(libc::unlockpt(our_end.as_raw_fd()))?;
            let peer = checked(libc::ioctl(our_end.as_raw_fd(), libc::TIOCGPTPEER, flags))?;
            let program_end = OwnedFd::from_raw_fd(peer);
            let mut modes: libc::termios = mem::zeroed();
            checked(libc::tcgetattr(libc::STDERR_FILENO, &mut modes))?;
            modes.c_oflag &= !libc::OPOST;
            checked(libc::tcsetattr(peer, libc::TCSANOW, &modes))?;
            Ok(Self { our_end, program_end })
        }
    }

    /// It has the size that the real terminal has now.
    pub fn program_end(&self) -> io::Result<OwnedFd> {
        // SAFETY: both requests take a pointer to one `winsize`, for which all zeroes is valid.
        unsafe {
            let mut size: libc::winsize = mem::zeroed();
            libc::ioctl(libc::STDERR_FILENO, libc::TIOCGWINSZ, &mut size);
            libc::ioctl(self.program_end.as_raw_fd(), libc::TIOCSWINSZ, &size);
        }
        self.program_end.try_clone()
    }
}

fn checked(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Whether standard error is our terminal, and we are its foreground job.
pub fn is_in_foreground() -> bool {
    // SAFETY: these calls only ask for ids.
    unsafe { libc::tcgetpgrp(libc::STDERR_FILENO) == libc::getpgrp() }
}

/// Returns which of the descriptors have data, an error or an end.
pub fn wait_until_readable<const N: usize>(files: [BorrowedFd; N], limit: Duration) -> [bool; N] {
    let mut polls =
        files.map(|file| libc::pollfd { fd: file.as_raw_fd(), events: libc::POLLIN, revents: 0 });
    // SAFETY: the pointer is to `N` of `pollfd`.
    unsafe { libc::poll(polls.as_mut_ptr(), N as libc::nfds_t, limit.as_millis() as i32) };
    polls.map(|poll| poll.revents != 0)
}
