//! The compiler wrapper.
//!
//! The compiler's driver never hears of ThreadSanitizer, so it plans an ordinary build and asks for
//! no sanitizer runtime. We then step in front of each tool that it would run: the compiler proper
//! gets `-fsanitize=thread` and has its output rewritten, and the linker gets our runtime.

mod arguments;
mod assembly;
mod clang;
mod compiler;
mod gcc;
mod header;
mod ir;
mod link;
mod process;
mod response_file;

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::process::{ExitCode, ExitStatus};

use arguments::Request;
pub use compiler::Language;
use compiler::{Compiler, Family};
pub use gcc::{HOOK as GCC_HOOK, run_tool as run_gcc_tool};
use process::Scratch;

use crate::failure::Failure;

type Result<T> = std::result::Result<T, Failure>;

pub fn compile(language: Language, arguments: &[OsString]) -> Result<ExitStatus> {
    let compiler = Compiler::from_environment(language)?;
    let request = Request::parse(response_file::expand(&[&compiler.options, arguments].concat())?)?;
    let scratch = Scratch::new()?;
    let (family, plan) = compiler.plan(&request, &scratch)?;
    match family {
        Family::Gcc => gcc::drive(&compiler, &request, &scratch),
        Family::Clang { major } => clang::drive(&compiler, major, &request, &plan, &scratch),
    }
}

/// Ends as the compiler did. Temporary files are gone by now.
pub fn finish(outcome: Result<ExitStatus>) -> ExitCode {
    process::die_if_interrupted();
    outcome.map_or_else(Failure::announce, process::pass_on)
}

fn cannot(action: &str, path: impl AsRef<Path>, error: io::Error) -> Failure {
    Failure::Internal(format!("cannot {action} {}: {error}", path.as_ref().display()))
}

fn own_path() -> Result<std::path::PathBuf> {
    std::env::current_exe().map_err(|error| cannot("read", "/proc/self/exe", error))
}

fn has(arguments: &[OsString], flag: &str) -> bool {
    arguments.iter().any(|argument| argument == flag)
}

/// The index of the value that follows the last `flag`.
fn value_index(arguments: &[OsString], flag: &str) -> Option<usize> {
    arguments.windows(2).rposition(|pair| pair[0] == flag).map(|index| index + 1)
}

fn value<'a>(arguments: &'a [OsString], flag: &str) -> Option<&'a OsStr> {
    value_index(arguments, flag).map(|index| &*arguments[index])
}

#[cfg(test)]
fn words(line: &str) -> Vec<OsString> {
    line.split_whitespace().map(OsString::from).collect()
}
