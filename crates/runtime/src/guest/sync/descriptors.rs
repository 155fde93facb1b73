//! Order through pipes, sockets, event counters and files: a read comes after earlier writes, and an
//! end of file after the closing of the other end.
//!
//! The kernel is asked what a descriptor is at each use. That stays right through `dup`, `fclose`,
//! `exec` and descriptors passed over sockets, and needs no table of open files. It does not tell a
//! socket's peer, nor one event counter from another. Where we cannot work that out, the family is
//! ordered as if it were one channel, which can only add order.
//!
//! What takes more system calls is done only once the run has *company*: a second watched process.

use super::notes::Note;
use super::sockets::{self, Address};
use super::topics::{Family, key_of_file};
use super::{Topic, acquire_in, descriptions, file_locks, outside, pipes, release_in, signals};
use crate::base::kernel;
use crate::base::spin::Spin;
use crate::guest::processes::roster::has_had_company;
use crate::guest::processes::{ends, starts};
use crate::guest::thread::{self, Thread};
use alloc::collections::{BTreeMap, BTreeSet};
use core::ffi::{c_int, c_uint};

const TERMINAL_MASTERS: u64 = libc::makedev(5, 2);
const TERMINAL_MAJORS: core::ops::Range<u32> = 136..144;
/// The closing of sockets whose peer is not known.
const UNADDRESSED_HANGUP: Topic = Topic::Hangup(0);

pub static POLLED: Spin<Polled> =
    Spin::new(Polled { data_of: BTreeMap::new(), by_data: BTreeSet::new() });

/// Registrations with `epoll`, which answers with their user data and not their descriptor.
pub struct Polled {
    data_of: BTreeMap<(c_int, c_int), u64>,
    by_data: BTreeSet<(u64, c_int, c_int)>,
}

/// What is known of a write.
#[derive(Clone, Copy, Default)]
pub struct Sent {
    pub size: Option<usize>,
    pub destination: Destination,
}

#[derive(Clone, Copy, Default)]
pub enum Destination {
    #[default]
    Peer,
    /// The start and size of a `sockaddr`.
    At(usize, usize),
    Unknown,
}

/// What a thread has learnt of a descriptor.
#[derive(Clone, Copy, PartialEq)]
pub enum Heard {
    /// It has taken so many bytes, which are at this address unless that is zero.
    Bytes(usize, usize),
    /// It has taken some.
    Data,
    /// There is something to read, which may be the end.
    Readiness,
    /// The other end is closed.
    End,
}

#[derive(Clone, Copy)]
enum Channel {
    File,
    /// A pipe, or a Unix socket whose peer is known.
    Stream {
        inbox: u64,
        outbox: u64,
        is_socket: bool,
    },
    Socket,
    Counter(u32),
    /// An event counter that we have not seen made, a `signalfd`, a `pidfd` or the like.
    Anonymous,
    /// A pseudo-terminal. Nothing written to it comes back at the same end.
    Terminal {
        is_master: bool,
    },
    Device,
}

fn channel_of(file: c_int) -> Option<(Channel, libc::stat)> {
    let status = kernel::status_of(file)?;
    let own = key_of_file(&status);
    let channel = match status.st_mode & libc::S_IFMT {
        libc::S_IFIFO => Channel::Stream { inbox: own, outbox: own, is_socket: false },
        libc::S_IFSOCK => match sockets::boxes_of(status.st_ino) {
            Some([inbox, outbox]) => Channel::Stream { inbox, outbox, is_socket: true },
            None => Channel::Socket,
        },
        0 => descriptions::counter(file).map_or(Channel::Anonymous, Channel::Counter),
        libc::S_IFCHR if status.st_rdev == TERMINAL_MASTERS => {
            Channel::Terminal { is_master: true }
        }
        libc::S_IFCHR if TERMINAL_MAJORS.contains(&libc::major(status.st_rdev)) => {
            Channel::Terminal { is_master: false }
        }
        libc::S_IFCHR => Channel::Device,
        _ => Channel::File,
    };
    Some((channel, status))
}

