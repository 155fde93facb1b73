//! Watches processes that are not our children.

use super::Inbox;
use super::inbox::Doorbell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{fs, process, thread};
use unrace_model::ProcessId;
use unrace_report::Command;

/// The live processes that have the channel mapped. That includes forked children, which say nothing
/// until they find something.
pub fn other_users_of(inbox: &Inbox) -> Vec<Command> {
    let (Some(inode), Ok(entries)) = (inbox.inode(), fs::read_dir("/proc")) else {
        return Vec::new();
    };
    let inode = inode.to_string();
    let is_channel =
        |line: &str| line.contains("/memfd:unrace") && line.split(' ').nth(4) == Some(&inode);
    let our_start = start_time(process::id());
    entries
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter(|&id| id != process::id() && start_time(id) >= our_start)
        .filter(|&id| read(id, "maps").lines().any(is_channel))
        .map(|id| Command {
            id: ProcessId(id),
            command: read(id, "cmdline").split_terminator('\0').map(str::to_owned).collect(),
        })
        .collect()
}

fn read(process: u32, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{process}/{file}")).unwrap_or_default())
        .into_owned()
}

/// Field 22 of `stat`. The name in field 2 may hold spaces, so we count from its end.
fn start_time(process: u32) -> Option<u64> {
    read(process, "stat").rsplit_once(") ")?.1.split(' ').nth(22 - 3)?.parse().ok()
}

/// Returns a test for whether the process has ended, and rings the doorbell when it has.
pub fn watch_for_exit(process: ProcessId, doorbell: Doorbell) -> impl Fn() -> bool {
    let is_gone = Arc::new(AtomicBool::new(false));
    let shared = is_gone.clone();
    thread::spawn(move || {
        wait_for_exit(process.0 as libc::pid_t);
        shared.store(true, SeqCst);
        doorbell.ring();
    });
    move || is_gone.load(SeqCst)
}

fn wait_for_exit(process: libc::pid_t) {
    // SAFETY: the call takes two numbers and returns a descriptor.
    let descriptor = unsafe { libc::syscall(libc::SYS_pidfd_open, process, 0) } as i32;
    if descriptor >= 0 {
        let mut ended = libc::pollfd { fd: descriptor, events: libc::POLLIN, revents: 0 };
        // SAFETY: the pointer is to one `pollfd`.
        while unsafe { libc::poll(&mut ended, 1, -1) } < 1 {}
        return;
    }
    // Old kernels and some sandboxes have no `pidfd_open`.
    while fs::exists(format!("/proc/{process}")).unwrap_or(false) && !is_zombie(process as u32) {
        thread::sleep(Duration::from_millis(20));
    }
}

/// A process whose first thread has ended looks like a zombie too, but has other threads.
fn is_zombie(process: u32) -> bool {
    let status = read(process, "status");
    status.contains("\nState:\tZ") && status.contains("\nThreads:\t1\n")
}
