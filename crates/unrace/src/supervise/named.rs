//! The two ends of a named run: its host, and each `unrace run --join`.
//!
//! The host sends a guest the run's file. When the guest's processes have ended, it sends a
//! farewell: a full stop, then a line for each reason why its part is incomplete. The host replies
//! with one byte, the status that overrides the program's or zero, and then the text to print.

use super::inbox::Doorbell;
use super::{Inbox, Process, sockets, start_thread};
use crate::failure::Failure;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};
use unrace_report::{Command, Incomplete};

/// A script may start a host and its guests at the same moment.
const HEAD_START: Duration = Duration::from_secs(2);
/// A guest that has been stopped must not hold up the run.
const PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_FAREWELL: u64 = 1 << 16;

fn user() -> libc::uid_t {
    // SAFETY: the call only asks for an id.
    unsafe { libc::geteuid() }
}

fn address(name: &str) -> String {
    format!("unrace/named/{}/{name}", user())
}

pub struct Host {
    arrivals: Receiver<(UnixStream, u32)>,
}

/// As the host sees it.
pub struct Guest {
    /// None if it is in a container that we cannot see into.
    pub process: Option<Process>,
    pub command: Command,
    stream: Arc<UnixStream>,
    farewell: Arc<OnceLock<String>>,
}

impl Host {
    /// After [`super::hold_signals`]. Rings when somebody wants to join.
    pub fn take(name: &str, doorbell: Doorbell) -> Result<Self, Failure> {
        let listener = sockets::listen(&address(name)).map_err(|cause| match cause.kind() {
            io::ErrorKind::AddrInUse => Failure::Usage(format!(
                "a run named `{name}` is under way: join it with --join, or choose another name"
            )),
            _ => Failure::Internal(format!("cannot offer the run `{name}` for joining: {cause}")),
        })?;
        let (announce, arrivals) = mpsc::channel();
        start_thread(move || {
            for (stream, peer) in sockets::callers(&listener).filter(|(_, peer)| peer.uid == user())
            {
                drop(announce.send((stream, peer.pid as u32)));
                doorbell.ring();
            }
        })?;
        Ok(Self { arrivals })
    }

    /// Lets the next one in that waits. Rings when it has left.
    pub fn admit(&self, inbox: &Inbox) -> Option<Guest> {
        self.arrivals.try_iter().find_map(|(stream, id)| {
            let guest = Guest {
                process: Process::find(id),
                command: super::processes::command(id),
                stream: Arc::new(stream),
                farewell: Arc::default(),
            };
            let (stream, farewell) = (guest.stream.clone(), guest.farewell.clone());
            let doorbell = inbox.doorbell();
            start_thread(move || {
                let mut text = String::new();
                drop((&*stream).take(LONGEST_FAREWELL).read_to_string(&mut text));
                farewell.get_or_init(|| text);
                doorbell.ring();
            })
            .ok()?;
            sockets::send_file(&guest.stream, &inbox.file()).ok().map(|()| guest)
        })
    }
}

impl Guest {
    pub fn has_left(&self) -> bool {
        self.farewell.get().is_some()
    }

    /// Why its part of the run is incomplete, once it has left.
    pub fn gaps(&self) -> Vec<Incomplete> {
        let causes = self.farewell.get().and_then(|text| text.strip_prefix('.'));
        let causes = causes.unwrap_or("that process was killed, so it was not watched to its end");
        let gap =
            |cause: &str| Incomplete::Guest { guest: self.command.clone(), cause: cause.into() };
        causes.lines().map(gap).collect()
    }

    pub fn dismiss(self, failure: Option<u8>, text: &str) {
        let reply = [&[failure.unwrap_or(0)], text.as_bytes()].concat();
        // It may have been killed.
        drop(
            self.stream
                .set_write_timeout(Some(PATIENCE))
                .and_then(|()| (&*self.stream).write_all(&reply)),
        );
        drop(self.stream.shutdown(Shutdown::Both));
    }
}

/// A guest's own end.
pub struct Visit(UnixStream);

impl Visit {
    pub fn begin(name: &str) -> Result<(Self, File), Failure> {
        let start = Instant::now();
        let absent = || {
            Failure::Usage(format!(
                "this user has no run named `{name}`: start it first, with `unrace run --name`"
            ))
        };
        let failed = |cause| Failure::Internal(format!("cannot join the run `{name}`: {cause}"));
        let stream = loop {
            match sockets::connect(&address(name)) {
                Ok(stream) => break stream,
                Err(cause) if cause.kind() != io::ErrorKind::ConnectionRefused => {
                    return Err(failed(cause));
                }
                Err(_) if start.elapsed() > HEAD_START => return Err(absent()),
                Err(_) => thread::sleep(Duration::from_millis(10)),
            }
        };
        if sockets::peer_of(&stream).map_err(failed)?.uid != user() {
            return Err(Failure::Usage(format!(
                "another user's process holds the name `{name}`: choose another name"
            )));
        }
        let file = sockets::receive_file(&stream).ok_or_else(absent)?;
        Ok((Self(stream), file))
    }

    /// Returns the status that overrides the program's, and the text to print. Nothing if the host
    /// has gone.
    pub fn end(mut self, gaps: &[Incomplete]) -> Option<(Option<u8>, String)> {
        let lines: String =
            gaps.iter().map(|gap| gap.to_string().replace('\n', " ") + "\n").collect();
        // A host that has ended may still have left a reply.
        drop(write!(self.0, ".{lines}").and_then(|()| self.0.shutdown(Shutdown::Write)));
        let mut reply = Vec::new();
        drop(self.0.read_to_end(&mut reply));
        let (&status, text) = reply.split_first()?;
        Some(((status != 0).then_some(status), String::from_utf8_lossy(text).into_owned()))
    }
}