fn release(thread: &mut Thread, topics: &[Topic]) {
    topics.iter().for_each(|topic| release_in(thread, topic.address()));
}

fn acquire(thread: &mut Thread, topics: &[Topic]) {
    topics.iter().for_each(|topic| acquire_in(thread, topic.address()));
}

/// A watched process made the inbox, and an unwatched one may have inherited it.
fn is_exposed(inbox: u64) -> Option<bool> {
    Note::Made(inbox).get().map(|starts| starts::has_unwatched_since(starts.into()))
}

fn may_be_fed_by_stranger(inbox: u64) -> bool {
    is_exposed(inbox).unwrap_or_else(|| !Note::Written(inbox).exists() || outside::has_strangers())
}

/// Before a write of which nothing more is known.
pub fn sending(file: c_int) {
    about_to_send(file, Sent::default());
}

pub fn about_to_send(file: c_int, sent: Sent) {
    thread::enter(|thread| {
        let Some((channel, status)) = channel_of(file) else { return };
        match channel {
            Channel::File => release(thread, &[Topic::Inbox(key_of_file(&status))]),
            Channel::Stream { outbox, is_socket, .. }
                if !is_socket || matches!(sent.destination, Destination::Peer) =>
            {
                send_in_stream(thread, outbox, sent.size);
                release(thread, is_socket.then_some(Topic::AnyOf(Family::Sockets)).as_slice());
            }
            Channel::Stream { outbox, .. } => {
                pipes::lose_count(thread, outbox);
                send_to_socket(thread, None);
            }
            Channel::Socket => {
                let outbox = has_had_company().then(|| match sent.destination {
                    Destination::Peer => sockets::outbox_of(file, None),
                    Destination::At(start, size) => {
                        sockets::outbox_of(file, Some(Address::at(start, size)?))
                    }
                    Destination::Unknown => None,
                });
                send_to_socket(thread, outbox.flatten());
            }
            Channel::Counter(serial) => {
                release(thread, &[Topic::EventCounter(serial), Topic::AnyOf(Family::EventCounters)])
            }
            Channel::Anonymous => {
                let family = Family::EventCounters;
                release(thread, &[Topic::UnaddressedOf(family), Topic::AnyOf(family)]);
            }
            Channel::Terminal { is_master: true } => {
                release(thread, &[Topic::AnyOf(Family::Terminals)])
            }
            Channel::Terminal { .. } => {}
            // Nothing written to `/dev/null` comes back.
            Channel::Device => return,
        }
        release(thread, &[Topic::Outside]);
    });
}

fn send_in_stream(thread: &mut Thread, outbox: u64, size: Option<usize>) {
    Note::Written(outbox).make();
    match has_had_company() {
        true => pipes::writing(thread, outbox, size),
        false => release(thread, &[Topic::Inbox(outbox)]),
    }
    if is_exposed(outbox) == Some(true) && !Note::Read(outbox).exists() {
        release(thread, &[Topic::Relayed]);
    }
}

fn send_to_socket(thread: &mut Thread, outbox: Option<u64>) {
    outbox.inspect(|&outbox| Note::Written(outbox).make());
    let own = outbox.map_or(Topic::UnaddressedOf(Family::Sockets), Topic::Inbox);
    release(thread, &[own, Topic::AnyOf(Family::Sockets)]);
}

/// After a write that has sent less than [`about_to_send`] was told.
pub fn sent_less(file: c_int) {
    if has_had_company()
        && let Some((Channel::Stream { outbox, .. }, _)) = channel_of(file)
    {
        thread::enter(|thread| pipes::lose_count(thread, outbox));
    }
}

pub fn received(file: c_int, heard: Heard) {
    thread::enter(|thread| receive(thread, file, heard));
}

