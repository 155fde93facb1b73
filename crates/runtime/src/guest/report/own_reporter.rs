//! A program that was started directly, not by `unrace run`, starts a reporter of its own.

use super::StandardError;
use crate::base::kernel;
use crate::guest::intercept;
use crate::guest::startup::Strings;
use alloc::{format, string::String, vec::Vec};
use core::ffi::c_char;
use core::fmt::Write;
use unrace_model::abi::{REPORTER_PATH_CAPACITY, REPORTER_PATH_MARKER};
use unrace_model::channel::{self, Channel};
use unrace_model::{Body, Message, ProcessId};

const CHANNEL_DESCRIPTOR: usize = 3;

/// `unrace cc` fills this in as it links.
static REPORTER_PATH: [u8; REPORTER_PATH_CAPACITY] = {
    let mut field = [0; REPORTER_PATH_CAPACITY];
    field.split_at_mut(REPORTER_PATH_MARKER.len()).0.copy_from_slice(REPORTER_PATH_MARKER);
    field
};

unsafe extern "C" {
    static environ: *const *const c_char;
}

/// If no reporter can be started, the channel says so by naming none.
pub fn start() -> Option<Channel> {
    // SAFETY: the name is a C string, and the size applies to the new file.
    let file = unsafe {
        let flags = libc::MFD_CLOEXEC as usize;
        let file = kernel::call(libc::SYS_memfd_create, [c"unrace".as_ptr().addr(), flags]);
        kernel::call(libc::SYS_fchmod, [file as usize, 0o600]);
        kernel::call(libc::SYS_ftruncate, [file as usize, channel::SIZE]);
        file as i32
    };
    // Out of descriptors, a private channel still lets the findings be printed raw.
    let base =
        kernel::map_shared(file, channel::SIZE).or_else(|| kernel::reserve(0, channel::SIZE))?;
    // SAFETY: a new mapping of the right size.
    let channel = unsafe { Channel::from_mapping(core::ptr::with_exposed_provenance_mut(base)) };
    channel.format();
    if file >= 0 {
        let (candidates, program) = (candidates(), format!("{}\0", kernel::process_id()));
        intercept::with_signals_blocked(|| spawn(channel, file as usize, &candidates, &program));
        kernel::close(file);
    }
    Some(channel)
}

fn environment() -> Strings {
    static EMPTY: usize = 0;
    // SAFETY: the C library's variable.
    let list = unsafe { environ };
    Strings(if list.is_null() { (&raw const EMPTY).cast() } else { list })
}

/// The `unrace` that linked the program, then any on the `PATH`. Each ends with a zero.
fn candidates() -> Vec<Vec<u8>> {
    let field = &core::hint::black_box(&REPORTER_PATH)[REPORTER_PATH_MARKER.len()..];
    let folders = environment().variable("PATH").unwrap_or_default().split(|&byte| byte == b':');
    let on_path = folders.filter(|folder| folder.starts_with(b"/"));
    [field.to_vec()]
        .into_iter()
        .chain(on_path.map(|folder| [folder, b"/unrace\0"].concat()))
        .collect()
}

/// Forks twice, the first time with no exit signal, so that the program never learns of a child.
fn spawn(channel: Channel, file: usize, candidates: &[Vec<u8>], program: &str) {
    let arguments =
        [c"unrace".as_ptr().addr(), c"__report".as_ptr().addr(), program.as_ptr().addr(), 0];
    let no_signals = 0_u64;
    // SAFETY: the children only make system calls, on memory prepared above, and never return.
    unsafe {
        let child = kernel::call(libc::SYS_clone, [0]);
        if child != 0 {
            if child > 0 {
                kernel::call(libc::SYS_wait4, [child as usize, 0, libc::__WALL as usize]);
            }
            return;
        }
        // With `CLONE_VFORK` this returns once the reporter has been executed, or has given up.
        if kernel::call(libc::SYS_clone, [(libc::CLONE_VFORK | libc::SIGCHLD) as usize]) != 0 {
            kernel::exit(0);
        }
        channel.set_reporter(ProcessId(kernel::process_id()));
        kernel::call(libc::SYS_dup2, [file, CHANNEL_DESCRIPTOR]);
        kernel::call(libc::SYS_fcntl, [CHANNEL_DESCRIPTOR, libc::F_SETFD as usize, 0]);
        kernel::call(libc::SYS_close_range, [CHANNEL_DESCRIPTOR + 1, u32::MAX as usize]);
        kernel::close(0);
        let mask = [libc::SIG_SETMASK as usize, (&raw const no_signals).addr(), 0, 8];
        kernel::call(libc::SYS_rt_sigprocmask, mask);
        for path in candidates {
            let call = [path.as_ptr().addr(), arguments.as_ptr().addr(), environment().0.addr()];
            kernel::call(libc::SYS_execve, call);
        }
        channel.set_reporter(ProcessId(0));
        kernel::exit(127);
    }
}

/// The last resort: enough for `addr2line`.
pub fn print_raw(message: &Message) {
    let mut text = String::new();
    let _ = match &message.body {
        Body::Finding(finding) => {
            let _ = writeln!(text, "unrace: {}", finding.kind.in_words());
            for event in &finding.events {
                let _ = writeln!(text, "  {:?} by thread {}", event.action, event.thread.0);
                for &pc in &event.stack.frames {
                    let mut modules = message.process.modules.iter();
                    if let Some(module) =
                        modules.find(|module| (module.start..module.end).contains(&pc))
                    {
                        let (path, offset) = (module.path.escape_ascii(), pc.0 - 1 - module.bias.0);
                        let _ = writeln!(text, "    {path}+{offset:#x}");
                    }
                }
            }
            writeln!(
                text,
                "No reporter answered. For names, lines and suppressions, put unrace on the PATH."
            )
        }
        Body::Gap(gap) => writeln!(text, "unrace: bugs may be missed from here on: {gap:?}"),
        _ => return,
    };
    let _ = StandardError.write_str(&text);
}
