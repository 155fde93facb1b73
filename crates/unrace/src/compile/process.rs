//! Runs tools so that no temporary file outlives us, even when the build is interrupted.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus, Output};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use super::{Failure, Result, cannot, response_file};

/// Linux always takes this many bytes of arguments and as many of environment.
const LONGEST_COMMAND_LINE: usize = 64 * 1024;

static CHILD: AtomicI32 = AtomicI32::new(0);
static INTERRUPTION: AtomicI32 = AtomicI32::new(0);

/// A private folder that goes when it is dropped.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Result<Self> {
        defer_interruptions();
        let mut builder = tempfile::Builder::new();
        builder.prefix("unrace-cc-");
        // Like gcc, get by when TMPDIR names no usable folder.
        let folder = builder.tempdir().or_else(|_| builder.tempdir_in("/tmp"));
        folder.map(Scratch).map_err(|error| {
            Failure::Internal(format!("{error}: set TMPDIR to a folder that you can write to"))
        })
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, content: &[u8]) -> Result<PathBuf> {
        let path = self.path().join(name);
        fs::write(&path, content).map_err(|error| cannot("write", &path, error))?;
        Ok(path)
    }

    /// Adds the arguments, through a response file if they are too many for the kernel.
    pub fn pass(&self, command: &mut Command, arguments: &[OsString]) -> Result<()> {
        if arguments.iter().map(|word| word.len() + 1).sum::<usize>() <= LONGEST_COMMAND_LINE {
            command.args(arguments);
        } else {
            let mut reference = OsString::from("@");
            reference.push(self.write("arguments", &response_file::join(arguments))?);
            command.arg(reference);
        }
        Ok(())
    }

    pub fn run(&self, program: &OsStr, arguments: &[OsString]) -> Result<ExitStatus> {
        let mut command = Command::new(program);
        self.pass(&mut command, arguments)?;
        Ok(run(&mut command)?.status)
    }
}

/// Captures only the streams that `command` pipes.
pub fn run(command: &mut Command) -> Result<Output> {
    if INTERRUPTION.load(SeqCst) != 0 {
        return Err(Failure::Internal("interrupted".into()));
    }
    let output = command.spawn().and_then(|child| {
        CHILD.store(child.id() as i32, SeqCst);
        child.wait_with_output()
    });
    CHILD.store(0, SeqCst);
    output.map_err(|error| cannot("run", command.get_program(), error))
}

/// A closed standard error is no reason to fail a build.
pub fn say(text: &[u8]) {
    let _ = io::stderr().write_all(text);
}

extern "C" fn on_interruption(signal: i32) {
    INTERRUPTION.store(signal, SeqCst);
    let child = CHILD.load(SeqCst);
    if child != 0 {
        // SAFETY: `kill` is async-signal-safe and takes no pointers.
        unsafe { libc::kill(child, signal) };
    }
}

fn defer_interruptions() {
    let handler = on_interruption as extern "C" fn(i32) as libc::sighandler_t;
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM] {
        // SAFETY: the handler touches only atomics. A signal that `nohup` ignored stays ignored.
        unsafe {
            if libc::signal(signal, handler) == libc::SIG_IGN {
                libc::signal(signal, libc::SIG_IGN);
            }
        }
    }
}

pub fn die_if_interrupted() {
    match INTERRUPTION.load(SeqCst) {
        0 => {}
        signal => die_of(signal),
    }
}

pub fn pass_on(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        die_of(signal);
    }
    ExitCode::from(status.code().unwrap_or(1) as u8)
}

fn die_of(signal: i32) {
    // SAFETY: neither call takes a pointer, and the default action runs none of our code.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}
