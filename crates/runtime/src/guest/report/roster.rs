//! This process's entries in the run's [`unrace_model::Roster`].

use super::connect::{run_channel, supervisor};
use crate::base::kernel;
use crate::guest::intercept::c_string;
use crate::guest::thread;
use core::ffi::c_int;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use unrace_model::{Body, MappedObject, ProcessId};

/// Whether this process has mapped, for writing, something that another program could map too.
static HAS_SHARED: AtomicBool = AtomicBool::new(false);

/// After an `mmap` that succeeded. The reporter then looks for unwatched processes with that file.
pub fn note_mapping(file: c_int, access: c_int, flags: c_int) {
    if flags & (libc::MAP_SHARED | libc::MAP_ANONYMOUS) == libc::MAP_SHARED
        && let Some(status) = kernel::status_of(file)
    {
        note(MappedObject::file(status.st_dev, status.st_ino), access & libc::PROT_WRITE != 0);
    }
}

/// As [`note_mapping`], after `shmat`.
pub fn note_segment(id: c_int, flags: c_int) {
    note(MappedObject::segment(id as u64), flags & libc::SHM_RDONLY == 0);
}

fn note(object: MappedObject, is_writable: bool) {
    HAS_SHARED.fetch_or(is_writable, Relaxed);
    if let Some(channel) = run_channel()
        && channel.roster().note_mapping(object, is_writable)
    {
        channel.ring_doorbell();
        kernel::wake_all(channel.doorbell());
    }
}

/// This process starts the program, or the shell command, at `command`. If that is unwatched, it may
/// use the shared memory and be gone before the reporter can see it do so.
pub fn note_launch(child: Option<u32>, command: usize) {
    let Some(channel) = run_channel() else { return };
    if child == Some(kernel::process_id()) {
        channel.roster().note_exec(ProcessId(kernel::process_id()));
    }
    if HAS_SHARED.load(Relaxed) && kernel::is_readable(command, 1) {
        // SAFETY: the program has passed it as a string.
        let command = unsafe { c_string(command) };
        channel.roster().introduce_once(command, || {
            thread::enter(|_| {
                super::post(Body::Launch { child: child.map(ProcessId), command: command.to_vec() })
            });
        });
    }
}

/// Whether `parent` is `unrace run`, and has this process only because its own parent ended.
pub fn is_adopted_by(parent: ProcessId) -> bool {
    let own = ProcessId(kernel::process_id());
    parent.0 != 0
        && parent == supervisor()
        && run_channel().is_some_and(|channel| !channel.roster().is_program(own))
}
