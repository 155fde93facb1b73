//! Memory that is mapped, moved and unmapped.

use super::{errno, intercept};
use crate::base::kernel::{self, PAGE};
use crate::base::layout;
use crate::guest::caller::Caller;
use crate::guest::shared::{Object, mappings};
use crate::guest::sync::descriptors;
use crate::guest::{memory, report, startup, thread};
use core::ffi::c_int;
use unrace_model::SharedKind;

const FAILED: usize = usize::MAX;

fn in_pages(size: usize) -> usize {
    size.checked_next_multiple_of(PAGE).unwrap_or(size)
}

fn is_ours(start: usize, size: usize) -> bool {
    startup::is_done() && layout::overlaps_runtime(&(start..start.saturating_add(size)))
}

fn refuse() -> usize {
    kernel::write_error(
        b"unrace: refused to map at a fixed address that shadow memory needs; let the kernel choose\n",
    );
    *errno() = libc::ENOMEM;
    FAILED
}

pub fn map(
    caller: Caller,
    (wanted, size): (usize, usize),
    (access, flags): (c_int, c_int),
    file: c_int,
    offset: u64,
    real: impl FnOnce() -> usize,
) -> usize {
    if flags & libc::MAP_FIXED != 0 && is_ours(wanted, size) {
        return refuse();
    }
    let object = || match flags & libc::MAP_TYPE {
        libc::MAP_PRIVATE => None,
        _ if flags & libc::MAP_ANONYMOUS != 0 => Some((Object::anonymous(), 0)),
        _ => {
            if access & libc::PROT_WRITE != 0 {
                descriptors::mapped_for_writing(file);
            }
            Some((Object::of_file(file)?, offset))
        }
    };
    let start = real();
    if start != FAILED {
        report::note_mapping(file, access, flags);
        memory::mapped(caller, start, size, object);
    }
    start
}

/// Forgets first: once the pages are gone, another thread may map them.
pub fn unmap(caller: Caller, start: usize, size: usize, real: impl FnOnce() -> c_int) -> c_int {
    if is_ours(start, size) {
        *errno() = libc::EINVAL;
        return -1;
    }
    if start.is_multiple_of(PAGE) && size < layout::INDEX_SPACE {
        memory::unmapping(caller, start, in_pages(size));
    }
    real()
}

pub fn remap(
    caller: Caller,
    (old, old_size): (usize, usize),
    (wanted, size): (usize, usize),
    flags: c_int,
    real: impl FnOnce() -> usize,
) -> usize {
    if flags & libc::MREMAP_FIXED != 0 && is_ours(wanted, size) {
        return refuse();
    }
    let (old_size, size) = (in_pages(old_size), in_pages(size));
    let is_valid = old.is_multiple_of(PAGE) && old_size < layout::INDEX_SPACE;
    let Some((mapping, offset)) =
        thread::enter(|_| mappings::find(old).filter(|_| is_valid)).flatten()
    else {
        let new = real();
        if new != FAILED && (new != old || size > old_size) {
            let kept = if new == old { old_size } else { 0 };
            memory::mapped(caller, new + kept, size - kept, || None);
        }
        return new;
    };
    let given_up = if flags & libc::MREMAP_DONTUNMAP == 0 { old_size } else { 0 };
    // Other threads may go on using what cannot move.
    let kept = if flags & libc::MREMAP_MAYMOVE == 0 { given_up.min(size) } else { 0 };
    memory::unmapping(caller, old + kept, given_up - kept);
    let new = real();
    let (start, size) = if new == FAILED { (old, given_up) } else { (new, size) };
    if size > kept {
        let object = || Some((mapping.description.object.clone(), offset + kept as u64));
        memory::mapped(caller, start + kept, size - kept, object);
    }
    thread::enter(|_| drop(mapping));
    new
}

intercept! { |real, caller|
    fn mmap | mmap64 (start: usize, size: usize, access: c_int, flags: c_int, file: c_int, offset: u64) -> usize {
        map(caller, (start, size), (access, flags), file, offset, real)
    }

    fn munmap(start: usize, size: usize) -> c_int {
        unmap(caller, start, size, real)
    }

    fn mremap(old: usize, old_size: usize, size: usize, flags: c_int, wanted: usize) -> usize {
        remap(caller, (old, old_size), (wanted, size), flags, real)
    }

    fn shmat(id: c_int, wanted: usize, flags: c_int) -> usize {
        let start = real();
        if start != FAILED && let Some((object, size)) = thread::enter(|_| Object::of_segment(id)).flatten() {
            report::note_segment(id, flags);
            memory::mapped(caller, start, size, || Some((object, 0)));
        }
        start
    }

    fn shmdt(start: usize) -> c_int {
        let size = thread::enter(|_| {
            let (mapping, offset) = mappings::find(start)?;
            let is_segment = offset == 0 && mapping.description.object.kind() == SharedKind::SystemV;
            is_segment.then(|| in_pages(mapping.description.extent.end as usize))
        });
        size.flatten().inspect(|&size| memory::unmapping(caller, start, size));
        real()
    }

    // Locking all memory would fill terabytes of shadow.
    fn mlockall(flags: c_int) -> c_int {
        0
    }
}
