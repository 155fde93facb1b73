//! The ways in which a workload is built and run. A new peer is a new variant.

use clap::ValueEnum;
use std::fmt;
use std::path::Path;
use std::process::Command;

/// The copy of unrace in the output folder.
pub const UNRACE: &str = "unrace";

#[derive(Clone, Copy)]
pub struct Compiler {
    pub c: &'static str,
    pub cxx: &'static str,
}

pub const CLANG: Compiler = Compiler { c: "clang-22", cxx: "clang++-22" };
pub const GCC: Compiler = Compiler { c: "gcc", cxx: "g++" };

impl Compiler {
    pub fn driver(self, is_cxx: bool) -> &'static str {
        if is_cxx { self.cxx } else { self.c }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Build {
    Native,
    Tsan,
    UnraceClang,
    UnraceGcc,
}

/// What unrace promises against ThreadSanitizer, by geometric mean.
pub struct Target {
    pub least_speed: f64,
    pub most_memory: f64,
}

impl Build {
    pub fn compiler(self) -> Compiler {
        match self {
            Self::Native | Self::Tsan | Self::UnraceClang => CLANG,
            Self::UnraceGcc => GCC,
        }
    }

    pub fn uses_unrace(self) -> bool {
        matches!(self, Self::UnraceClang | Self::UnraceGcc)
    }

    pub fn target(self) -> Option<Target> {
        match self {
            Self::Native | Self::Tsan => None,
            Self::UnraceClang => Some(Target { least_speed: 1.5, most_memory: 1.5 }),
            Self::UnraceGcc => Some(Target { least_speed: 1.0, most_memory: 1.5 }),
        }
    }

    /// The shell words that compile and link, from within the output folder.
    pub fn driver(self, is_cxx: bool) -> String {
        let Compiler { c, cxx } = self.compiler();
        let driver = self.compiler().driver(is_cxx);
        match self {
            Self::Native => driver.to_owned(),
            Self::Tsan => format!("{driver} -fsanitize=thread"),
            Self::UnraceClang | Self::UnraceGcc => {
                let language = if is_cxx { "c++" } else { "cc" };
                format!("UNRACE_CC={c} UNRACE_CXX={cxx} ./{UNRACE} {language}")
            }
        }
    }

    /// Where a program is built, relative to the output folder.
    pub fn program(self, name: &str) -> String {
        format!("{self}/{name}")
    }

    pub fn command(self, out: &Path, name: &str) -> Command {
        let program = out.join(self.program(name));
        let mut command;
        if self.uses_unrace() {
            command = Command::new(out.join(UNRACE));
            command.args(["run", "--"]).arg(program);
        } else {
            command = Command::new(program);
        }
        // Both tools read this variable, and the user's own could hide a finding.
        command.env_remove("TSAN_OPTIONS");
        command.current_dir(out);
        command
    }
}

impl fmt::Display for Build {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
