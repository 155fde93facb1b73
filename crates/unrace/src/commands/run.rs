//! `unrace run`: starts a program and reports for every watched process that it leads to.

use crate::failure::Failure;
use crate::options::Options;
use crate::output::Outputs;
use crate::runs;
use crate::supervise::{self, Ending};
use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use unrace_report::render::{Console, Text};
use unrace_report::{Reporter, Suppressions, check_tsan_options, status};

#[derive(clap::Args)]
pub struct Arguments {
    /// A program built by `unrace cc`, or a script that starts such programs, and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    options: Options,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode, Failure> {
    let options = &arguments.options;
    if let Some(name) = &options.names.join {
        let (failure, ending) = runs::join(name, &arguments.command, &options.runs)?;
        return Ok(exit_code(failure, ending));
    }
    let settings = options.settings()?;
    let mut suppressions = Suppressions::default();
    for path in &options.reports.suppressions {
        suppressions.add_file(path)?;
    }
    check_tsan_options(env::var_os("TSAN_OPTIONS").unwrap_or_default().as_bytes())?;
    let mut inputs = options.inputs();
    inputs.extend(arguments.command.first().map(PathBuf::from));
    let mut outputs = Outputs::open(&options.reports, &inputs)?;

    let mut reporter = Reporter::new(suppressions);
    reporter.narrow(options.narrowing());
    if let Some(file) = outputs.take_event_log() {
        reporter.log_events_to(file);
    }
    let name = options.names.name.as_deref();
    let ending = runs::repeat(&arguments.command, &options.runs, name, settings, &mut reporter)?;
    let report = reporter.finish();
    Console::Stderr.print(|palette| Text::default().summary(&report, palette));
    outputs.write(&report)?;
    Ok(exit_code(report.failure, ending))
}

fn exit_code(failure: Option<u8>, ending: Ending) -> ExitCode {
    match (failure, ending) {
        // A death by signal says more than "incomplete" does, and shells act on it.
        (None | Some(status::INCOMPLETE), Ending::Killed(signal)) => supervise::die_by(signal),
        (Some(code), _) | (None, Ending::Exited(code)) => code.into(),
    }
}
