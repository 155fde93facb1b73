//! The program under test. We stand between it and our parent, and try not to be noticed.

use super::inherited::Inherited;
use super::signals::{self, Received, SignalSet};
use super::{Inbox, Process};
use crate::failure::Failure;
use libc::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::{io, iter, process};
use unrace_model::{ProcessId, channel};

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
    news: Arc<News>,
}

#[derive(Default)]
struct News {
    ending: OnceLock<Ending>,
    /// The first signal that asked us to stop.
    interruption: OnceLock<i32>,
    latest_interruption: Mutex<Option<Received>>,
}

/// From here on, signals wait for a program to be passed on to. Call it while we have one thread.
pub fn hold_signals() {
    relayed_signals().block();
    // While it is ignored, the kernel discards exit statuses.
    signals::reset(SIGCHLD);
}

/// When there is nobody left to pass them on to.
pub fn release_interruptions() {
    SignalSet::of(INTERRUPTIONS).unblock();
}

impl Program {
    /// After [`hold_signals`]. Rings the inbox's doorbell when the program has ended.
    pub fn start(words: &[OsString], streams: Streams, inbox: &Inbox) -> Result<Self, Failure> {
        let id = spawn(words, streams, inbox).map_err(|cause| cannot_start(&words[0], &cause))?;
        let program = Self { id, news: Arc::default() };
        let (news, doorbell) = (program.news.clone(), inbox.doorbell());
        super::start_thread(move || {
            news.ending.get_or_init(|| relay_until_end(id as libc::pid_t, &news));
            doorbell.ring();
        })?;
        Ok(program)
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn ending(&self) -> Option<Ending> {
        self.news.ending.get().copied()
    }

    pub fn await_ending(&self) -> Ending {
        *self.news.ending.wait()
    }

    /// After the program's end. Returns those that have ended, and whether we have children left.
    pub fn reap_orphans(&self) -> (Vec<(u32, Ending)>, bool) {
        let mut ended = Vec::new();
        loop {
            match reap() {
                Ok(Some(orphan)) => ended.push(orphan),
                rest => return (ended, rest.is_ok()),
            }
        }
    }

    /// After the program's end. Returns whether one of the signals asked us to stop.
    pub fn take_signals(&self) -> bool {
        if SignalSet::of([SIGTSTP]).take_pending().is_some() {
            signals::suffer(SIGTSTP);
        }
        let pending = iter::from_fn(|| SignalSet::of(INTERRUPTIONS).take_pending());
        pending.filter(|received| self.news.note(received, self.id as libc::pid_t)).count() > 0
    }

    /// The first signal that asked us to stop.
    pub fn interruption(&self) -> Option<i32> {
        self.news.interruption.get().copied()
    }

    /// Passes the latest such signal on to a process that has outlived the program.
    pub fn interrupt(&self, process: &Process) {
        if let Some(received) = &*self.news.latest_interruption()
            && is_for_program(received, process.id as libc::pid_t)
        {
            process.send(received.signal);
        }
    }
}

impl News {
    fn latest_interruption(&self) -> MutexGuard<'_, Option<Received>> {
        self.latest_interruption.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether the signal asks us to stop.
    fn note(&self, received: &Received, program: libc::pid_t) -> bool {
        let Received { signal, sender } = *received;
        // `nohup` has us ignore one, and a script that cleans up with `kill 0` sends one.
        let is_interruption = INTERRUPTIONS.contains(&signal)
            && !signals::is_ignored(signal)
            && sender != Some(program);
        if is_interruption {
            self.interruption.get_or_init(|| signal);
            *self.latest_interruption() = Some(*received);
        }
        is_interruption
    }
}

/// A child that has ended, be it the program or an orphan. An error if we have none at all.
fn reap() -> io::Result<Option<(u32, Ending)>> {
    let mut status = 0;
    // SAFETY: the pointer is to one status.
    let id = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG | libc::__WALL) };
    let id = u32::try_from(id).map_err(|_| io::Error::last_os_error())?;
    let ending = match libc::WIFSIGNALED(status) {
        true => Ending::Killed(libc::WTERMSIG(status)),
        false => Ending::Exited(libc::WEXITSTATUS(status) as u8),
    };
    Ok((id != 0).then_some((id, ending)))
}

fn spawn(words: &[OsString], streams: Streams, inbox: &Inbox) -> io::Result<u32> {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).env(channel::ENVIRONMENT_VARIABLE, inbox.path());
    command.env(channel::TOKEN_VARIABLE, inbox.token().to_string());
    let [stdin, stdout, stderr] = streams.map(|file| file.map_or(Stdio::inherit(), Stdio::from));
    command.stdin(stdin).stdout(stdout).stderr(stderr);
    let (inherited, roster, us) = (Inherited::get(), inbox.roster(), ProcessId(process::id()));
    // SAFETY: the closure makes only async-signal-safe calls.
    unsafe {
        command.pre_exec(move || {
            // `SIGKILL` is the one signal that we cannot pass on ourselves.
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            roster.note_program(ProcessId(process::id()), us);
            inherited.restore();
            Ok(())
        })
    };
    command.spawn().map(|child| child.id())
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
fn relay_until_end(id: libc::pid_t, news: &News) -> Ending {
    let relayed = relayed_signals();
    loop {
        while let Ok(Some((child, ending))) = reap() {
            if child == id as u32 {
                return ending;
            }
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
