//! The program under test. We stand between it and our parent, and try not to be noticed.

use super::Inbox;
use super::inherited::Inherited;
use super::processes;
use super::signals::{self, Received, SignalSet};
use crate::failure::Failure;
use libc::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};
use std::{io, thread};
use unrace_model::channel;

/// The signals by which a user or a supervisor asks a job to stop.
const INTERRUPTIONS: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Exited(u8),
    Killed(i32),
}

/// Standard input, output and error. None for one that is inherited.
pub type Streams = [Option<OwnedFd>; 3];

pub struct Program {
    id: u32,
    start_time: Option<u64>,
    news: Arc<News>,
}

#[derive(Default)]
struct News {
    ending: OnceLock<Ending>,
    interruption: OnceLock<i32>,
}

/// From here on, signals wait for a program to be passed on to. Call it while we have one thread.
pub fn hold_signals() {
    relayed_signals().block();
    // While it is ignored, the kernel discards exit statuses.
    signals::reset(SIGCHLD);
}

impl Program {
    /// After [`hold_signals`]. Rings the inbox's doorbell when the program has ended.
    pub fn start(words: &[OsString], streams: Streams, inbox: &Inbox) -> Result<Self, Failure> {
        let child =
            spawn(words, streams, inbox).map_err(|cause| cannot_start(&words[0], &cause))?;
        let id = child.id();
        let program = Self { id, start_time: processes::start_time(id), news: Arc::default() };
        let (news, doorbell) = (program.news.clone(), inbox.doorbell());
        let relay = move || {
            news.ending.get_or_init(|| relay_until_end(child, &news));
            doorbell.ring();
        };
        thread::Builder::new()
            .spawn(relay)
            .map_err(|cause| Failure::Internal(format!("cannot start a thread: {cause}")))?;
        Ok(program)
    }

    pub fn ending(&self) -> Option<Ending> {
        self.news.ending.get().copied()
    }

    /// The first signal that asked us to stop, also if it came after the program's end.
    pub fn interruption(&self) -> Option<i32> {
        while let Some(received) = SignalSet::of(INTERRUPTIONS).take_pending() {
            self.news.note(&received, self.id as libc::pid_t);
        }
        self.news.interruption.get().copied()
    }

    /// Returns the processes that were ended.
    pub fn end_with_descendants(&self, inbox: &Inbox) -> Vec<unrace_report::Command> {
        processes::end_run(self.id, self.start_time, inbox)
    }
}

impl News {
    fn note(&self, received: &Received, program: libc::pid_t) {
        let Received { signal, sender } = *received;
        // `nohup` has us ignore one, and a script that cleans up with `kill 0` sends one.
        if INTERRUPTIONS.contains(&signal)
            && !signals::is_ignored(signal)
            && sender != Some(program)
        {
            self.interruption.get_or_init(|| signal);
        }
    }
}

fn spawn(words: &[OsString], streams: Streams, inbox: &Inbox) -> io::Result<Child> {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).env(channel::ENVIRONMENT_VARIABLE, inbox.path());
    let [stdin, stdout, stderr] = streams.map(|file| file.map_or(Stdio::inherit(), Stdio::from));
    command.stdin(stdin).stdout(stdout).stderr(stderr);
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
fn relay_until_end(mut child: Child, news: &News) -> Ending {
    let (id, relayed) = (child.id() as libc::pid_t, relayed_signals());
    loop {
        if let Ok(Some(status)) = child.try_wait() {
            let exited = || Ending::Exited(status.code().unwrap_or_default() as u8);
            return status.signal().map_or_else(exited, Ending::Killed);
        }
        let Some(received) = relayed.receive() else { continue };
        news.note(&received, id);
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
