//! One run, from the start of the program to its end or its time limit.

use crate::failure::Failure;
use crate::supervise::{self, Ending, Inbox, Program, Streams};
use std::ffi::OsString;
use std::time::{Duration, Instant};
use unrace_report::{Incomplete, Reporter};

/// How long a process that outlives the program may take to end, as one does that was just killed.
const GRACE: Duration = Duration::from_millis(250);
/// How long processes may take to send their stacks, and then to die.
const LAST_WORDS: Duration = Duration::from_secs(2);

/// How far the log of events may lag behind a program that does little.
const LOG_INTERVAL: Duration = Duration::from_millis(50);

pub struct Run<'a> {
    pub inbox: &'a mut Inbox,
    pub reporter: &'a mut Reporter,
}

pub struct Outcome {
    /// None if the time ran out.
    pub ending: Option<Ending>,
    /// A signal by which somebody asked us to stop.
    pub interruption: Option<i32>,
}

impl Run<'_> {
    pub fn watch(
        mut self,
        command: &[OsString],
        streams: Streams,
        timeout: Option<Duration>,
    ) -> Result<Outcome, Failure> {
        let program = Program::start(command, streams, self.inbox)?;
        self.serve(timeout, |_| program.ending().is_some());
        let ending = program.ending();
        if let (None, Some(limit)) = (ending, timeout) {
            self.time_out(&program, limit);
        }
        self.await_survivors();
        if self.inbox.losses() > 0 {
            self.reporter.note(Incomplete::LostMessages(self.inbox.losses()));
        }
        Ok(Outcome { ending, interruption: program.interruption() })
    }

    fn time_out(&mut self, program: &Program, limit: Duration) {
        let watched = supervise::other_users_of(self.inbox);
        self.serve(Some(LAST_WORDS), |reporter| {
            watched.iter().all(|process| reporter.has_stacks_of(process.id))
        });
        let ended = program.end_with_descendants(self.inbox);
        self.serve(Some(LAST_WORDS), |_| program.ending().is_some());
        self.reporter.time_out(limit, ended);
    }

    fn await_survivors(&mut self) {
        let deadline = Instant::now() + GRACE;
        loop {
            let survivors = supervise::other_users_of(self.inbox);
            self.serve(Some(GRACE / 25), |_| survivors.is_empty());
            if survivors.is_empty() {
                return;
            }
            if Instant::now() >= deadline {
                return self.reporter.note(Incomplete::StillRunning(survivors));
            }
        }
    }

    /// Whoever makes `is_done` true must ring the doorbell.
    fn serve(&mut self, limit: Option<Duration>, is_done: impl Fn(&Reporter) -> bool) {
        let start = Instant::now();
        loop {
            let rings = self.inbox.doorbell().rings();
            self.drain();
            let next_look = self.reporter.catch_up().then_some(LOG_INTERVAL);
            let left = limit.map(|limit| limit.saturating_sub(start.elapsed()));
            if is_done(self.reporter) || left == Some(Duration::ZERO) {
                return self.drain();
            }
            self.inbox.doorbell().wait(rings, left.into_iter().chain(next_look).min());
        }
    }

    fn drain(&mut self) {
        self.inbox.drain(|message, record| Some(self.reporter.receive(message, record)));
    }
}
