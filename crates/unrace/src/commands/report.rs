//! `unrace __report PID`: the reporter that a program starts for itself when it runs without
//! `unrace run`. The channel is on descriptor 3.

use crate::failure::Failure;
use crate::supervise::{self, Inbox};
use std::cell::Cell;
use std::process::ExitCode;
use unrace_model::channel::Answer;
use unrace_model::{Body, ProcessId};
use unrace_report::render::Text;
use unrace_report::{Incomplete, Reporter, Verdict};

#[derive(clap::Args)]
pub struct Arguments {
    program: u32,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode, Failure> {
    supervise::ignore_terminal_signals();
    let program = ProcessId(arguments.program);
    let mut inbox = Inbox::inherit()?;
    let is_gone = supervise::watch_for_exit(program, inbox.doorbell());
    let mut reporter = Reporter::default();
    let farewell = Cell::new(None);
    inbox.serve(
        |message, record| {
            let answer = reporter.receive(message, record);
            // A forked child shares the channel, and its exit does not end the run.
            if message.body == Body::Exiting && message.process.id == program {
                farewell.set(Some(record));
                return None;
            }
            Some(answer)
        },
        || (farewell.get().is_some() || is_gone()).then_some(()),
    );
    if inbox.losses() > 0 {
        reporter.note(Incomplete::LostMessages(inbox.losses()));
    }

    let console = reporter.console();
    let report = reporter.finish();
    if report.verdict() != Verdict::Clean && report.incomplete != [Incomplete::BadOptions] {
        console.print(|palette| Text::default().summary(&report, palette));
    }
    if let Some(record) = farewell.get() {
        supervise::answer(record, report.failure.map_or(Answer::Continue, Answer::FailAtExit));
    }
    Ok(ExitCode::SUCCESS)
}
