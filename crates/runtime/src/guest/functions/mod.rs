//! `Call` and `Return` events, for the functions that analysers have asked for.
//!
//! Each function that `unrace cc` compiles starts with a nop. The reporter says where the wanted ones
//! are; `patch` turns their nops into jumps, and `trampoline` tells of each call and makes it.

mod patch;
mod trampoline;

pub use trampoline::{OpenCalls, abandon_calls};

use super::{modules, report, settings, stream, thread};
use crate::sites::{self, Node, SiteId};
use alloc::{boxed::Box, vec::Vec};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU64};
use unrace_model::abi::ENTRY_NOP;
use unrace_model::{Body, FunctionEntry, FunctionId, Gap, RawTarget, WantedFunction};

/// The [`modules::generation`] whose functions have been patched.
static GENERATION: AtomicU64 = AtomicU64::new(0);
/// Those of the settings and then those of plug-ins, if these want any.
static WANTED: AtomicPtr<Vec<WantedFunction>> = AtomicPtr::new(core::ptr::null_mut());
static NEWEST_HOOK: AtomicPtr<Hook> = AtomicPtr::new(core::ptr::null_mut());

/// A patched function. It outlives its module, because old events may still be reported.
struct Hook {
    entry: FunctionEntry,
    older: Option<&'static Hook>,
}

impl Hook {
    fn keep(entry: FunctionEntry) -> &'static Self {
        let hook = Box::into_raw(Box::new(Self { entry, older: None }));
        // SAFETY: hooks are never freed, and nobody reads this one before the update succeeds.
        unsafe {
            let link = |older: *mut Self| {
                (*hook).older = older.as_ref();
                Some(hook)
            };
            _ = NEWEST_HOOK.fetch_update(AcqRel, Acquire, link);
            &*hook
        }
    }

    /// Where the function goes on after its nop.
    fn body(&self) -> usize {
        self.entry.nop.0 as usize + ENTRY_NOP.len()
    }
}

fn wanted() -> &'static [WantedFunction] {
    // SAFETY: no list is ever freed.
    unsafe { WANTED.load(Acquire).as_ref() }.unwrap_or(&settings::get().functions)
}

/// For a plug-in. Nothing if the name is new, and watched code has begun to run.
pub fn want(function: WantedFunction) -> Option<FunctionId> {
    let known = wanted().iter().position(|other| other.name == function.name);
    let add = || {
        let longer = [wanted(), &[function]].concat();
        WANTED.store(Box::into_raw(Box::new(longer)), Release);
        wanted().len() - 1
    };
    known
        .or_else(|| (GENERATION.load(Relaxed) == 0).then(add))
        .map(|index| FunctionId(index as u32))
}

/// Before the code of new modules runs. The loader lets no module go meanwhile.
pub fn catch_up() {
    if !stream::is_on() {
        return;
    }
    thread::enter(|_| {
        let (functions, generation) = (wanted(), modules::generation());
        if GENERATION.swap(generation, Relaxed) == generation || functions.is_empty() {
            return;
        }
        let question =
            Body::FindFunctions { functions: functions.to_vec(), modules: modules::loaded() };
        let entries: Vec<FunctionEntry> = report::ask(question).unwrap_or_default();
        // SAFETY: the reporter has found these in the code of loaded modules.
        let new = entries.into_iter().filter(|entry| unsafe { patch::is_unpatched(entry.nop) });
        // SAFETY: each still has its nop, so its module is new and none of its code is running.
        if unsafe { patch::install(&new.map(Hook::keep).collect::<Vec<_>>()) }.is_none() {
            report::report_gap(Gap::CodeIsSealed);
        }
    });
}

/// How many of the arguments in a `Call` event at `site` the function has.
pub fn argument_count(site: SiteId) -> Option<usize> {
    let Node::Point { pc, .. } = sites::node(site)? else { return None };
    // SAFETY: hooks are never freed.
    let newest = unsafe { NEWEST_HOOK.load(Acquire).as_ref() };
    let hook = core::iter::successors(newest, |hook| hook.older).find(|hook| hook.body() == pc)?;
    Some(hook.entry.signature.arguments.len().min(unrace_model::TOLD_ARGUMENTS))
}

pub fn describe(function: FunctionId, arguments: &[u64], site: SiteId) -> Option<RawTarget> {
    let name = wanted().get(function.0 as usize)?.name.clone();
    let arguments = arguments.iter().copied().take(argument_count(site).unwrap_or(usize::MAX));
    Some(RawTarget::Function { name, arguments: arguments.collect() })
}
