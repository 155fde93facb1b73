//! Finds the run that this process belongs to: by its environment, or else by its ancestors.

use super::ancestors;
use crate::base::kernel;
use crate::guest::startup::Strings;
use core::ffi::c_int;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::Relaxed};
use unrace_model::ProcessId;
use unrace_model::channel::{self, Channel, Mismatch};

/// The channel of `unrace run`, if the process is part of one.
static RUN: AtomicPtr<u8> = AtomicPtr::new(core::ptr::null_mut());
static SUPERVISOR: AtomicU32 = AtomicU32::new(0);
static IS_ANOTHER_USERS: AtomicBool = AtomicBool::new(false);

/// The run's file, which the program must never see open.
pub struct RunFile(pub c_int);

impl Drop for RunFile {
    fn drop(&mut self) {
        kernel::close(self.0);
    }
}

pub(super) fn run_channel() -> Option<Channel> {
    let base = RUN.load(Relaxed);
    // SAFETY: `connect` mapped it, for good.
    (!base.is_null()).then(|| unsafe { Channel::from_mapping(base) })
}

/// The `unrace run` that let this process in. In a named run, it need not be the reporter.
pub(super) fn supervisor() -> ProcessId {
    ProcessId(SUPERVISOR.load(Relaxed))
}

/// Whether the run was found past a launcher that gave this process rights which its user lacks.
pub(super) fn is_another_users() -> bool {
    IS_ANOTHER_USERS.load(Relaxed)
}

/// Joins the run, if there is one. Uses no heap.
pub fn connect(environment: Strings) -> Option<RunFile> {
    let path = environment.variable(channel::ENVIRONMENT_VARIABLE);
    if path.is_some_and(<[u8]>::is_empty) {
        return None;
    }
    let token = environment.variable(channel::TOKEN_VARIABLE);
    let owner = path.and_then(owner_of);
    let by_path = || join(open(path?), owner.unwrap_or_default(), token);
    // Without the token, the path may by now lead to another run.
    if token.is_some()
        && let Some(file) = by_path()
    {
        return Some(file);
    }
    let Some(reply) = ancestors::ask(owner) else { return token.is_none().then(by_path)? };
    // SAFETY: takes no arguments.
    let user = unsafe { kernel::call(libc::SYS_geteuid, []) } as libc::uid_t;
    IS_ANOTHER_USERS.store(reply.user != 0 && reply.user != user, Relaxed);
    join(reply.file?, reply.supervisor, None)
}

fn owner_of(path: &[u8]) -> Option<ProcessId> {
    let digits = path.strip_prefix(b"/proc/")?.split(|&byte| byte == b'/').next()?;
    str::from_utf8(digits).ok()?.parse().ok().map(ProcessId)
}

fn open(path: &'static [u8]) -> RunFile {
    let flags = libc::O_RDWR | libc::O_CLOEXEC | libc::O_NONBLOCK | libc::O_NOCTTY;
    // SAFETY: the path is the end of a C string.
    let file = unsafe { kernel::call(libc::SYS_open, [path.as_ptr().addr(), flags as usize]) };
    RunFile(file as c_int)
}

fn join(file: RunFile, supervisor: ProcessId, token: Option<&[u8]>) -> Option<RunFile> {
    kernel::status_of(file.0).filter(|status| status.st_size >= channel::SIZE as i64)?;
    let start = kernel::map_shared(file.0, channel::SIZE)?;
    let base = core::ptr::with_exposed_provenance_mut(start);
    // SAFETY: a new mapping of the right size, which is unmapped only if nothing refers to it.
    let channel = unsafe { Channel::from_mapping(base) };
    let is_meant =
        |token| str::from_utf8(token).is_ok_and(|token| token.parse() == Ok(channel.token()));
    match channel.check() {
        Ok(()) if token.is_none_or(is_meant) => {
            RUN.store(base, Relaxed);
            SUPERVISOR.store(supervisor.0, Relaxed);
            return Some(file);
        }
        Err(Mismatch::OtherVersion) => channel.count_loss(),
        Ok(()) | Err(Mismatch::NotAChannel) => {}
    }
    // SAFETY: as above. Whoever has it mapped counts as watched.
    unsafe { kernel::unmap(start, channel::SIZE) };
    None
}
