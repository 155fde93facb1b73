//! Calls that make, remove and look up names, and those that change or tell a file's size.

use super::results::stored;
use super::strings::read_string;
use super::{c_string, errno, intercept, on_success};
use crate::guest::caller::Caller;
use crate::guest::sync::descriptors;
use crate::guest::sync::names::{self, Path};
use crate::guest::thread;
use core::ffi::{c_int, c_uint};
use libc::stat as Status;

const SHARED_MEMORY: &[u8] = b"/dev/shm/";
const QUEUES: &[u8] = b"/dev/mqueue/";

/// What a call returns.
pub trait Outcome: Copy {
    fn is_success(self) -> bool;
}

impl Outcome for c_int {
    fn is_success(self) -> bool {
        self >= 0
    }
}

/// A pointer.
impl Outcome for usize {
    fn is_success(self) -> bool {
        self != 0
    }
}

/// For a call after whose success the name exists, or else does not.
fn after<R: Outcome>(path: Path, exists: bool, result: R) -> R {
    if names::matter() {
        match (result.is_success(), *errno()) {
            (true, _) => names::looked_up(path, exists),
            // The second is from a folder of `/proc` whose process has just gone.
            (false, libc::ENOENT | libc::ESRCH) => names::looked_up(path, false),
            (false, libc::EEXIST | libc::ENOTEMPTY) => names::looked_up(path, true),
            _ => {}
        }
    }
    result
}

pub fn looking_up<R: Outcome>(path: Path, result: R) -> R {
    after(path, true, result)
}

pub fn opening<R: Outcome>(path: Path, flags: c_int, real: impl FnOnce() -> R) -> R {
    let (fifo, result) = (names::opening(path, flags), real());
    fifo.filter(|_| result.is_success()).into_iter().for_each(names::met);
    looking_up(path, result)
}

/// As `fopen` does, with this mode.
pub fn opening_stream(path: usize, mode: usize, real: impl FnOnce() -> usize) -> usize {
    // SAFETY: the library is about to read it too.
    let flags = match unsafe { c_string(mode) } {
        [b'r', ..] => 0,
        mode if mode.contains(&b'x') => libc::O_CREAT | libc::O_EXCL,
        _ => libc::O_CREAT,
    };
    opening(Path::new(path), flags, real)
}

fn making(path: Path, real: impl FnOnce() -> c_int) -> c_int {
    names::changing(path, true);
    after(path, true, real())
}

pub fn removing(path: Path, real: impl FnOnce() -> c_int) -> c_int {
    names::changing(path, false);
    after(path, false, real())
}

pub fn renaming(old: Path, new: Path, real: impl FnOnce() -> c_int) -> c_int {
    removing(old, || making(new, real))
}

fn saw_status(caller: Caller, status: *mut Status) {
    // SAFETY: the kernel has just filled it in.
    if let Some(status) = unsafe { stored(caller, status).as_ref() }.filter(|_| names::matter()) {
        thread::enter(|thread| descriptors::saw_file(thread, status));
    }
}

fn resizing(file: c_int, real: impl FnOnce() -> c_int) -> c_int {
    if names::matter() {
        descriptors::sending(file);
    }
    real()
}

intercept! { |real, caller|
    fn open | open64 | __open_2 | __open64_2 (path: usize, flags: c_int, mode: c_uint) -> c_int {
        opening(Path::new(path), flags, real)
    }

    fn openat | openat64 | __openat_2 | __openat64_2 (folder: c_int, path: usize, flags: c_int, mode: c_uint) -> c_int {
        opening(Path::at(folder, path), flags, real)
    }

    fn creat | creat64 (path: usize, mode: c_uint) -> c_int {
        opening(Path::new(path), libc::O_CREAT, real)
    }

    fn shm_open(name: usize, flags: c_int, mode: c_uint) -> c_int {
        opening(Path::under(SHARED_MEMORY, name), flags, real)
    }

    fn shm_unlink(name: usize) -> c_int {
        removing(Path::under(SHARED_MEMORY, name), real)
    }

    fn mq_open(name: usize, flags: c_int, mode: c_uint, attributes: usize) -> c_int {
        opening(Path::under(QUEUES, name), flags, real)
    }

    fn mq_unlink(name: usize) -> c_int {
        removing(Path::under(QUEUES, name), real)
    }

    fn mkdir | mkfifo (path: usize, mode: c_uint) -> c_int {
        making(Path::new(path), real)
    }

    fn mkdirat | mkfifoat (folder: c_int, path: usize, mode: c_uint) -> c_int {
        making(Path::at(folder, path), real)
    }

    fn link | symlink (target: usize, path: usize) -> c_int {
        making(Path::new(path), real)
    }

    fn linkat(old_folder: c_int, old: usize, folder: c_int, path: usize, flags: c_int) -> c_int {
        making(Path::at(folder, path), real)
    }

    fn symlinkat(target: usize, folder: c_int, path: usize) -> c_int {
        making(Path::at(folder, path), real)
    }

    fn unlink | rmdir | remove (path: usize) -> c_int {
        removing(Path::new(path), real)
    }

    fn unlinkat(folder: c_int, path: usize, flags: c_int) -> c_int {
        removing(Path::at(folder, path), real)
    }

    fn rename(old: usize, new: usize) -> c_int {
        renaming(Path::new(old), Path::new(new), real)
    }

    // The first takes no flags.
    fn renameat | renameat2 (old_folder: c_int, old: usize, folder: c_int, new: usize, flags: c_uint) -> c_int {
        renaming(Path::at(old_folder, old), Path::at(folder, new), real)
    }

    fn access | euidaccess | eaccess (path: usize, mode: c_int) -> c_int {
        looking_up(Path::new(path), real())
    }

    fn faccessat(folder: c_int, path: usize, mode: c_int, flags: c_int) -> c_int {
        looking_up(Path::at(folder, path), real())
    }

    fn statx(folder: c_int, path: usize, flags: c_int, wanted: c_uint, status: usize) -> c_int {
        looking_up(Path::at(folder, path), real())
    }

    fn opendir(path: usize) -> usize {
        looking_up(Path::new(path), real())
    }

    fn readdir | readdir64 (folder: usize) -> *const libc::dirent {
        let entry = real();
        if !entry.is_null() && names::matter() {
            // SAFETY: the library has just filled the entry in.
            names::found(names::key(unsafe { c_string((&raw const (*entry).d_name).addr()) }));
        }
        entry
    }

    fn stat | stat64 | lstat | lstat64 (path: usize, status: *mut Status) -> c_int {
        on_success(looking_up(Path::new(path), real()), || {
            read_string(caller, path);
            saw_status(caller, status);
        })
    }

    fn fstatat | fstatat64 (folder: c_int, path: usize, status: *mut Status, flags: c_int) -> c_int {
        on_success(looking_up(Path::at(folder, path), real()), || saw_status(caller, status))
    }

    fn fstat | fstat64 (file: c_int, status: *mut Status) -> c_int {
        on_success(real(), || saw_status(caller, status))
    }

    // Each takes at most three more integers.
    fn ftruncate | ftruncate64 | fallocate | fallocate64 | posix_fallocate | posix_fallocate64 | fchmod (file: c_int, second: usize, third: usize, fourth: usize) -> c_int {
        resizing(file, real)
    }
}