fn receive(thread: &mut Thread, file: c_int, mut heard: Heard) {
    let Some((channel, status)) = channel_of(file) else { return };
    let can_end = matches!(channel, Channel::Stream { .. } | Channel::Socket);
    if can_end && heard == Heard::Readiness && (!has_had_company() || is_at_end(file)) {
        heard = Heard::End;
    }
    if can_end && heard == Heard::End {
        // The other end may have been closed by the end of a process, or by `exec`.
        ends::follow_all_ended(thread);
    }
    match channel {
        Channel::File => saw_file(thread, &status),
        Channel::Stream { inbox, is_socket, .. } => {
            receive_from_stream(thread, file, inbox, is_socket, heard)
        }
        Channel::Socket => {
            let inbox = has_had_company().then(|| sockets::inbox_of(file)).flatten();
            let is_foreign = inbox.is_none_or(may_be_fed_by_stranger);
            match inbox.filter(|_| !is_foreign && heard != Heard::End) {
                Some(inbox) => {
                    acquire(thread, &[Topic::Inbox(inbox), Topic::UnaddressedOf(Family::Sockets)])
                }
                None => acquire(thread, &[Topic::AnyOf(Family::Sockets)]),
            }
            if is_foreign {
                outside::follow(thread);
            }
        }
        Channel::Counter(serial) => acquire(
            thread,
            &[Topic::EventCounter(serial), Topic::UnaddressedOf(Family::EventCounters)],
        ),
        Channel::Anonymous => {
            if !has_had_company() || !signals::heard_through(thread, file, heard) {
                acquire(thread, &[Topic::AnyOf(Family::EventCounters)]);
                signals::acquire_any(thread);
            }
        }
        Channel::Terminal { is_master: true } => outside::follow(thread),
        Channel::Terminal { .. } => acquire(thread, &[Topic::AnyOf(Family::Terminals)]),
        Channel::Device => {}
    }
}

fn receive_from_stream(
    thread: &mut Thread,
    file: c_int,
    inbox: u64,
    is_socket: bool,
    heard: Heard,
) {
    Note::Read(inbox).make();
    acquire(thread, &[Topic::Inbox(inbox)]);
    if is_socket {
        acquire(thread, &[Topic::UnaddressedOf(Family::Sockets)]);
    }
    if heard == Heard::End {
        acquire(thread, &[Topic::Hangup(inbox), UNADDRESSED_HANGUP][..1 + usize::from(is_socket)]);
    }
    let is_explained = has_had_company()
        && match heard {
            Heard::Bytes(size, _) => pipes::read(thread, inbox, Some(size), unread_bytes(file)),
            Heard::Readiness => pipes::read(thread, inbox, None, unread_bytes(file)),
            Heard::Data | Heard::End => {
                pipes::lose_count(thread, inbox);
                pipes::read(thread, inbox, None, None)
            }
        };
    if !is_explained && may_be_fed_by_stranger(inbox) {
        outside::follow(thread);
        match is_exposed(inbox) {
            Some(_) if !Note::Written(inbox).exists() => acquire(thread, &[Topic::Relayed]),
            None if is_socket => acquire(thread, &[Topic::AnyOf(Family::Sockets)]),
            _ => {}
        }
    }
}

/// The thread has seen a file's contents, size or mode.
pub fn saw_file(thread: &mut Thread, status: &libc::stat) {
    acquire(thread, &[Topic::Inbox(key_of_file(status))]);
    let is_written = status.st_mode & libc::S_IFMT == libc::S_IFREG && status.st_size > 0;
    if is_written
        && has_had_company()
        && outside::is_recent(status.st_mtime)
        && outside::has_strangers()
        && !Note::Mapped(key_of_file(status)).exists()
    {
        outside::follow_change(thread, outside::stamp_of(status));
    }
}

/// Stores to a mapping stamp its file, which is then no sign of a stranger.
pub fn mapped_for_writing(file: c_int) {
    kernel::status_of(file).inspect(|status| Note::Mapped(key_of_file(status)).make());
}

fn unread_bytes(file: c_int) -> Option<u32> {
    let mut count = 0_u32;
    let arguments = [file as usize, libc::FIONREAD as usize, (&raw mut count).expose_provenance()];
    // SAFETY: the kernel writes one number.
    (unsafe { kernel::call(libc::SYS_ioctl, arguments) } == 0).then_some(count)
}

