//! Accesses to memory, and memory that comes and goes.

use super::caller::Caller;
use super::modules::{self, Code};
use super::thread::{self, Thread, local};
use super::{regions, sync};
use crate::base::layout::WORD;
use crate::shadow::{self, Block};
use crate::sites::Deed;
use unrace_model::AccessKind;

/// One of the program's own accesses, which its inline check has not found to be a repeat.
#[inline(always)]
pub fn access<const SIZE: usize>(address: usize, kind: AccessKind, pc: usize) {
    let deed = const { &Deed::Access(SIZE as u8) };
    let local = local();
    if !local.is_recording() {
        return;
    }
    let offset = address % WORD;
    if SIZE > WORD || offset + SIZE > WORD {
        return if kind.writes() {
            write_across_words(address, pc, SIZE, deed)
        } else {
            read_across_words(address, pc, SIZE, deed)
        };
    }
    let bytes = (((1_u32 << SIZE.min(WORD)) - 1) << offset) as u8;
    if !shadow::is_repeat(local.key.get(), address, bytes, kind) {
        thread::enter_to_record(|thread| {
            let point = thread.point(pc, deed);
            thread.recorder.access_word(address, bytes, kind, point);
        });
    }
}

#[inline(never)]
fn read_across_words(address: usize, pc: usize, size: usize, deed: &'static Deed) {
    access_range(address, size, AccessKind::Read, |thread| thread.point(pc, deed));
}

#[inline(never)]
fn write_across_words(address: usize, pc: usize, size: usize, deed: &'static Deed) {
    access_range(address, size, AccessKind::Write, |thread| thread.point(pc, deed));
}

#[inline(always)]
fn access_range(
    start: usize,
    size: usize,
    kind: AccessKind,
    point: impl FnOnce(&Thread) -> crate::sites::SiteId,
) {
    if size > 0 && local().is_recording() {
        thread::enter_to_record(|thread| {
            let end = start.saturating_add(size);
            if let Some(start) = thread.recorder.skip_repeats(&(start..end), kind) {
                let point = point(thread);
                thread.range_size = size;
                thread.recorder.access_range(start..end, kind, point);
            }
        });
    }
}

/// A read on behalf of `caller`. Unwatched libraries may synchronise in ways that we cannot see,
/// so what they ask of the C library does not count.
#[inline(never)]
pub fn read(caller: Caller, start: usize, size: usize) {
    if modules::code_at(caller.pc) != Code::Unwatched {
        access_range(start, size, AccessKind::Read, |thread| thread.point_of_call(caller, true));
    }
}

#[inline(never)]
pub fn write(caller: Caller, start: usize, size: usize) {
    if modules::code_at(caller.pc) != Code::Unwatched {
        access_range(start, size, AccessKind::Write, |thread| thread.point_of_call(caller, true));
    }
}

/// The access that an atomic operation, or the use of a lock, makes to its own memory.
#[inline(always)]
pub fn record(thread: &mut Thread, caller: Caller, start: usize, size: usize, kind: AccessKind) {
    let range = start..start.saturating_add(size);
    if local().is_recording()
        && thread.recorder.skip_repeats(&range, kind).is_some()
        && modules::code_at(caller.pc) != Code::Unwatched
    {
        let point = thread.point_of_call(caller, true);
        thread.range_size = size;
        thread.recorder.access_range(range, kind, point);
    }
}

/// Drops all that is known about a range, which is about to be used anew.
#[inline]
pub fn forget(thread: &mut Thread, start: usize, size: usize) {
    thread.recorder.forget(start, size);
    sync::forget_objects(thread, start, size);
}

/// As [`forget`], for a range that goes back to the kernel.
pub fn discard(thread: &mut Thread, start: usize, size: usize) {
    thread.recorder.discard(start, size);
    sync::forget_objects(thread, start, size);
}

/// A heap block, as its allocator describes it.
#[derive(Clone, Copy)]
pub struct Allocation {
    pub start: usize,
    pub usable: usize,
    /// The word before the block is the allocator's.
    pub has_header: bool,
    /// The block is a mapping of its own.
    pub is_mapped: bool,
}

/// `size` bytes were asked for. The first `kept` were the program's before, and keep their past.
#[inline]
pub fn allocated(caller: Caller, block: Allocation, size: usize, kept: usize) {
    thread::enter(|thread| {
        let Allocation { start, usable, .. } = block;
        forget(thread, start + kept, usable.saturating_sub(kept));
        let point = thread.point_of_call(caller, false);
        let description = Block { start, size, thread: thread.id, point };
        if size >= Block::SIZE_LIMIT {
            regions::add(description, regions::Kind::Heap);
        } else if block.has_header {
            shadow::mark_block(description);
        }
    });
}

/// Freeing is a write. Not so from unwatched code, which often frees after counting references in
/// a way that we cannot see.
#[inline]
pub fn about_to_free(caller: Caller, block: Allocation) {
    if local().is_recording() && modules::is_watched(caller.pc) {
        thread::enter_to_record(|thread| {
            let point = thread.point_of_call(caller, true);
            thread.range_size = block.usable;
            thread.recorder.free(block.start, block.usable, point);
        });
    }
}

/// After the races of [`about_to_free`] are reported, and before the allocator has the block back.
#[inline]
pub fn giving_back(block: Allocation) {
    thread::enter_to_record(|thread| {
        if block.is_mapped {
            regions::remove(block.start, block.usable);
            discard(thread, block.start, block.usable);
        } else {
            sync::forget_objects(thread, block.start, block.usable);
        }
    });
}

pub fn mapped(caller: Caller, start: usize, size: usize) {
    thread::enter(|thread| {
        discard(thread, start, size);
        let point = thread.point_of_call(caller, false);
        regions::add(Block { start, size, thread: thread.id, point }, regions::Kind::Mapping);
    });
}

pub fn unmapping(start: usize, size: usize) {
    thread::enter(|thread| {
        regions::remove(start, size);
        discard(thread, start, size);
    });
}
