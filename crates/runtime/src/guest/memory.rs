//! Accesses to memory, and memory that comes and goes.

use super::caller::Caller;
use super::modules::{self, Code};
use super::thread::{self, Thread, local, points};
use super::{regions, sync};
use crate::shadow::{self, Block};
use crate::sites::Deed;
use unrace_model::AccessKind;

/// One of the program's own accesses, which its inline check has not found to be a repeat.
#[inline(always)]
pub fn access<const SIZE: usize>(address: usize, kind: AccessKind, pc: usize) {
    let deed = const { &Deed::Access(SIZE as u8) };
    if local().is_recording() {
        thread::enter_to_record(|thread| {
            thread
                .recorder
                .access::<SIZE>(address, kind, || points::of_access(pc, deed, &thread.held));
        });
    }
}

/// A read on behalf of `caller`.
#[inline(never)]
pub fn read(caller: Caller, start: usize, size: usize) {
    thread::enter_to_record(|thread| record(thread, caller, start, size, AccessKind::Read));
}

#[inline(never)]
pub fn write(caller: Caller, start: usize, size: usize) {
    thread::enter_to_record(|thread| record(thread, caller, start, size, AccessKind::Write));
}

/// An access on behalf of `caller`. Unwatched libraries may synchronise in ways that we cannot
/// see, so what they ask of the C library does not count.
#[inline(always)]
pub fn record(thread: &mut Thread, caller: Caller, start: usize, size: usize, kind: AccessKind) {
    if size > 0 && local().is_recording() && modules::code_at(caller.pc) != Code::Unwatched {
        thread.range_size = size;
        let point = || points::of_call(caller, Some(&thread.held));
        thread.recorder.access_range(start..start.saturating_add(size), kind, point);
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
