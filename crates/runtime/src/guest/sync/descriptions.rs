//! What this process knows of its descriptors that `fstat` does not tell: which event counter one
//! is, and which are copies of one *open file description*. A fork inherits it; `exec` forgets it.

use crate::base::kernel;
use crate::commons::Part;
use crate::guest::thread::local;
use core::ffi::{c_int, c_uint};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

const REMEMBERED: usize = 4096;
/// Only this many are looked at when a process is started.
const SURVEYED: usize = 128;
const IS_COPIED: u64 = 1 << 31;

struct Known {
    counter: AtomicU32,
    /// The low half of the inode, which tells of a close that we missed, above a [`Description`].
    description: AtomicU64,
}

static KNOWN: [Known; REMEMBERED] =
    [const { Known { counter: AtomicU32::new(0), description: AtomicU64::new(0) } }; REMEMBERED];
/// Nothing is known from this one on.
static END: AtomicUsize = AtomicUsize::new(0);
static HAS_PASSED_ANY: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
pub struct Description {
    /// Run-wide. Copies that we have not seen made have different ones.
    pub serial: u32,
    /// It is known to have, or have had, another descriptor.
    pub is_copied: bool,
}

fn new_serial() -> u32 {
    // SAFETY: the part's one type.
    let issued = unsafe { Part::Descriptions.get::<AtomicU32>() };
    issued.fetch_add(1, Relaxed) % (IS_COPIED as u32 - 1) + 1
}

/// The child of a `vfork` has descriptors of its own, but this table is its parent's.
fn to_change(file: c_int) -> Option<&'static Known> {
    let known = KNOWN.get(file as usize).filter(|_| !local().in_vfork.get())?;
    if file as usize >= END.load(Relaxed) {
        END.fetch_max(file as usize + 1, Relaxed);
    }
    Some(known)
}

pub fn of(file: c_int, inode: u64) -> Description {
    let mut packed = KNOWN.get(file as usize).map_or(0, |known| known.description.load(Relaxed));
    if packed == 0 || packed >> 32 != u64::from(inode as u32) {
        packed = inode << 32 | u64::from(new_serial());
        to_change(file).inspect(|known| known.description.store(packed, Relaxed));
    }
    Description { serial: (packed & !IS_COPIED) as u32, is_copied: packed & IS_COPIED != 0 }
}

/// Whether closing `file` is sure to close its description.
pub fn is_last(file: c_int, description: Description) -> bool {
    !description.is_copied && (file as usize) < SURVEYED && !HAS_PASSED_ANY.load(Relaxed)
}

pub fn counter(file: c_int) -> Option<u32> {
    Some(KNOWN.get(file as usize)?.counter.load(Relaxed)).filter(|&serial| serial != 0)
}

pub fn made_counter(file: c_int) {
    to_change(file).inspect(|known| known.counter.store(new_serial(), Relaxed));
}

fn mark_as_copied(file: c_int) {
    if let (Some(known), Some(status)) = (to_change(file), kernel::status_of(file)) {
        of(file, status.st_ino);
        known.description.fetch_or(IS_COPIED, Relaxed);
    }
}

/// After `dup` or one of its kin has returned `new`.
pub fn copied(old: c_int, new: c_int) {
    if new >= 0 && new != old {
        mark_as_copied(old);
        if let (Some(old), Some(new)) = (KNOWN.get(old as usize), to_change(new)) {
            new.counter.store(old.counter.load(Relaxed), Relaxed);
            new.description.store(old.description.load(Relaxed), Relaxed);
        }
    }
}

/// Before another process gets copies of all descriptors.
pub fn copying_all() {
    let mut files: [_; SURVEYED] =
        core::array::from_fn(|file| libc::pollfd { fd: file as c_int, events: 0, revents: 0 });
    if local().in_vfork.get() || !kernel::poll_at_once(&mut files) {
        return passing_some();
    }
    for file in files {
        match file.revents & libc::POLLNVAL {
            0 => mark_as_copied(file.fd),
            _ => closed(file.fd as c_uint, file.fd as c_uint),
        }
    }
}

/// Before another process gets copies of some.
pub fn passing_some() {
    HAS_PASSED_ANY.store(true, Relaxed);
}

pub fn closed(first: c_uint, last: c_uint) {
    let files = first as usize..END.load(Relaxed).min(last as usize + 1);
    for known in files.filter_map(|file| to_change(file as c_int)) {
        known.counter.store(0, Relaxed);
        known.description.store(0, Relaxed);
    }
}
