//! Finds, watches and ends processes that are not our children.

use super::Inbox;
use super::inbox::Doorbell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{fs, process, thread};
use unrace_model::{ProcessId, channel};
use unrace_report::Command;

/// The live processes that have the channel mapped. That includes forked children, which say nothing
/// until they find something.
pub fn other_users_of(inbox: &Inbox) -> Vec<Command> {
    let others = started_since(start_time(process::id()));
    others.filter(|&id| has_mapped(id, inbox)).map(command).collect()
}

/// Kills the program, whatever has its channel mapped or named in its environment, and their
/// descendants. They are stopped first, so that none forks or is orphaned unseen.
pub(super) fn end_run(program: u32, start: Option<u64>, inbox: &Inbox) -> Vec<Command> {
    /// Only a process that we may not stop can keep the search going.
    const ROUNDS: usize = 100;
    let marker = format!("{}={}", channel::ENVIRONMENT_VARIABLE, inbox.path());
    let mut members = BTreeMap::new();
    for _ in 0..ROUNDS {
        let known = members.len();
        for id in started_since(start.or_else(|| start_time(process::id()))) {
            let born = start_time(id);
            let is_member = || {
                (id, born) == (program, start)
                    || parent(id).is_some_and(|parent| members.contains_key(&parent))
                    || read(id, "environ").split('\0').any(|variable| variable == marker)
                    || has_mapped(id, inbox)
            };
            if !members.contains_key(&id) && !is_zombie(id) && is_member() {
                send(id, born, libc::SIGSTOP);
                members.insert(id, (born, command(id)));
            }
        }
        if members.len() == known {
            break;
        }
    }
    members.iter().for_each(|(&id, &(born, _))| send(id, born, libc::SIGKILL));
    members.into_values().map(|(_, command)| command).collect()
}

/// Unless the id has gone to another process meanwhile.
fn send(process: u32, born: Option<u64>, signal: i32) {
    if born.is_some() && start_time(process) == born {
        // SAFETY: sending a signal touches no memory.
        unsafe { libc::kill(process as libc::pid_t, signal) };
    }
}

/// All but us.
fn started_since(start: Option<u64>) -> impl Iterator<Item = u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten();
    let ids = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    ids.filter(move |&id| id != process::id() && start_time(id) >= start)
}

fn has_mapped(process: u32, inbox: &Inbox) -> bool {
    let Some(inode) = inbox.inode().map(|inode| inode.to_string()) else { return false };
    let is_channel =
        |line: &str| line.contains("/memfd:unrace") && line.split(' ').nth(4) == Some(&inode);
    // A first thread that has ended before the others shows no mappings.
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let mut maps =
        threads.map(|thread| read(process, &format!("task/{}/maps", thread.file_name().display())));
    maps.find(|maps| !maps.is_empty()).is_some_and(|maps| maps.lines().any(is_channel))
}

fn command(process: u32) -> Command {
    let words = read(process, "cmdline");
    let command = words.split_terminator('\0').map(str::to_owned).collect();
    Command { id: ProcessId(process), command }
}

fn read(process: u32, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{process}/{file}")).unwrap_or_default())
        .into_owned()
}

pub(super) fn start_time(process: u32) -> Option<u64> {
    stat_field(process, 22)
}

fn parent(process: u32) -> Option<u32> {
    stat_field(process, 4)?.try_into().ok()
}

/// The name in field 2 may hold spaces, so we count from its end.
fn stat_field(process: u32, number: usize) -> Option<u64> {
    read(process, "stat").rsplit_once(") ")?.1.split(' ').nth(number - 3)?.parse().ok()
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
