//! Processes that were not watched, and are named for it.

use crate::Command;
use crate::render::listed;
use crate::system::file_name;
use serde::Serialize;
use std::collections::HashSet;
use std::{fs, mem};
use unrace_model::{Process, ProcessId, Roster};

/// A run of many short processes must not fill its report with them.
const MOST_NAMED: usize = 100;
pub(crate) const NAMES_ON_A_LINE: usize = 8;

/// An unwatched process that has memory in common with a watched one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Sharer {
    #[serde(flatten)]
    pub process: Command,
    /// The path of a file, or words for what has none.
    pub object: String,
}

/// An unwatched program that a process with shared memory has started.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Launch {
    /// Unknown for `system` and `popen`.
    pub id: Option<ProcessId>,
    /// A path, or a command for the shell.
    pub program: String,
}

#[derive(Debug, Default)]
pub struct UnwatchedProcesses {
    pub sharers: Vec<Sharer>,
    /// Those that were not seen to share anything, though they may have.
    pub launches: Vec<Launch>,
    /// Those that outlived a run.
    pub left_running: Vec<Command>,
    /// Of this run. Some will turn out to be watched.
    pending: Vec<Launch>,
    /// The file names of the programs that are known to be watched, or to be sharers.
    known: HashSet<String>,
}

impl UnwatchedProcesses {
    pub fn add_sharer(&mut self, sharer: Sharer) {
        let is_known = |known: &Sharer| {
            (known.process.id, &known.object) == (sharer.process.id, &sharer.object)
        };
        if self.sharers.len() < MOST_NAMED && !self.sharers.iter().any(is_known) {
            self.known.insert(file_name(sharer.process.program()).to_owned());
            self.sharers.push(sharer);
        }
    }

    pub fn add_left_running(&mut self, processes: Vec<Command>) {
        self.left_running.extend(processes);
        self.left_running.truncate(MOST_NAMED);
    }

    pub(crate) fn add_watched(&mut self, process: &Process) {
        let executable = process.modules.first().map(|module| &module.path);
        let names = executable.into_iter().chain(process.command.first());
        self.known.extend(names.map(|path| file_name(&String::from_utf8_lossy(path)).to_owned()));
    }

    pub(crate) fn add_launch(&mut self, id: Option<ProcessId>, command: &[u8]) {
        let program = String::from_utf8_lossy(command).into_owned();
        // A search of the `PATH` may try many that are not there.
        let is_absent =
            id.is_some() && program.starts_with('/') && fs::exists(&program).is_ok_and(|is| !is);
        if self.pending.len() < MOST_NAMED && !is_absent && !self.is_known(&program) {
            self.pending.push(Launch { id, program });
        }
    }

    fn is_known(&self, command: &str) -> bool {
        let words =
            command.split(|letter: char| letter.is_whitespace() || "'\";&|()<>".contains(letter));
        words.chain([command]).any(|word| !word.is_empty() && self.known.contains(file_name(word)))
    }

    pub(crate) fn end_run(&mut self, roster: &Roster) {
        for launch in mem::take(&mut self.pending) {
            let is_settled = |id| {
                roster.has_started_watched(id)
                    || self.sharers.iter().any(|sharer| sharer.process.id == id)
            };
            let is_new = self.launches.iter().all(|known| known.program != launch.program);
            if is_new && !launch.id.is_some_and(is_settled) && !self.is_known(&launch.program) {
                self.launches.push(launch);
            }
        }
        self.launches.truncate(MOST_NAMED);
    }
}

impl Command {
    pub(crate) fn program(&self) -> &str {
        self.command.first().map_or("?", String::as_str)
    }

    /// "./server (4711) and ./client (4712)".
    pub fn list(processes: &[Self]) -> String {
        let name = |process: &Self| format!("{} ({})", process.program(), process.id.0);
        listed(processes.iter().map(name), NAMES_ON_A_LINE, "and")
    }
}
