//! Processes that were not watched, and are named for it.

use crate::Command;
use crate::render::listed;
use serde::Serialize;

/// A run of many short processes must not fill its report with them.
pub(crate) const MOST_NAMED: usize = 100;
const NAMES_ON_A_LINE: usize = 8;

/// An unwatched process that has memory in common with a watched one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Sharer {
    #[serde(flatten)]
    pub process: Command,
    /// The path of a file, or words for what has none.
    pub object: String,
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
