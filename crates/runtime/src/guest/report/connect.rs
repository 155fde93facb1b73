//! Finds the run that this process belongs to.

use crate::base::kernel;
use crate::guest::startup::Strings;
use core::ffi::c_int;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use unrace_model::channel::{self, Channel, Mismatch};

/// The channel of `unrace run`, if the process is part of one.
static RUN: AtomicPtr<u8> = AtomicPtr::new(core::ptr::null_mut());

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

/// Joins the run that the environment names. Uses no heap.
pub fn connect(environment: Strings) -> Option<RunFile> {
    let path = environment.variable(channel::ENVIRONMENT_VARIABLE)?;
    let flags = libc::O_RDWR | libc::O_CLOEXEC | libc::O_NONBLOCK | libc::O_NOCTTY;
    // SAFETY: the path is the end of a C string.
    let file = unsafe { kernel::call(libc::SYS_open, [path.as_ptr().addr(), flags as usize]) };
    let file = RunFile(file as c_int);
    kernel::status_of(file.0).filter(|status| status.st_size >= channel::SIZE as i64)?;
    let base = core::ptr::with_exposed_provenance_mut(kernel::map_shared(file.0, channel::SIZE)?);
    // SAFETY: a new mapping of the right size.
    let channel = unsafe { Channel::from_mapping(base) };
    match channel.check() {
        Ok(()) => RUN.store(base, Relaxed),
        Err(Mismatch::OtherVersion) => channel.count_loss(),
        Err(Mismatch::NotAChannel) => {}
    }
    run_channel().and(Some(file))
}
