//! What Linux says of this process in `/proc`. Each function gives nothing if that is not mounted.

use crate::base::kernel;
use alloc::{format, vec::Vec};
use core::ops::Range;

/// These come from what a thread does, and so not to one that sleeps. 32 and 33 are the C library's.
const NOT_FROM_OUTSIDE: [i32; 11] = {
    use libc::*;
    [SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGPIPE, SIGXFSZ, SIGSYS, 32, 33]
};

pub struct ThreadStatus {
    /// As `ps` shows it.
    pub state: u8,
    /// In the whole process.
    pub threads: usize,
    pub may_run_handler: bool,
}

pub fn thread_status(thread: u32) -> Option<ThreadStatus> {
    let text = kernel::read_file(format!("/proc/self/task/{thread}/status\0").as_bytes())?;
    let field =
        |name: &[u8]| Some(lines(&text).find_map(|line| line.strip_prefix(name))?.trim_ascii());
    let (caught, blocked) = (number(field(b"SigCgt:")?, 16)?, number(field(b"SigBlk:")?, 16)?);
    let ignored = NOT_FROM_OUTSIDE.iter().fold(blocked, |set, signal| set | 1 << (signal - 1));
    Some(ThreadStatus {
        state: *field(b"State:")?.first()?,
        threads: number(field(b"Threads:")?, 10)? as usize,
        may_run_handler: caught & !ignored != 0,
    })
}

pub fn shared_mappings() -> Option<Vec<Range<u64>>> {
    // `/proc/self/maps` is empty once the first thread has ended.
    let text = kernel::read_file(b"/proc/thread-self/maps\0")?;
    let shared = lines(&text).filter_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ');
        let mut bounds = fields.next()?.split(|&byte| byte == b'-').map(|bound| number(bound, 16));
        fields.next()?.ends_with(b"s").then_some(bounds.next()??..bounds.next()??)
    });
    Some(shared.collect())
}

/// Whether a signal is on its way that will end another process.
pub fn is_being_killed(process: u32) -> bool {
    let text =
        kernel::read_file(format!("/proc/{process}/status\0").as_bytes()).unwrap_or_default();
    let [own, common, blocked, ignored, caught] =
        [b"SigPnd:", b"ShdPnd:", b"SigBlk:", b"SigIgn:", b"SigCgt:"].map(|name| {
            let set = lines(&text).find_map(|line| line.strip_prefix(name));
            set.and_then(|set| number(set.trim_ascii(), 16)).unwrap_or(0)
        });
    let fatal =
        [libc::SIGKILL, libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGQUIT, libc::SIGABRT];
    fatal
        .iter()
        .any(|signal| (own | common) & !(blocked | ignored | caught) & 1 << (signal - 1) != 0)
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
}

fn number(digits: &[u8], radix: u32) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()
}
