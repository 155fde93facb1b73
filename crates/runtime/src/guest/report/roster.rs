//! This process's entries in the run's [`unrace_model::Roster`].

use super::connect::{run_channel, supervisor};
use crate::base::kernel;
use core::ffi::c_int;
use unrace_model::{MappedObject, ProcessId};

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
    if let Some(channel) = run_channel()
        && channel.roster().note_mapping(object, is_writable)
    {
        channel.ring_doorbell();
        kernel::wake_all(channel.doorbell());
    }
}

/// Whether `parent` is `unrace run`, and has this process only because its own parent ended.
pub fn is_adopted_by(parent: ProcessId) -> bool {
    let own = ProcessId(kernel::process_id());
    parent.0 != 0
        && parent == supervisor()
        && run_channel().is_some_and(|channel| !channel.roster().is_program(own))
}
