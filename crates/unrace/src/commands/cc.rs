//! `unrace cc` and `unrace c++`. Every argument belongs to the compiler, so clap never sees them.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use crate::compile::{self, Language};

/// Acts as a compiler if the command line asks for that.
pub fn dispatch() -> Option<ExitCode> {
    let words: Vec<OsString> = std::env::args_os().collect();
    let (program, arguments) = words.split_first()?;
    let outcome = match Path::new(program).file_name().and_then(|name| name.to_str()) {
        Some("unrace-cc") => compile::compile(Language::C, arguments),
        Some("unrace-c++") => compile::compile(Language::Cxx, arguments),
        _ => match arguments.first()?.to_str()? {
            "cc" => compile::compile(Language::C, &arguments[1..]),
            "c++" => compile::compile(Language::Cxx, &arguments[1..]),
            compile::GCC_HOOK => compile::run_gcc_tool(&arguments[1..]),
            _ => return None,
        },
    };
    Some(compile::finish(outcome))
}
