//! Drives the shadow memory as the runtime does, on addresses that no real data has.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, Once};
use unrace_model::{AccessKind, StackId, abi};
use unrace_runtime::base::layout;
use unrace_runtime::shadow::{self, Kind, Race, Recorder, Route};
use unrace_runtime::sites::{self, Deed, Node, SiteId};

/// Shadow memory and orphans are global, so one test runs at a time.
pub fn exclusive_use() -> MutexGuard<'static, ()> {
    static RESERVE: Once = Once::new();
    static IN_USE: Mutex<()> = Mutex::new(());
    RESERVE.call_once(|| assert!(layout::reserve(), "no address space for shadow memory"));
    let guard = IN_USE.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    shadow::clear_orphans();
    guard
}

/// The start of `size` unused bytes, of which the first 40 end a page.
pub fn fresh_memory(size: usize) -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1 << 40);
    NEXT.fetch_add(size.next_multiple_of(4096) + 4096, Relaxed) + 4096 - 40
}

fn point(stack: StackId) -> SiteId {
    let pc = stack.0 as usize + 1;
    let node = Node::Point { stack: SiteId::NONE, locks: SiteId::NONE, pc, deed: &Deed::Range };
    sites::intern(pc as u64, sites::BUDGET, node).unwrap()
}

pub fn stack_of(point: SiteId) -> StackId {
    let Some(Node::Point { pc, .. }) = sites::node(point) else { panic!("{point:?} is no point") };
    StackId(pc as u32 - 1)
}

/// The check that `unrace cc` puts before each access.
fn passes_inline_check(recorder: &Recorder, address: usize, size: usize, writes: bool) -> bool {
    let entry = |address: usize| {
        let place = (address as u64 & abi::WORD_MASK) + abi::NEWEST_ENTRIES;
        // SAFETY: shadow memory is reserved.
        unsafe { (place as *const u64).read_volatile() ^ recorder.key().0 }
    };
    let differences = entry(address) | if size == 16 { entry(address + 8) } else { 0 };
    differences & shadow::repeat_mask(address % 8, size.min(8), writes) == 0
}

fn access_as<K: Kind>(recorder: &mut Recorder, address: usize, size: usize, stack: StackId) {
    match size {
        1 => access_sized::<K, 1>(recorder, address, stack),
        2 => access_sized::<K, 2>(recorder, address, stack),
        4 => access_sized::<K, 4>(recorder, address, stack),
        8 => access_sized::<K, 8>(recorder, address, stack),
        16 => access_sized::<K, 16>(recorder, address, stack),
        _ => {
            if let Some(start) =
                shadow::skip_repeats::<K>(recorder.key(), &(address..address + size))
            {
                recorder.access_range::<K>(start..address + size, point(stack));
            }
        }
    }
}

fn access_sized<K: Kind, const SIZE: usize>(
    recorder: &mut Recorder,
    address: usize,
    stack: StackId,
) {
    let passes_inline =
        !K::KIND.is_atomic() && passes_inline_check(recorder, address, SIZE, K::KIND.writes());
    let recent = || Some(point(stack));
    let is_done = passes_inline
        || match shadow::route::<K, SIZE>(recorder.key(), address) {
            Route::Repeat => true,
            Route::Begin => recorder.try_begin::<K, SIZE>(address, recent).is_some(),
            Route::Merge => recorder.try_merge::<K, SIZE>(address, recent).is_some(),
            Route::Full => false,
        };
    if !is_done && !shadow::is_repeat::<K, SIZE>(recorder.key(), address) {
        recorder.access::<K, SIZE>(address, point(stack));
    }
}

pub fn access(
    recorder: &mut Recorder,
    address: usize,
    size: usize,
    kind: AccessKind,
    stack: StackId,
) -> Vec<Race> {
    match kind {
        AccessKind::Read => access_as::<shadow::Read>(recorder, address, size, stack),
        AccessKind::Write => access_as::<shadow::Write>(recorder, address, size, stack),
        AccessKind::AtomicRead => access_as::<shadow::AtomicRead>(recorder, address, size, stack),
        AccessKind::AtomicWrite => access_as::<shadow::AtomicWrite>(recorder, address, size, stack),
    }
    std::mem::take(&mut recorder.races)
}

pub fn free(recorder: &mut Recorder, address: usize, size: usize, stack: StackId) -> Vec<Race> {
    recorder.free(address, size, point(stack));
    std::mem::take(&mut recorder.races)
}
