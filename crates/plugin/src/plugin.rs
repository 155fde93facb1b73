use crate::{Host, abi};
use std::ffi::CStr;

/// An analyser. Its methods run in the tested process, one at a time, on any of its threads. The
/// program may hold any lock meanwhile, so start no thread, and print through the [`Host`].
///
/// A panic stops the plug-in, as [`Host::fail`] does, and the program goes on.
#[allow(unused_variables)]
pub trait Plugin: Sized + Send + 'static {
    /// The `analyser` of its findings.
    const NAME: &CStr;

    /// Before any watched code runs, and again in the child of a `fork`. `argument` is what follows
    /// `=` in `--plugin`. An error ends the run with status 2.
    fn start(host: &mut Host, argument: &str) -> Result<Self, String>;

    /// A plain read or write.
    fn before_access(&mut self, host: &mut Host, event: &Event) {}

    /// A plain or atomic access. For a plain one, this comes when its thread next does something,
    /// or another is about to overwrite or free the memory.
    fn after_access(&mut self, host: &mut Host, event: &Event) {}

    /// Memory is handed out, or given back.
    fn memory(&mut self, host: &mut Host, event: &Event) {}

    /// The thread is about to wait, or to let others go on.
    fn before_sync(&mut self, host: &mut Host, event: &Event) {}

    /// It has taken a lock, or its wait is over.
    fn after_sync(&mut self, host: &mut Host, event: &Event) {}

    fn thread_start(&mut self, host: &mut Host, event: &Event) {}

    fn thread_end(&mut self, host: &mut Host, event: &Event) {}

    /// Of a function given to [`Host::watch_function`].
    fn before_call(&mut self, host: &mut Host, event: &Event) {}

    fn after_call(&mut self, host: &mut Host, event: &Event) {}

    /// A transaction of gcc's `-fgnu-tm` starts or ends.
    fn transaction(&mut self, host: &mut Host, event: &Event) {}

    /// The process exits.
    fn finish(&mut self, host: &mut Host) {}
}

/// Has the members of [`abi::Event`]. A copy keeps its stack, for a later finding.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct Event(abi::Event);

impl std::ops::Deref for Event {
    type Target = abi::Event;

    fn deref(&self) -> &abi::Event {
        &self.0
    }
}

/// Makes a type that implements [`Plugin`] the library's plug-in. It also sets the global allocator to
/// unrace's own, because the program may be inside `malloc` when a callback comes.
#[macro_export]
macro_rules! export {
    ($plugin:ty) => {
        const _: () = {
            #[unsafe(export_name = "unrace_plugin")]
            static PLUGIN: $crate::abi::Plugin = $crate::bridge::describe::<$plugin>();
            #[global_allocator]
            static ALLOCATOR: $crate::bridge::Allocator = $crate::bridge::Allocator;
        };
    };
}
