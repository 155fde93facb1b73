//! Why a command could not do its job.

use std::process::ExitCode;
use unrace_report::render::Console;
use unrace_report::{InputError, status};

pub enum Failure {
    /// The user's arguments or files are at fault.
    Usage(String),
    /// We are, or the system is.
    Internal(String),
}

impl Failure {
    pub fn announce(self) -> ExitCode {
        let (message, code) = match self {
            Self::Usage(message) => (message, status::USAGE),
            Self::Internal(message) => (message, status::FAILED),
        };
        Console::Stderr.error(&message);
        code.into()
    }
}

impl From<InputError> for Failure {
    fn from(error: InputError) -> Self {
        Self::Usage(error.0)
    }
}
