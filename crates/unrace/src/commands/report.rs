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
            // The program's last answer waits for the summary, which would else follow the next prompt.
            let is_last = message.body == Body::Exiting || matches!(answer, Answer::Halt(_));
            if is_last && message.process.id == program && farewell.get().is_none() {
                farewell.set(Some((record, answer)));
                return None;
            }
            Some(answer)
        },
        || (farewell.get().is_some() || is_gone()).then_some(()),
    );
    if inbox.losses() > 0 {
        reporter.note(Incomplete::LostMessages(inbox.losses()));
    }

    reporter.end_run(None);
    let console = reporter.console();
    let report = reporter.finish();
    if report.verdict() != Verdict::Clean && report.incomplete != [Incomplete::BadOptions] {
        console.print(|palette| Text::default().summary(&report, palette));
    }
    match (farewell.get(), report.failure) {
        (Some((record, Answer::Continue)), Some(code)) => {
            supervise::answer(record, Answer::FailAtExit(code))
        }
        (Some((record, answer)), _) => supervise::answer(record, answer),
        (None, _) => {}
    }
    Ok(ExitCode::SUCCESS)
}
