//! `unrace run`: starts a program and reports for every watched process that it leads to.

use crate::failure::Failure;
use crate::options::{self, Options};
use crate::output::Outputs;
use crate::supervise::{self, Ending, Inbox, Program};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, thread};
use unrace_report::render::{Console, Text};
use unrace_report::{Incomplete, Reporter, Suppressions, check_tsan_options, status};

/// How long a process that outlives the program may take to end, as one does that was just killed.
const GRACE: Duration = Duration::from_millis(250);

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
    let mut settings = options.settings()?;
    let mut suppressions = Suppressions::default();
    for path in &options.reports.suppressions {
        suppressions.add_file(path)?;
    }
    check_tsan_options(env::var_os("TSAN_OPTIONS").unwrap_or_default().as_bytes())?;
    let mut inputs = options.inputs();
    inputs.extend(arguments.command.first().map(PathBuf::from));
    let outputs =
        Outputs::open(options.reports.json.as_deref(), options.reports.sarif.as_deref(), &inputs)?;

    let mut reporter = Reporter::new(suppressions);
    reporter.narrow(options.narrowing());
    options::adapt(&mut settings, 1, reporter.shared_sites());
    reporter.begin_run(&settings);
    let mut inbox = Inbox::create(&settings)?;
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
