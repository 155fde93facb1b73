//! The program under test. We stand between it and our parent, and try not to be noticed.

use super::Inbox;
use super::inherited::Inherited;
use super::signals::{self, Received, SignalSet};
use crate::failure::Failure;
use libc::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGWINCH};
use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command};
use std::sync::{Arc, OnceLock};
use std::{io, thread};
use unrace_model::channel;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Exited(u8),
    Killed(i32),
}

pub struct Program(Arc<OnceLock<Ending>>);

impl Program {
    /// Rings the inbox's doorbell when the program has ended. Call it while we have one thread.
    pub fn start(words: &[OsString], inbox: &Inbox) -> Result<Self, Failure> {
        let relayed = relayed_signals();
        relayed.block();
        // While it is ignored, the kernel discards exit statuses.
        signals::reset(SIGCHLD);
        let child = spawn(words, inbox).map_err(|cause| cannot_start(&words[0], &cause))?;

        let ending = Arc::new(OnceLock::new());
        let (shared, doorbell) = (ending.clone(), inbox.doorbell());
        let relay = move || {
            shared.get_or_init(|| relay_until_end(child, &relayed));
            doorbell.ring();
        };
        thread::Builder::new()
            .spawn(relay)
            .map_err(|cause| Failure::Internal(format!("cannot start a thread: {cause}")))?;
        Ok(Self(ending))
    }

    pub fn ending(&self) -> Option<Ending> {
        self.0.get().copied()
    }
}

fn spawn(words: &[OsString], inbox: &Inbox) -> io::Result<Child> {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).env(channel::ENVIRONMENT_VARIABLE, inbox.path());
    let inherited = Inherited::get();
    // SAFETY: the closure makes only async-signal-safe calls.
    unsafe {
        command.pre_exec(move || {
            // `SIGKILL` is the one signal that we cannot pass on ourselves.
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            inherited.restore();
            Ok(())
        })
    };
    command.spawn()
}

fn cannot_start(program: &OsString, cause: &io::Error) -> Failure {
    let name = program.to_string_lossy();
    let is_here = !name.contains('/') && std::path::Path::new(program).is_file();
    let hint = if is_here {
        format!(". To run the file in this folder, write ./{name}")
    } else {
        String::new()
    };
    Failure::Usage(format!("cannot start {name}: {cause}{hint}"))
}

/// All but those that stop a background job at its terminal, which reach the whole job anyway.
/// A fault of our own still ends us, blocked or not.
fn relayed_signals() -> SignalSet {
    SignalSet::of(
        (1..=libc::SIGRTMAX()).filter(|signal| ![libc::SIGTTIN, libc::SIGTTOU].contains(signal)),
    )
}

/// One thread both signals and reaps the child, so a signal never goes to a reused id.
fn relay_until_end(mut child: Child, relayed: &SignalSet) -> Ending {
    let id = child.id() as libc::pid_t;
    loop {
        if let Ok(Some(status)) = child.try_wait() {
            let exited = || Ending::Exited(status.code().unwrap_or_default() as u8);
            return status.signal().map_or_else(exited, Ending::Killed);
        }
        let Some(received) = relayed.receive() else { continue };
        if is_for_program(&received, id) {
            // SAFETY: sending a signal touches no memory.
            unsafe { libc::kill(id, received.signal) };
        }
        if received.signal == SIGTSTP {
            signals::suffer(SIGTSTP);
        }
    }
}

fn is_for_program(received: &Received, program: libc::pid_t) -> bool {
    // SAFETY: these calls only ask for ids.
    let (us, shares_our_group, we_lead_the_session) = unsafe {
        (
            libc::getpid(),
            libc::getpgid(program) == libc::getpgrp(),
            libc::getsid(0) == libc::getpid(),
        )
    };
    match (received.sender, received.signal) {
        // The program signalled its whole group, or a write of ours raised `SIGPIPE`.
        (Some(sender), _) => sender != program && sender != us,
        (None, SIGCHLD) => false,
        // A terminal that hangs up tells only the session's leader.
        (None, SIGHUP) if we_lead_the_session => true,
        // A terminal sends these to the whole group, so the program has its own copy.
        (None, SIGHUP | SIGINT | SIGQUIT | SIGTSTP | SIGWINCH) => !shares_our_group,
        (None, _) => true,
    }
}
