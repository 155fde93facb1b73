//! The user's own analysers, from shared libraries. Together they are one [`Analyser`] on the stream.
//!
//! They are loaded when the first watched module starts: at the runtime's own start, the loader is not
//! ready for that. The child of a `fork` starts them anew, because another thread may have been in the
//! middle of a callback.

mod after;
mod events;
mod instance;
mod services;

use super::intercept::dlopen;
use super::{report, settings, thread};
use crate::base::spin::Spin;
use alloc::{boxed::Box, format, string::String, vec::Vec};
use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};
use instance::Instance;
use unrace_detect::{Analyser, Finding, HappensBefore};
use unrace_model::status::USAGE;
use unrace_model::{Body, Event, Operation, PluginFile, PluginMessage};
use unrace_plugin::abi;

static IS_LOADING: AtomicBool = AtomicBool::new(false);
/// In the order of the settings, once all are loaded.
static LIBRARIES: AtomicPtr<Vec<&'static abi::Plugin>> = AtomicPtr::new(core::ptr::null_mut());
static STATE: Spin<State> = Spin::new(State::NEW);

struct State {
    instances: Vec<&'static Instance>,
    /// The starts of threads that came before the plug-ins'.
    early_threads: Vec<Event>,
    unfinished: after::Unfinished,
}

// SAFETY: an instance belongs to no thread, and is used under the lock.
unsafe impl Send for State {}

struct Plugins;

/// Called at start-up, and again in the child of a `fork`.
pub fn analyser() -> Option<Box<dyn Analyser>> {
    if settings::get().plugins.is_empty() {
        return None;
    }
    // SAFETY: at both moments there is one thread.
    unsafe { STATE.recover(|| State::NEW) };
    core::mem::forget(core::mem::replace(&mut *STATE.lock(), State::NEW));
    Some(Box::new(Plugins))
}

/// Watched code is about to run. The runtime is at work meanwhile, so no constructor is watched.
pub fn load() {
    thread::enter(|_| {
        let files = &settings::get().plugins;
        if !files.is_empty() && !IS_LOADING.swap(true, Relaxed) {
            let libraries =
                files.iter().map(|file| open(file).unwrap_or_else(|why| refuse(file, why)));
            LIBRARIES.store(Box::into_raw(Box::new(libraries.collect())), Release);
            STATE.lock().start_if_loaded();
        }
    });
}

pub fn has_path(path: &[u8]) -> bool {
    settings::get().plugins.iter().any(|file| file.path == path)
}

fn open(file: &PluginFile) -> Result<&'static abi::Plugin, String> {
    let path = [&file.path[..], b"\0"].concat();
    // SAFETY: the user has asked for this library to run. Every ABI begins with its version.
    unsafe {
        let library = dlopen::real(path.as_ptr() as usize, libc::RTLD_NOW | libc::RTLD_LOCAL)
            as *mut libc::c_void;
        if library.is_null() {
            let error = CStr::from_ptr(libc::dlerror()).to_bytes();
            let cause = error.strip_prefix(&[&file.path[..], b": "].concat()[..]).unwrap_or(error);
            return Err(format!(
                "it cannot be loaded ({}). Build it with `cc -shared -fPIC`, or as a Rust cdylib",
                String::from_utf8_lossy(cause)
            ));
        }
        let plugin = libc::dlsym(library, abi::SYMBOL.as_ptr()).cast::<abi::Plugin>();
        match plugin.cast::<u32>().as_ref() {
            Some(&abi::VERSION) => Ok(&*plugin),
            None | Some(0) => Err("it defines no plug-in. Add UNRACE_PLUGIN(...) in C, or \
                                   unrace_plugin::export!(...) in Rust"
                .into()),
            Some(version) => Err(format!(
                "it needs ABI {version}, and this unrace has ABI {}. Upgrade unrace, or build it \
                 with the header that `unrace plugin-header` prints",
                abi::VERSION
            )),
        }
    }
}

fn refuse(file: &PluginFile, reason: String) -> ! {
    report::ask::<()>(Body::Plugin(PluginMessage::Refused { path: file.path.clone(), reason }));
    crate::base::kernel::exit(USAGE)
}

impl State {
    const NEW: Self = Self {
        instances: Vec::new(),
        early_threads: Vec::new(),
        unfinished: after::Unfinished::NEW,
    };

    fn start_if_loaded(&mut self) {
        // SAFETY: set once, and never freed.
        let libraries = unsafe { LIBRARIES.load(Acquire).as_ref() };
        if let Some(libraries) = libraries.filter(|_| self.instances.is_empty()) {
            let files = settings::get().plugins.iter().zip(libraries);
            self.instances = files.map(|(file, library)| Instance::start(file, library)).collect();
            core::mem::take(&mut self.early_threads).iter().for_each(|start| self.tell(start));
        }
    }

    fn tell(&mut self, event: &Event) {
        let Some(told) = events::to_plugin(event) else { return };
        let instances = &self.instances;
        if instances.iter().any(|instance| instance.wants_after_access()) {
            let after = |access: &_| instances.iter().for_each(|it| it.tell_after_access(access));
            self.unfinished.advance(&told, after);
        }
        instances.iter().for_each(|instance| instance.tell(&told));
    }

    fn hand_over(&self, found: &mut dyn FnMut(Finding)) {
        self.instances.iter().flat_map(|instance| instance.take_findings()).for_each(found);
    }
}

impl Analyser for Plugins {
    fn observe(&mut self, event: &Event, _: &HappensBefore, found: &mut dyn FnMut(Finding)) {
        let mut state = STATE.lock();
        state.start_if_loaded();
        match event.operation {
            _ if !state.instances.is_empty() => state.tell(event),
            Operation::Start => state.early_threads.push(*event),
            Operation::End => state.early_threads.retain(|start| start.thread != event.thread),
            _ => {}
        }
        state.hand_over(found);
    }

    fn finish(&mut self, found: &mut dyn FnMut(Finding)) {
        let state = &mut *STATE.lock();
        let instances = &state.instances;
        state
            .unfinished
            .finish(|access| instances.iter().for_each(|it| it.tell_after_access(access)));
        instances.iter().for_each(|instance| instance.finish());
        state.hand_over(found);
    }
}
