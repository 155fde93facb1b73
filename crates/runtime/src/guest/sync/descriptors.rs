//! Order through pipes, sockets, event counters and files: a read comes after earlier writes.
//!
//! The kernel is asked what a descriptor is at each use. That stays right through `dup`, `fclose`,
//! `vfork` and descriptors passed over sockets, and needs no table of open files. It does not tell
//! a socket's peer, nor one event counter from another. Those we know if we saw them made; the rest
//! of their family is ordered as if it were one channel, which can only add order.

use super::{Topic, acquire_in, release_in};
use crate::base::kernel;
use crate::base::spin::Spin;
use crate::guest::thread::{self, Thread, local};
use alloc::collections::{BTreeMap, BTreeSet};
use core::ffi::c_int;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

const REMEMBERED: usize = 4096;

/// A socket's inode above its peer's, by the first.
static PEERS: [AtomicU64; REMEMBERED] = [const { AtomicU64::new(0) }; REMEMBERED];
/// Whether a descriptor is the one that `eventfd` returned.
static COUNTERS: [AtomicBool; REMEMBERED] = [const { AtomicBool::new(false) }; REMEMBERED];

static HAS_FILE_LOCKS: AtomicBool = AtomicBool::new(false);

pub static POLLED: Spin<Polled> =
    Spin::new(Polled { data_of: BTreeMap::new(), by_data: BTreeSet::new() });

/// Registrations with `epoll`, which answers with their user data and not their descriptor.
pub struct Polled {
    data_of: BTreeMap<(c_int, c_int), u64>,
    by_data: BTreeSet<(u64, c_int, c_int)>,
}

#[derive(Clone, Copy)]
pub enum Family {
    Sockets,
    EventCounters,
}

enum Channel {
    Single(Topic),
    Known { family: Family, inbox: Topic, outbox: Topic },
    Unknown(Family),
}

fn channel_of(file: c_int) -> Option<Channel> {
    let status = kernel::status_of(file)?;
    let own = Topic::Inode(status.st_ino);
    Some(match status.st_mode & libc::S_IFMT {
        libc::S_IFSOCK => match PEERS[status.st_ino as usize % REMEMBERED].load(Relaxed) {
            pair if pair >> 32 == status.st_ino => {
                let outbox = Topic::Inode(u64::from(pair as u32));
                Channel::Known { family: Family::Sockets, inbox: own, outbox }
            }
            _ => Channel::Unknown(Family::Sockets),
        },
        0 if COUNTERS.get(file as usize).is_some_and(|known| known.load(Relaxed)) => {
            let own = Topic::EventCounter(file);
            Channel::Known { family: Family::EventCounters, inbox: own, outbox: own }
        }
        0 => Channel::Unknown(Family::EventCounters),
        // Nothing written to `/dev/null` or a terminal comes back.
        libc::S_IFCHR => return None,
        _ => Channel::Single(own),
    })
}

/// Before a write.
pub fn sending(file: c_int) {
    thread::enter(|thread| {
        let mut release = |topic: Topic| release_in(thread, topic.address());
        release(Topic::Outside);
        match channel_of(file) {
            Some(Channel::Single(topic)) => release(topic),
            Some(Channel::Known { family, outbox, .. }) => {
                [outbox, Topic::AnyOf(family)].into_iter().for_each(release)
            }
            Some(Channel::Unknown(family)) => {
                [Topic::UnaddressedOf(family), Topic::AnyOf(family)].into_iter().for_each(release);
            }
            None => {}
        }
    });
}

/// After a read, or on hearing that one would not block.
pub fn received(file: c_int) {
    thread::enter(|thread| receive(thread, file));
}

fn receive(thread: &mut Thread, file: c_int) {
    let mut acquire = |topic: Topic| acquire_in(thread, topic.address());
    acquire(Topic::AllStreams);
    match channel_of(file) {
        Some(Channel::Single(topic)) => acquire(topic),
        Some(Channel::Known { family, inbox, .. }) => {
            [inbox, Topic::UnaddressedOf(family)].into_iter().for_each(acquire)
        }
        Some(Channel::Unknown(family)) => acquire(Topic::AnyOf(family)),
        None => {}
    }
}

/// The other end of a pipe or socket can tell that it was closed, and a file loses its `flock`.
pub fn closing(file: c_int) {
    match kernel::status_of(file).map(|status| status.st_mode & libc::S_IFMT) {
        Some(libc::S_IFIFO | libc::S_IFSOCK) => sending(file),
        Some(_) if HAS_FILE_LOCKS.load(Relaxed) => with_file_lock(file, super::release),
        _ => {}
    }
    if !local().in_vfork.get() {
        set_counter(file, false);
    }
}

/// Releases or acquires the `flock` of a file.
pub fn with_file_lock(file: c_int, synchronise: fn(usize)) {
    HAS_FILE_LOCKS.store(true, Relaxed);
    if let Some(status) = kernel::status_of(file) {
        synchronise(Topic::FileLock(status.st_ino).address());
    }
}

pub fn set_counter(file: c_int, is_counter: bool) {
    if let Some(known) = COUNTERS.get(file as usize) {
        known.store(is_counter, Relaxed);
    }
}

pub fn paired(ends: [c_int; 2]) {
    if let [Some(first), Some(second)] =
        ends.map(|end| u32::try_from(kernel::status_of(end)?.st_ino).ok())
    {
        for (own, peer) in [(first, second), (second, first)] {
            PEERS[own as usize % REMEMBERED].store(u64::from(own) << 32 | u64::from(peer), Relaxed);
        }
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
pub fn woken(data: u64) {
    thread::enter(|thread| {
        acquire_in(thread, Topic::Registration(data).address());
        let polled = POLLED.lock();
        for &(_, _, file) in polled.by_data.range((data, c_int::MIN, 0)..(data, c_int::MAX, 0)) {
            receive(thread, file);
        }
    });
}
