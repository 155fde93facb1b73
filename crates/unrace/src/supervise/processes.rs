//! What `/proc` says of other processes.

use super::inbox::Doorbell;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{fs, process, thread};
use unrace_model::ProcessId;
use unrace_report::Command;

/// The unit of times in `/proc`.
const TICK: Duration = Duration::from_millis(10);

/// Unlike an id, it is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    id: u32,
    start: u64,
}

/// A process as it was at one moment.
#[derive(Clone, Copy)]
pub struct Process {
    pub id: u32,
    pub parent: u32,
    pub session: u32,
    /// In ticks since the machine started.
    pub(super) start: u64,
    state: u8,
    threads: u64,
}

impl Process {
    pub fn find(id: u32) -> Option<Self> {
        let mut stat = [0; 1024];
        let length = fs::File::open(format!("/proc/{id}/stat")).ok()?.read(&mut stat).ok()?;
        // The name in field 2 may hold spaces, so we count from its end.
        let rest = &stat[memchr::memrchr(b')', &stat[..length])? + 1..length];
        let fields: Vec<_> = str::from_utf8(rest).ok()?.split_whitespace().collect();
        let number = |field: usize| fields.get(field - 3)?.parse::<u64>().ok();
        Some(Self {
            id,
            state: *fields.first()?.as_bytes().first()?,
            parent: number(4)? as u32,
            session: number(6)? as u32,
            threads: number(20)?,
            start: number(22)?,
        })
    }

    pub fn own() -> Option<Self> {
        Self::find(process::id())
    }

    pub fn identity(&self) -> Identity {
        Identity { id: self.id, start: self.start }
    }

    /// A process whose first thread has ended looks like a zombie too, but has other threads.
    pub(super) fn is_zombie(&self) -> bool {
        self.state == b'Z' && self.threads == 1
    }

    /// It runs, or waits for a processor or a disk.
    pub fn is_busy(&self) -> bool {
        matches!(self.state, b'R' | b'D')
    }

    pub fn age(&self) -> Duration {
        super::time_of(libc::CLOCK_BOOTTIME).saturating_sub(TICK.mul_f64(self.start as f64))
    }

    pub fn command(&self) -> Command {
        command(self.id)
    }

    /// Whether it was started with `NAME=VALUE` in its environment.
    pub(super) fn has_variable(&self, variable: &str) -> bool {
        read(self.id, "environ").split('\0').any(|entry| entry == variable)
    }

    pub(super) fn is_alive(&self) -> bool {
        Self::find(self.id).is_some_and(|now| now.start == self.start && !now.is_zombie())
    }

    /// Unless the id has gone to another process meanwhile.
    pub fn send(&self, signal: i32) {
        if self.is_alive() {
            // SAFETY: sending a signal touches no memory.
            unsafe { libc::kill(self.id as libc::pid_t, signal) };
        }
    }
}

/// Of all processes but us.
pub(super) fn ids() -> impl Iterator<Item = u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten();
    let ids = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let own = process::id();
    ids.filter(move |&id| id != own)
}

pub(super) fn command(process: u32) -> Command {
    let words = read(process, "cmdline");
    // One that is ending has only its name left, and one that set its title pads that with zeros.
    let words = if words.is_empty() { read(process, "comm").replace('\n', "") } else { words };
    let command = words.trim_end_matches('\0').split_terminator('\0').map(str::to_owned).collect();
    Command { id: ProcessId(process), command }
}

fn read(process: u32, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{process}/{file}")).unwrap_or_default())
        .into_owned()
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
    while Process::find(process as u32).is_some_and(|process| !process.is_zombie()) {
        thread::sleep(Duration::from_millis(20));
    }
}
