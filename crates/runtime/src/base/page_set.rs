//! Which pages of the program have something in a plane. Work on a range then costs what was
//! touched, not what was mapped.

use super::kernel::{self, PAGE};
use super::layout::{self, INDEX_SPACE};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Pages are looked at in groups, and a group that never held one is skipped whole.
const GROUP: usize = 512 * PAGE;
/// So is a stretch of groups. Each process has its own flags for these, which say nothing of shared places.
const STRETCH: usize = 512 * GROUP;

/// A flag for each page, each group and each stretch, in one of the tables of [`layout`].
/// All positions are indices, as [`layout::indices`] gives them.
#[derive(Clone, Copy)]
pub struct PageSet(pub usize);

impl PageSet {
    #[inline(always)]
    pub fn insert(self, index: usize) {
        if !self.contains(index) {
            self.stretch(index).store(true, Relaxed);
            self.group(index).store(true, Relaxed);
            self.page(index).store(true, Relaxed);
        }
    }

    #[inline(always)]
    pub fn contains(self, index: usize) -> bool {
        self.page(index).load(Relaxed)
    }

    /// Visits each longest part of `range` whose pages are all in the set.
    #[inline(always)]
    pub fn for_each_run(self, range: Range<usize>, mut visit: impl FnMut(Range<usize>)) {
        if range.start / PAGE == range.end / PAGE {
            return if self.contains(range.start) {
                visit(range)
            };
        }
        let next = |index: usize, step: usize| ((index / step + 1) * step).min(range.end);
        let mut index = range.start;
        while index < range.end {
            if !self.group(index).load(Relaxed) {
                let is_bare = !layout::is_shared(index) && !self.stretch(index).load(Relaxed);
                index = if is_bare { next(index, STRETCH) } else { next(index, GROUP) };
            } else if !self.contains(index) {
                index = next(index, PAGE);
            } else {
                let start = index;
                while index < range.end && self.contains(index) {
                    index = next(index, PAGE);
                }
                visit(start..index);
            }
        }
    }

    /// As `for_each_run`, and removes the pages that lie wholly inside `range`.
    #[inline(always)]
    pub fn drain(self, range: Range<usize>, mut visit: impl FnMut(Range<usize>)) {
        if range.len() < PAGE {
            return self.for_each_run(range, visit);
        }
        self.for_each_run(range, |run| {
            visit(run.clone());
            for index in kernel::whole_pages(run).step_by(PAGE) {
                self.page(index).store(false, Relaxed);
            }
        });
    }

    /// The memory that holds what the set knows of `range`.
    pub fn storage_of(self, range: Range<usize>) -> [Range<usize>; 2] {
        [Self::page, Self::group].map(|flag| {
            flag(self, range.start).as_ptr().addr()..flag(self, range.end).as_ptr().addr()
        })
    }

    #[inline(always)]
    fn page(self, index: usize) -> &'static AtomicBool {
        // SAFETY: inside this set's table.
        unsafe { layout::at(self.0 + index % INDEX_SPACE / PAGE) }
    }

    #[inline(always)]
    fn group(self, index: usize) -> &'static AtomicBool {
        // SAFETY: inside this set's table.
        unsafe { layout::at(self.0 + INDEX_SPACE / PAGE + index % INDEX_SPACE / GROUP) }
    }

    #[inline(always)]
    fn stretch(self, index: usize) -> &'static AtomicBool {
        let first = self.0 + INDEX_SPACE / PAGE + INDEX_SPACE / GROUP;
        // SAFETY: inside this set's table.
        unsafe { layout::at(first + index % INDEX_SPACE / STRETCH) }
    }
}
