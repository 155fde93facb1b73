//! The part of unrace that lives in the tested process.
#![cfg_attr(not(test), no_std)]

#[cfg(feature = "guest")]
mod guest {
    #[unsafe(no_mangle)]
    static mut __unrace_reporter_path: [u8; unrace_model::abi::REPORTER_PATH_CAPACITY] = {
        let mut field = [0; unrace_model::abi::REPORTER_PATH_CAPACITY];
        field.split_at_mut(16).0.copy_from_slice(unrace_model::abi::REPORTER_PATH_MARKER);
        field
    };

    struct Heap;
    // SAFETY: refusing every request keeps the contract.
    unsafe impl core::alloc::GlobalAlloc for Heap {
        unsafe fn alloc(&self, _: core::alloc::Layout) -> *mut u8 {
            core::ptr::null_mut()
        }
        unsafe fn dealloc(&self, _: *mut u8, _: core::alloc::Layout) {}
    }
    #[global_allocator]
    static HEAP: Heap = Heap;

    #[panic_handler]
    fn panic(_: &core::panic::PanicInfo) -> ! {
        // SAFETY: ends the process.
        unsafe { libc::abort() }
    }
}
