//! One `--plugin` in one process: its callbacks, and what its services keep.

use super::services;
use crate::guest::intercept::{c_string, errno};
use crate::guest::report;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::{boxed::Box, ffi::CString, string::String, vec::Vec};
use core::cell::{Cell, RefCell, UnsafeCell};
use core::ffi::c_void;
use unrace_detect::Finding;
use unrace_model::{Body, PluginFile, PluginMessage};
use unrace_plugin::abi::{self, Kind};

/// Services get a pointer to `host`, which is one to all of this.
#[repr(C)]
pub struct Instance {
    host: UnsafeCell<abi::Host>,
    callbacks: &'static abi::Plugin,
    file: &'static PluginFile,
    pub name: &'static str,
    pub phase: Cell<Phase>,
    pub kept: RefCell<Kept>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Starting,
    Running,
    Stopped,
}

#[derive(Default)]
pub struct Kept {
    pub findings: Vec<Finding>,
    pub functions: BTreeSet<u32>,
    /// Boxed, because the plug-in holds pointers to them.
    pub thread_data: BTreeMap<u32, Box<*mut c_void>>,
    /// Function, file and line of each frame.
    pub stacks: BTreeMap<u32, Vec<(CString, CString, u32)>>,
    pub errors: BTreeSet<CString>,
}

impl Instance {
    pub fn start(file: &'static PluginFile, callbacks: &'static abi::Plugin) -> &'static Self {
        // SAFETY: the ABI makes it a string, if it is set.
        let name = match unsafe { c_string(callbacks.name.expose_provenance()) } {
            [] => file.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default(),
            name => name,
        };
        let instance: &Self = Box::leak(Box::new(Self {
            host: UnsafeCell::new(services::HOST),
            callbacks,
            file,
            name: String::from_utf8_lossy(name).into_owned().leak(),
            phase: Cell::new(Phase::Starting),
            kept: RefCell::default(),
        }));
        if let Some(start) = callbacks.start {
            let argument = [&file.argument[..], b"\0"].concat().leak();
            // SAFETY: a host, and a string.
            instance.call(|host| unsafe { start(host, argument.as_ptr().cast()) });
        }
        instance.phase.set(Phase::Running);
        instance
    }

    /// # Safety
    /// `host` must be one that a callback was given.
    pub unsafe fn behind(host: *mut abi::Host) -> &'static Self {
        // SAFETY: the caller's promise; instances are never freed.
        unsafe { &*host.cast::<Self>() }
    }

    pub fn tell(&self, event: &abi::Event) {
        let callbacks = self.callbacks;
        let is_wanted = || self.kept.borrow().functions.contains(&event.function);
        let callback = match event.kind {
            Kind::READ | Kind::WRITE => callbacks.before_access,
            Kind::ATOMIC_LOAD | Kind::ATOMIC_STORE | Kind::ATOMIC_UPDATE => callbacks.after_access,
            Kind::FRESH | Kind::FREE => callbacks.memory,
            Kind::ATTEMPT | Kind::BLOCK | Kind::UNLOCK => callbacks.before_sync,
            Kind::RELEASE | Kind::SPAWN | Kind::DESTROY => callbacks.before_sync,
            Kind::LOCK | Kind::TRY_LOCK | Kind::ACQUIRE => callbacks.after_sync,
            Kind::JOIN | Kind::CREATE | Kind::FENCE => callbacks.after_sync,
            Kind::THREAD_START => callbacks.thread_start,
            Kind::THREAD_END => callbacks.thread_end,
            Kind::CALL => callbacks.before_call.filter(|_| is_wanted()),
            Kind::RETURN | Kind::UNWIND => callbacks.after_call.filter(|_| is_wanted()),
            Kind::TRANSACTION_START | Kind::TRANSACTION_COMMIT => callbacks.transaction,
            Kind::TRANSACTION_ABORT | Kind::TRANSACTION_CANCEL => callbacks.transaction,
            _ => None,
        };
        self.call_with(callback, event);
        if event.kind == Kind::THREAD_END {
            self.kept.borrow_mut().thread_data.remove(&event.thread);
        }
    }

    pub fn wants_after_access(&self) -> bool {
        self.callbacks.after_access.is_some()
    }

    pub fn tell_after_access(&self, access: &abi::Event) {
        self.call_with(self.callbacks.after_access, access);
    }

    pub fn finish(&self) {
        if let Some(finish) = self.callbacks.finish {
            // SAFETY: a host.
            self.call(|host| unsafe { finish(host) });
        }
        self.phase.set(Phase::Stopped);
    }

    pub fn fail(&self, reason: String) {
        match self.phase.replace(Phase::Stopped) {
            Phase::Starting => super::refuse(self.file, reason),
            Phase::Running => {
                report::post(Body::Plugin(PluginMessage::Failed {
                    name: self.name.into(),
                    reason,
                }));
            }
            Phase::Stopped => {}
        }
    }

    pub fn take_findings(&self) -> Vec<Finding> {
        core::mem::take(&mut self.kept.borrow_mut().findings)
    }

    fn call_with(&self, callback: abi::Callback, event: &abi::Event) {
        if let Some(callback) = callback {
            // SAFETY: a host, and an event.
            self.call(|host| unsafe { callback(host, event) });
        }
    }

    fn call(&self, callback: impl FnOnce(*mut abi::Host)) {
        if self.phase.get() != Phase::Stopped {
            let programs_errno = *errno();
            callback((&raw const *self).cast_mut().cast());
            *errno() = programs_errno;
        }
    }
}
