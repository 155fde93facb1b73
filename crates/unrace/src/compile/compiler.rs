//! Finds the real compiler, and asks it what it is and what it would do.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Output, Stdio};
use std::{env, fmt};

use super::arguments::Request;
use super::process::{self, Scratch};
use super::{Failure, Result, response_file};

const OLDEST_GCC: u32 = 12;
const OLDEST_CLANG: u32 = 19;

/// Set while we question the compiler. If we see it, the compiler is a way back to ourselves.
const ASKING: &str = "UNRACE_ASKING_COMPILER";
const LOOP: &str = "that compiler leads back to unrace itself";

#[derive(Clone, Copy)]
pub enum Language {
    C,
    Cxx,
}

#[derive(Debug, PartialEq)]
pub enum Family {
    Gcc,
    Clang { major: u32 },
}

pub struct Compiler {
    variable: &'static str,
    words: Vec<OsString>,
    /// The options that end the setting. They concern us as much as those on the command line.
    pub options: Vec<OsString>,
}

impl Compiler {
    pub fn from_environment(language: Language) -> Result<Self> {
        let (variable, default) = match language {
            Language::C => ("UNRACE_CC", "cc"),
            Language::Cxx => ("UNRACE_CXX", "c++"),
        };
        if env::var_os(ASKING).is_some() {
            return Err(Failure::Usage(LOOP.into()));
        }
        let setting = env::var_os(variable).unwrap_or_default();
        let mut words = if setting.as_bytes().contains(&b'/') && Path::new(&setting).is_file() {
            vec![setting]
        } else {
            response_file::split(setting.as_bytes())
        };
        if words.is_empty() {
            words.push(default.into());
        }
        let last_name = words.iter().rposition(|word| !word.as_bytes().starts_with(b"-"));
        let options = words.split_off(last_name.unwrap_or(0) + 1);
        Ok(Compiler { variable, words, options })
    }

    fn command(&self, arguments: &[OsString], scratch: &Scratch) -> Result<Command> {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]).env("TMPDIR", scratch.path());
        scratch.pass(&mut command, arguments)?;
        Ok(command)
    }

    pub fn run(&self, arguments: &[OsString], scratch: &Scratch) -> Result<ExitStatus> {
        Ok(process::run(&mut self.command(arguments, scratch)?)?.status)
    }

    /// The driver's answer to `-###`: its version, its complaints and the tools that it would run.
    pub fn plan(&self, request: &Request, scratch: &Scratch) -> Result<(Family, Output)> {
        let mut arguments = vec!["-###".into()];
        // clang decides on colour in its driver, which here writes to a pipe.
        if wants_colour() {
            arguments.push("-fdiagnostics-color=always".into());
        }
        arguments.extend(
            request.with_debug_information().filter(|word| word != "-fdiagnostics-color=auto"),
        );
        let plan = self.ask(&arguments, scratch)?;
        let said = String::from_utf8_lossy(&plan.stderr);
        if said.lines().any(|line| line.starts_with(' ')) {
            // There are tools to run, so this is more than a question.
            if let Some(obstacle) = &request.obstacle {
                return Err(Failure::Usage(obstacle.clone()));
            }
            if let Some(target) = foreign_target(&said) {
                return Err(self.refuse(&format!("it builds for {target}")));
            }
        }
        let family = identify(&said).or_else(|_| {
            // A driver that only answers a question, or rejects an option, does not introduce itself.
            let answer = self.ask(&["-v".into()], scratch)?;
            identify(&String::from_utf8_lossy(&answer.stderr)).map_err(|cause| self.refuse(&cause))
        })?;
        Ok((family, plan))
    }

    fn ask(&self, arguments: &[OsString], scratch: &Scratch) -> Result<Output> {
        let mut command = self.command(arguments, scratch)?;
        command.env(ASKING, "1").env("LC_ALL", "C").env("CCACHE_DISABLE", "1");
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        process::run(&mut command)
            .map_err(|(Failure::Internal(cause) | Failure::Usage(cause))| self.refuse(&cause))
    }

    fn refuse(&self, cause: &str) -> Failure {
        Failure::Usage(format!(
            "cannot compile with `{self}`: {cause}. Set {} to gcc {OLDEST_GCC} or clang \
             {OLDEST_CLANG} or later, for x86-64 Linux.",
            self.variable
        ))
    }
}

impl fmt::Display for Compiler {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.words.join(" ".as_ref()).display().fmt(formatter)
    }
}

fn wants_colour() -> bool {
    io::stderr().is_terminal()
        && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && env::var_os("TERM").is_some_and(|name| name != "dumb")
}

fn identify(banner: &str) -> std::result::Result<Family, String> {
    let major = |label| banner.split_once(label)?.1.split(['.', ' ']).next()?.parse::<u32>().ok();
    match (major("clang version "), major("gcc version ")) {
        (Some(major @ OLDEST_CLANG..), _) => Ok(Family::Clang { major }),
        (Some(major), _) => Err(format!("clang {major} is too old")),
        (None, Some(OLDEST_GCC..)) => Ok(Family::Gcc),
        (None, Some(major)) => Err(format!("gcc {major} is too old")),
        (None, None) if banner.contains(LOOP) => Err(LOOP.into()),
        (None, None) => Err("it is neither gcc nor clang".into()),
    }
}

fn foreign_target(banner: &str) -> Option<&str> {
    let target = banner.lines().find_map(|line| line.strip_prefix("Target: "));
    target.filter(|target| !(target.starts_with("x86_64-") && target.contains("linux")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn banners_name_the_family() {
        let clang = "Ubuntu clang version 20.1.2 (0ubuntu1)\nTarget: x86_64-pc-linux-gnu\n";
        assert_eq!(identify(clang), Ok(Family::Clang { major: 20 }));
        let gcc = "Target: x86_64-redhat-linux\ngcc version 15.1.1 20250521 (GCC)\n";
        assert_eq!(identify(gcc), Ok(Family::Gcc));
    }

    #[test]
    fn unfit_compilers_get_their_cause() {
        assert_eq!(identify("clang version 18.1.3"), Err("clang 18 is too old".into()));
        let cross = "Target: aarch64-linux-gnu\ngcc version 13.2.0";
        assert_eq!(foreign_target(cross), Some("aarch64-linux-gnu"));
    }
}
