//! Records accesses in a process that has shared memory. Each is taken to its place, and leaves a
//! site there that other processes can read.

use super::recent_place;
use crate::base::kernel::PAGE;
use crate::base::layout;
use crate::guest::memory;
use crate::guest::processes::portable;
use crate::guest::thread::{self, Thread, local, points};
use crate::shadow::{self, Kind, Recorder, Route};
use crate::sites::{Deed, SiteId};
use core::ops::Range;

/// As [`memory::record_access`], for memory of either kind.
#[inline(never)]
pub extern "C" fn record<K: Kind, const SIZE: usize>(address: usize, pc: usize) {
    let place = recent_place(address).filter(|_| address % PAGE + SIZE <= PAGE);
    let Some(place) = place else { return record_in_pages::<K, SIZE>(address, pc) };
    if place == address {
        return match local().is_recording_private() {
            true => memory::record_access::<K, SIZE>(address, pc),
            false => shadow::pass_over(local().key.get(), address, SIZE),
        };
    }
    layout::prefetch(address);
    shadow::prefetch(place);
    match shadow::route::<K, SIZE>(local().key.get(), place) {
        Route::Repeat => {}
        Route::Begin => record_briefly::<K, SIZE, false>(address, pc, place),
        Route::Merge => record_briefly::<K, SIZE, true>(address, pc, place),
        Route::Full => record_in_full::<K, SIZE>(address, pc, place),
    }
}

#[inline(never)]
extern "C" fn record_briefly<K: Kind, const SIZE: usize, const MERGES: bool>(
    address: usize,
    pc: usize,
    place: usize,
) {
    let is_recorded = thread::enter_briefly(
        #[inline(always)]
        |thread| {
            let point = points::of_recent_access(pc, &thread.held).filter(|_| thread.is_published);
            let point = portable::recent(point?)?;
            at(
                thread,
                place,
                #[inline(always)]
                |recorder| match MERGES {
                    true => recorder.try_merge::<K, SIZE>(place, || Some(point)),
                    false => recorder.try_begin::<K, SIZE>(place, || Some(point)),
                },
            )
        },
    );
    if is_recorded.is_none() {
        record_in_full::<K, SIZE>(address, pc, place);
    }
}

#[inline(never)]
extern "C" fn record_in_full<K: Kind, const SIZE: usize>(address: usize, pc: usize, place: usize) {
    if shadow::is_repeat::<K, SIZE>(local().key.get(), place) && local().deferred_signals.get() == 0
    {
        return;
    }
    thread::enter_to_record(
        #[inline(always)]
        |thread| {
            let place = if thread.is_published { place } else { super::place(thread, address) };
            let point = points::of_access(pc, Deed::access(SIZE), &thread.held);
            record_at::<K, SIZE>(thread, place, point);
        },
    );
}

#[cold]
#[inline(never)]
extern "C" fn record_in_pages<K: Kind, const SIZE: usize>(address: usize, pc: usize) {
    record_range::<K>(address..address + SIZE, |thread| {
        points::of_access(pc, Deed::access(SIZE), &thread.held)
    });
}

/// For a place that is shared.
#[inline(always)]
pub fn record_at<K: Kind, const SIZE: usize>(thread: &mut Thread, place: usize, point: SiteId) {
    let point = portable::export(point);
    at(
        thread,
        place,
        #[inline(always)]
        |recorder| recorder.access::<K, SIZE>(place, point),
    );
}

/// For memory of either kind.
#[inline(never)]
pub fn record_range<K: Kind>(mut range: Range<usize>, point: impl Fn(&mut Thread) -> SiteId) {
    while !range.is_empty() {
        let (start, length) = (range.start, range.len().min(PAGE - range.start % PAGE));
        range.start += length;
        let is_wanted = |place| place != start || local().is_recording_private();
        let skipped = recent_place(start).map_or(Some(0), |place| {
            is_wanted(place).then_some(())?;
            shadow::skip_repeats::<K>(local().key.get(), &(place..place + length))
                .map(|new| new - place)
        });
        let Some(skipped) = skipped else { continue };
        thread::enter_to_record(|thread| {
            let (place, point) = (super::place(thread, start), point(thread));
            let places = place + skipped..place + length;
            if !is_wanted(place) {
                return;
            } else if place == start {
                return thread.recorder.access_range::<K>(places, point);
            }
            let point = portable::export(point);
            at(thread, place, |recorder| recorder.access_range::<K>(places, point));
        });
    }
}

#[inline(always)]
fn at<R>(thread: &mut Thread, place: usize, work: impl FnOnce(&mut Recorder) -> R) -> R {
    thread.last_shared = thread.recorder.key();
    thread.recorder.working_on(place, work)
}
