//! `unrace run`: starts a program and reports for every watched process that it leads to.

use crate::failure::Failure;
use crate::output::Outputs;
use crate::supervise::{self, Ending, Inbox, Program};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, thread};
use unrace_model::{AnalyserName, Settings};
use unrace_report::render::{Console, Text};
use unrace_report::{Incomplete, Reporter, Suppressions, check_tsan_options, status};

/// How long a process that outlives the program may take to end, as one does that was just killed.
const GRACE: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Arguments {
    /// Also write the report to FILE as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also write the report to FILE as SARIF 2.1.0
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,
    /// Hide the findings that FILE matches (ThreadSanitizer's format; may be repeated)
    #[arg(long, value_name = "FILE")]
    suppressions: Vec<PathBuf>,
    /// The analysers to run, separated by commas
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "fasttrack,goodlock")]
    detect: Vec<Analyser>,
    /// A program built by `unrace cc`, or a script that starts such programs, and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Analyser {
    /// Data races, by happens-before
    Fasttrack,
    /// Orders of locks that could deadlock
    #[value(alias = "lock-order")]
    Goodlock,
}

fn settings(arguments: &Arguments) -> Settings {
    let analysers = arguments.detect.iter().map(|analyser| match analyser {
        Analyser::Fasttrack => AnalyserName::FastTrack,
        Analyser::Goodlock => AnalyserName::Goodlock,
    });
    Settings { analysers: analysers.collect(), ..Settings::default() }
}

pub fn run(arguments: &Arguments) -> Result<ExitCode, Failure> {
    let mut suppressions = Suppressions::default();
    for path in &arguments.suppressions {
        suppressions.add_file(path)?;
    }
    check_tsan_options(env::var_os("TSAN_OPTIONS").unwrap_or_default().as_bytes())?;
    let mut inputs = arguments.suppressions.clone();
    inputs.extend(arguments.command.first().map(PathBuf::from));
    let outputs = Outputs::open(arguments.json.as_deref(), arguments.sarif.as_deref(), &inputs)?;

    let mut inbox = Inbox::create(&settings(arguments))?;
    let mut reporter = Reporter::new(suppressions);
    let program = Program::start(&arguments.command, &inbox)?;
    let ending =
        inbox.serve(|message, record| Some(reporter.receive(message, record)), || program.ending());

    let deadline = Instant::now() + GRACE;
    let survivors = loop {
        let survivors = supervise::other_users_of(&inbox);
        inbox.drain(|message, record| Some(reporter.receive(message, record)));
        if survivors.is_empty() || Instant::now() >= deadline {
            break survivors;
        }
        thread::sleep(GRACE / 25);
    };
    if let Ending::Killed(signal) = ending {
        reporter.note(Incomplete::Killed(supervise::signal_name(signal)));
    }
    if !survivors.is_empty() {
        reporter.note(Incomplete::StillRunning(survivors));
    }
    if inbox.losses() > 0 {
        reporter.note(Incomplete::LostMessages(inbox.losses()));
    }

    let report = reporter.finish();
    Console::Stderr.print(|palette| Text::default().summary(&report, palette));
    outputs.write(&report)?;
    Ok(match (report.failure, ending) {
        // A death by signal says more than "incomplete" does, and shells act on it.
        (None | Some(status::INCOMPLETE), Ending::Killed(signal)) => supervise::die_by(signal),
        (Some(code), _) | (None, Ending::Exited(code)) => code.into(),
    })
}
