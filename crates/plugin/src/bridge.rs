//! What [`crate::export!`] needs: C callbacks that no panic leaves, and the allocator.

use crate::host::from_c;
use crate::{Event, Host, Plugin, abi};
use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::{c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

pub const fn describe<P: Plugin>() -> abi::Plugin {
    macro_rules! callback {
        ($method:ident $(, $then:ident)?) => {{
            unsafe extern "C" fn call<P: Plugin>(host: *mut abi::Host, event: *const abi::Event) {
                // SAFETY: unrace calls this after `start`, with an event. An `Event` is the same.
                unsafe {
                    let event = &*event.cast::<Event>();
                    with_plugin(host, |plugin: &mut P, host| {
                        plugin.$method(host, event);
                        $(host.$then(event.thread);)?
                    });
                }
            }
            Some(call::<P>)
        }};
    }
    abi::Plugin {
        abi: abi::VERSION,
        name: P::NAME.as_ptr(),
        start: Some(start::<P>),
        before_access: callback!(before_access),
        after_access: callback!(after_access),
        memory: callback!(memory),
        before_sync: callback!(before_sync),
        after_sync: callback!(after_sync),
        thread_start: callback!(thread_start),
        thread_end: callback!(thread_end, drop_thread_data),
        before_call: callback!(before_call),
        after_call: callback!(after_call),
        transaction: callback!(transaction),
        finish: Some(finish::<P>),
    }
}

unsafe extern "C" fn start<P: Plugin>(raw: *mut abi::Host, argument: *const c_char) {
    // SAFETY: unrace gives a live host and a string.
    unsafe {
        HEAP.get_or_init(|| Some(Heap { allocate: (*raw).allocate, free: (*raw).deallocate }));
        guarded(raw, |host| match P::start(host, &from_c(argument)) {
            Ok(plugin) => (*raw).data = Box::into_raw(Box::new(plugin)).cast(),
            Err(reason) => host.fail(&reason),
        });
    }
}

unsafe extern "C" fn finish<P: Plugin>(host: *mut abi::Host) {
    // SAFETY: unrace calls this after `start`.
    unsafe { with_plugin(host, P::finish) }
}

/// # Safety
/// Only in a callback after `start`. None comes if that has failed, and no two come at once.
unsafe fn with_plugin<P: Plugin>(raw: *mut abi::Host, work: impl FnOnce(&mut P, &mut Host)) {
    // SAFETY: the caller's promise.
    unsafe { guarded(raw, |host| work(&mut *(*raw).data.cast(), host)) }
}

/// # Safety
/// Only in a callback.
unsafe fn guarded(host: *mut abi::Host, work: impl FnOnce(&mut Host)) {
    let mut host = Host(host);
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| work(&mut host))) {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        host.fail(&format!("it panicked: {text}"));
        // Dropping it could panic again.
        std::mem::forget(panic);
    }
}

struct Heap {
    allocate: extern "C" fn(usize) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void, usize),
}

/// Nothing if memory was needed before `start`, as in a crate's own tests: then the system's serves.
static HEAP: OnceLock<Option<Heap>> = OnceLock::new();

const LARGEST_ALIGNMENT: usize = 4096;

pub struct Allocator;

// SAFETY: the heap is chosen once, and the host aligns a block for any type of its size.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match HEAP.get_or_init(|| None) {
            Some(_) if layout.align() > LARGEST_ALIGNMENT => std::ptr::null_mut(),
            Some(heap) => (heap.allocate)(layout.pad_to_align().size()).cast(),
            // SAFETY: the trait's contract.
            None => unsafe { System.alloc(layout) },
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the trait's contract.
        unsafe {
            match HEAP.get_or_init(|| None) {
                Some(heap) => (heap.free)(block.cast(), layout.pad_to_align().size()),
                None => System.dealloc(block, layout),
            }
        }
    }
}
