//! A program that joins a named run. We follow its processes, and the host reports on them.

use super::leftovers::Leftovers;
use crate::failure::Failure;
use crate::options::RunOptions;
use crate::supervise::{self, Ending, Inbox, Program, Tree, Visit};
use std::ffi::OsString;
use std::fs::File;
use std::{process, thread};
use unrace_model::ProcessId;
use unrace_report::render::{Console, Text};
use unrace_report::{Incomplete, Report, status};

/// Returns the status that overrides the program's, and how that ended.
pub fn join(
    name: &str,
    command: &[OsString],
    options: &RunOptions,
) -> Result<(Option<u8>, Ending), Failure> {
    let (visit, file) = Visit::begin(name)?;
    let followed = follow(name, file, command, options);
    // The host hears from us even if the program could not start.
    let reply = visit.end(followed.as_ref().map_or(&[], |(_, gaps)| gaps));
    let (ending, _) = followed?;
    let Some((failure, text)) = reply else {
        let report = Report { incomplete: vec![Incomplete::HostEnded], ..Report::default() };
        Console::Stderr.print(|palette| Text::default().summary(&report, palette));
        return Ok((Some(status::INCOMPLETE), ending));
    };
    Console::Stderr.print(|_| text.clone());
    Console::Stderr.note(&format!(
        "that covers the time since this program joined `{name}`; its host has the whole report"
    ));
    Ok((failure, ending))
}

fn follow(
    name: &str,
    file: File,
    command: &[OsString],
    options: &RunOptions,
) -> Result<(Ending, Vec<Incomplete>), Failure> {
    let inbox = Inbox::of_host(name, file)?;
    supervise::hold_signals();
    let (door, tree) = (super::install_door()?, Tree::begin(&inbox, true));
    door.open(&inbox, &tree);
    let program = Program::start(command, [None, None, None], &inbox)?;
    let ending = program.await_ending();
    let mut leftovers = Leftovers::new(options.linger, false);
    while let Some(pause) = leftovers.step(&program, &tree, &[]) {
        thread::sleep(pause);
    }
    door.close();
    supervise::release_interruptions();

    let mut gaps = leftovers.gaps;
    if let Ending::Killed(signal) = ending {
        gaps.push(Incomplete::Killed(supervise::signal_name(signal)));
    }
    if !inbox.roster().has_watched_descendant(ProcessId(process::id())) {
        gaps.push(Incomplete::NothingWatched);
    }
    Ok((ending, gaps))
}
