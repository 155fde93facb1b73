//! What the run asks of this process.

use super::report;
use alloc::boxed::Box;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use unrace_model::Settings;

static SETTINGS: AtomicPtr<Settings> = AtomicPtr::new(core::ptr::null_mut());

pub fn load() {
    let settings = report::settings_of_run().unwrap_or_default();
    SETTINGS.store(Box::into_raw(Box::new(settings)), Relaxed);
}

pub fn get() -> &'static Settings {
    // SAFETY: set once, while there is one thread, and never freed.
    unsafe { SETTINGS.load(Relaxed).as_ref() }.expect("the runtime has started")
}
