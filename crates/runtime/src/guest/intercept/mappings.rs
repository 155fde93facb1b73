//! Memory that is mapped, moved and unmapped.

use super::{errno, intercept};
use crate::base::kernel::{self, PAGE};
use crate::base::layout;
use crate::guest::caller::Caller;
use crate::guest::memory::{self, Allocation};
use crate::guest::startup;
use crate::sites::Deed;
use core::ffi::c_int;

const FAILED: usize = usize::MAX;

fn in_pages(size: usize) -> usize {
    size.checked_next_multiple_of(PAGE).unwrap_or(size)
}

fn mapped(caller: Caller, start: usize, size: usize) -> usize {
    if start != FAILED {
        memory::mapped(caller, start, in_pages(size));
    }
    start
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

intercept! { |real, caller|
    fn mmap | mmap64 (start: usize, size: usize, access: c_int, flags: c_int, file: c_int, offset: i64) -> usize {
        if flags & libc::MAP_FIXED != 0 && is_ours(start, size) {
            return refuse();
        }
        let start = real();
        if start != FAILED {
            crate::guest::report::note_mapping(file, access, flags);
        }
        mapped(caller, start, size)
    }

    // Forgets first: once the pages are gone, another thread may map them.
    fn munmap(start: usize, size: usize) -> c_int {
        if is_ours(start, size) {
            *errno() = libc::EINVAL;
            return -1;
        }
        if start.is_multiple_of(PAGE) && size < layout::INDEX_SPACE {
            let pages = Allocation { start, usable: in_pages(size), has_header: false, is_mapped: true };
            memory::about_to_free(Caller { deed: &Deed::Free("munmap"), ..caller }, pages);
            memory::unmapping(caller, start, in_pages(size));
        }
        real()
    }

    fn mremap(old: usize, old_size: usize, size: usize, flags: c_int, wanted: usize) -> usize {
        if flags & libc::MREMAP_FIXED != 0 && is_ours(wanted, size) {
            return refuse();
        }
        let (new, old_size) = (real(), in_pages(old_size));
        if new != old {
            mapped(caller, new, size);
        } else if size > old_size {
            mapped(caller, old + old_size, size - old_size);
        }
        new
    }

    fn shmat(id: c_int, wanted: usize, flags: c_int) -> usize {
        let start = real();
        if start != FAILED {
            crate::guest::report::note_segment(id, flags);
        }
        // SAFETY: zeros are a valid description, and the kernel fills it in.
        let size = unsafe {
            let mut segment = core::mem::zeroed::<libc::shmid_ds>();
            kernel::call(libc::SYS_shmctl, [id as usize, libc::IPC_STAT as usize, (&raw mut segment).addr()]);
            segment.shm_segsz
        };
        mapped(caller, start, size)
    }

    // Locking all memory would fill terabytes of shadow.
    fn mlockall(flags: c_int) -> c_int {
        0
    }
}