/// Whether the hang-up is all that there is to read.
fn is_at_end(file: c_int) -> bool {
    let mut files = [libc::pollfd { fd: file, events: libc::POLLRDHUP, revents: 0 }];
    !kernel::poll_at_once(&mut files)
        || (files[0].revents != 0 && unread_bytes(file).unwrap_or(0) == 0)
}

/// The other end of a pipe or socket can tell that it was closed, and a file loses its locks.
pub fn closing(file: c_int) {
    thread::enter(|thread| {
        if let Some((channel, status)) = channel_of(file) {
            hang_up(thread, channel);
            if status.st_mode & libc::S_IFMT != libc::S_IFSOCK {
                file_locks::closing(thread, file, &status);
            }
        }
    });
    descriptions::closed(file as c_uint, file as c_uint);
}

/// As [`closing`], for all that are open from `first` to `last`.
pub fn closing_range(first: c_uint, last: c_uint) {
    const BATCH: usize = 64;
    /// Higher ones are not looked for.
    const LIMIT: c_uint = 1024;
    for start in (first..last.saturating_add(1).min(LIMIT)).step_by(BATCH) {
        let mut files: [_; BATCH] = core::array::from_fn(|offset| libc::pollfd {
            fd: start as c_int + offset as c_int,
            events: 0,
            revents: 0,
        });
        kernel::poll_at_once(&mut files);
        let open =
            files.iter().filter(|it| it.revents & libc::POLLNVAL == 0 && it.fd as c_uint <= last);
        open.for_each(|file| closing(file.fd));
    }
    descriptions::closed(first, last);
}

/// Before `shutdown`.
pub fn shutting_down(file: c_int) {
    thread::enter(|thread| {
        let Some((channel, _)) = channel_of(file) else { return };
        hang_up(thread, channel);
        // It also wakes those who read from this end.
        if let Channel::Stream { inbox, .. } = channel {
            release(thread, &[Topic::Hangup(inbox)]);
        }
    });
}

fn hang_up(thread: &mut Thread, channel: Channel) {
    let sockets = Topic::AnyOf(Family::Sockets);
    match channel {
        Channel::Stream { outbox, is_socket, .. } => release(
            thread,
            &[Topic::Outside, Topic::Hangup(outbox), sockets][..2 + usize::from(is_socket)],
        ),
        Channel::Socket => release(thread, &[Topic::Outside, UNADDRESSED_HANGUP, sockets]),
        _ => {}
    }
}

/// Before `connect`.
pub fn connecting(listener: Option<Address>) {
    thread::enter(|thread| {
        send_to_socket(thread, listener.filter(|_| has_had_company()).map(|it| it.key));
        release(thread, &[Topic::Outside]);
    });
}

/// A connection was refused, perhaps because the listener is gone.
pub fn refused() {
    if has_had_company() {
        thread::enter(|thread| {
            acquire(thread, &[UNADDRESSED_HANGUP]);
            ends::follow_all_ended(thread);
        });
    }
}

/// This process has made a pipe, when the run had started so many programs.
pub fn made_pipe(end: c_int, starts: u64) {
    kernel::status_of(end).inspect(|status| Note::Made(key_of_file(status)).set(starts as u32));
}

pub fn paired(ends: [c_int; 2]) {
    for inbox in sockets::paired(ends).into_iter().flatten() {
        Note::Made(inbox).set(starts::count() as u32);
    }
}

/// Before a descriptor is added to an `epoll`, or its registration is changed.
pub fn registering(epoll: c_int, file: c_int, data: u64) {
    thread::enter(|thread| {
        release_in(thread, Topic::Registration(data).address());
        let mut polled = POLLED.lock();
        if let Some(old) = polled.data_of.insert((epoll, file), data) {
            polled.by_data.remove(&(old, epoll, file));
        }
        polled.by_data.insert((data, epoll, file));
    });
}

/// After `epoll` has reported an event with this user data.
pub fn woken(data: u64, heard: Heard) {
    thread::enter(|thread| {
        acquire_in(thread, Topic::Registration(data).address());
        let polled = POLLED.lock();
        for &(_, _, file) in polled.by_data.range((data, c_int::MIN, 0)..(data, c_int::MAX, 0)) {
            receive(thread, file, heard);
        }
    });
}
