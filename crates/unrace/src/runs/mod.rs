//! Runs the program, once or many times, for one reporter.

mod input;
mod progress;
mod single;

use crate::failure::Failure;
use crate::options::{RunOptions, adapt};
use crate::supervise::{self, Ending, Inbox};
use input::Input;
use progress::Progress;
use single::Run;
use std::ffi::OsString;
use std::time::Duration;
use unrace_model::Settings;
use unrace_report::{Incomplete, Mishap, Reporter, status};

/// Returns the ending that stands for all runs: an interruption, else the first death by a signal,
/// else the first failure.
pub fn repeat(
    command: &[OsString],
    options: &RunOptions,
    mut settings: Settings,
    reporter: &mut Reporter,
) -> Result<Ending, Failure> {
    let (planned, timeout) = (options.count(), options.timeout());
    let shows_seeds = options.asks_for_seeds() || settings.noise.is_some();
    let mut inbox = Inbox::create()?;
    supervise::hold_signals();
    let input = if planned > 1 { Input::repeatable()? } else { Input::Inherited };
    let progress =
        (planned > 1 && !options.no_progress).then(|| Progress::start(planned)).flatten();

    let mut endings = Vec::new();
    for (number, seed) in (1..=planned).zip(options.seeds()) {
        if number > 1 {
            inbox.renew()?;
        }
        settings.seed = seed;
        settings.deadline = timeout.map(|limit| (monotonic_time() + limit).as_nanos() as u64);
        adapt(&mut settings, number, reporter.experience());
        reporter.begin_run(&settings, shows_seeds);
        inbox.announce(&settings);
        let [stdout, stderr] = progress.as_ref().map_or([None, None], Progress::streams);
        let streams = [input.for_next_run()?, stdout, stderr];
        let outcome = match (Run { inbox: &mut inbox, reporter }).watch(command, streams, timeout) {
            Ok(outcome) => outcome,
            // The program may have been rebuilt or removed meanwhile. What was found still counts.
            Err(Failure::Usage(cause) | Failure::Internal(cause)) if number > 1 => {
                reporter.note(Incomplete::Interrupted { cause, run: number, planned });
                break;
            }
            Err(failure) => return Err(failure),
        };

        if let Some(signal) = outcome.interruption.filter(|_| planned > 1) {
            let cause = supervise::signal_name(signal);
            reporter.note(Incomplete::Interrupted { cause, run: number, planned });
            reporter.end_run(None);
            return Ok(Ending::Killed(signal));
        }
        reporter.end_run(match outcome.ending {
            None => Some(Mishap::Timeout),
            Some(Ending::Exited(0)) => None,
            Some(Ending::Exited(status)) => Some(Mishap::Exit { status }),
            Some(Ending::Killed(signal)) => {
                Some(Mishap::Signal { signal: supervise::signal_name(signal) })
            }
        });
        let ending = outcome.ending.unwrap_or(Ending::Exited(status::INCOMPLETE));
        if ending != Ending::Exited(0) && !endings.contains(&ending) {
            endings.push(ending);
        }
        if reporter.has_refused_input() {
            break;
        }
        if let Some(progress) = &progress {
            progress.advance(number, reporter.bugs());
        }
    }
    let death = endings.iter().find(|ending| matches!(ending, Ending::Killed(_)));
    Ok(*death.or(endings.first()).unwrap_or(&Ending::Exited(0)))
}

fn monotonic_time() -> Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to one `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}
