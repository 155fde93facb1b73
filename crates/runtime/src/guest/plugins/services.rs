//! What a plug-in can ask of us. Each function trusts its arguments to be as the header says.

use super::events;
use super::instance::{Instance, Phase};
use crate::base::{heap, kernel};
use crate::guest::intercept::c_string;
use crate::guest::{functions, modules, report};
use crate::sites::SiteId;
use alloc::{ffi::CString, format, string::String, vec::Vec};
use core::ffi::{c_char, c_void};
use core::ptr;
use unrace_detect::Finding;
use unrace_model::{
    Address, Body, Certainty, FindingKind, FoundVariable, NumberKind, PluginMessage, SourceFrame,
    WantedFunction,
};
use unrace_plugin::abi::{self, Bug, Host, Type};

pub const HOST: Host = Host {
    data: ptr::null_mut(),
    print,
    report,
    fail,
    watch_function,
    find_variable,
    read,
    frame,
    thread_data,
    allocate,
    deallocate,
};

/// # Safety
/// `text` must be null or a C string.
unsafe fn with_text(host: *mut Host, text: *const c_char) -> (&'static Instance, String) {
    // SAFETY: the plug-in's promise.
    unsafe { (Instance::behind(host), String::from_utf8_lossy(c_string(text as usize)).into()) }
}

fn to_c(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

unsafe extern "C" fn print(host: *mut Host, text: *const c_char) {
    // SAFETY: the plug-in's promise.
    let (plugin, text) = unsafe { with_text(host, text) };
    report::post(Body::Plugin(PluginMessage::Print { name: plugin.name.into(), text }));
}

unsafe extern "C" fn report(host: *mut Host, finding: *const abi::Finding) {
    // SAFETY: the plug-in's promise.
    let (finding, (plugin, message)) = unsafe { (&*finding, with_text(host, (*finding).message)) };
    let kind = match finding.kind {
        Bug::ASSERTION => FindingKind::Assertion,
        Bug::DATA_RACE => FindingKind::DataRace,
        Bug::LOCK_ORDER => FindingKind::LockOrder,
        Bug::ATOMICITY => FindingKind::Atomicity,
        Bug::MISUSE => FindingKind::Misuse,
        Bug::DEADLOCK => FindingKind::Deadlock,
        Bug(other) => return plugin.fail(format!("its finding has the unknown kind {other}")),
    };
    let certainty = match finding.certainty {
        abi::Certainty::OBSERVED => Certainty::Observed,
        abi::Certainty::PREDICTED => Certainty::Predicted,
        abi::Certainty(_) => Certainty::Suspected,
    };
    // SAFETY: the plug-in's promise.
    let event = |index| events::from_plugin(unsafe { &*finding.events.add(index) });
    plugin.kept.borrow_mut().findings.push(Finding {
        kind,
        analyser: plugin.name,
        certainty,
        message: Some(message).filter(|message| !message.is_empty()),
        address: (finding.address != 0).then_some(Address(finding.address)),
        events: (0..finding.event_count).map(event).collect(),
    });
}

unsafe extern "C" fn fail(host: *mut Host, reason: *const c_char) {
    // SAFETY: the plug-in's promise.
    let (plugin, reason) = unsafe { with_text(host, reason) };
    plugin.fail(reason);
}

unsafe extern "C" fn watch_function(host: *mut Host, name: *const c_char) -> u32 {
    // SAFETY: the plug-in's promise.
    let (plugin, name) = unsafe { with_text(host, name) };
    let too_late = format!("it asked for the calls of `{name}` after its first `start`");
    let wanted = WantedFunction { name, origin: format!("plug-in {}", plugin.name), arguments: 0 };
    match (plugin.phase.get() == Phase::Starting).then(|| functions::want(wanted)).flatten() {
        Some(id) => {
            plugin.kept.borrow_mut().functions.insert(id.0);
            id.0
        }
        None => {
            plugin.fail(too_late);
            u32::MAX
        }
    }
}

unsafe extern "C" fn find_variable(
    host: *mut Host,
    name: *const c_char,
    variable: *mut abi::Variable,
) -> *const c_char {
    // SAFETY: the plug-in's promise.
    let (plugin, name) = unsafe { with_text(host, name) };
    let question = PluginMessage::FindVariable { name, modules: modules::loaded() };
    match report::ask(Body::Plugin(question)).unwrap_or_else(|| Err(String::from("no answer"))) {
        Ok(FoundVariable { address: Address(address), size, number }) => {
            let type_ = number.map_or(Type::OTHER, |number| match number {
                NumberKind::Signed => Type::SIGNED,
                NumberKind::Unsigned => Type::UNSIGNED,
                NumberKind::Float => Type::FLOAT,
            });
            // SAFETY: the plug-in's promise.
            unsafe { variable.write(abi::Variable { address, size, type_ }) };
            ptr::null()
        }
        Err(error) => {
            let (errors, error) = (&mut plugin.kept.borrow_mut().errors, to_c(&error));
            errors.insert(error.clone());
            errors.get(&error).map_or(c"".as_ptr(), |kept| kept.as_ptr())
        }
    }
}

unsafe extern "C" fn read(_: *mut Host, address: u64, buffer: *mut c_void, size: usize) -> bool {
    // SAFETY: the plug-in's promise.
    unsafe { kernel::copy_if_readable(address as usize, buffer.cast(), size) }
}

unsafe extern "C" fn frame(
    host: *mut Host,
    stack: u32,
    depth: usize,
    out: *mut abi::Frame,
) -> bool {
    // SAFETY: the plug-in's promise.
    let mut kept = unsafe { Instance::behind(host) }.kept.borrow_mut();
    let frames = kept.stacks.entry(stack).or_insert_with(|| {
        let question = PluginMessage::DescribeStack(report::raw_stack(SiteId(stack)));
        let frames: Vec<SourceFrame> = report::ask(Body::Plugin(question)).unwrap_or_default();
        frames.iter().map(|frame| (to_c(&frame.function), to_c(&frame.file), frame.line)).collect()
    });
    let Some((function, file, line)) = frames.get(depth) else { return false };
    // SAFETY: the plug-in's promise.
    unsafe {
        out.write(abi::Frame { function: function.as_ptr(), file: file.as_ptr(), line: *line })
    };
    true
}

unsafe extern "C" fn thread_data(host: *mut Host, thread: u32) -> *mut *mut c_void {
    // SAFETY: the plug-in's promise.
    let mut kept = unsafe { Instance::behind(host) }.kept.borrow_mut();
    &raw mut **kept.thread_data.entry(thread).or_default()
}

extern "C" fn allocate(size: usize) -> *mut c_void {
    let block = (size < 1 << 40).then(|| heap::GENERAL.allocate(size)).flatten();
    block.map_or(ptr::null_mut(), |block| block.as_ptr().cast())
}

unsafe extern "C" fn deallocate(block: *mut c_void, size: usize) {
    if !block.is_null() {
        // SAFETY: the plug-in's promise.
        unsafe { heap::GENERAL.free(block.cast(), size) }
    }
}
