//! The locks of `flock`, `fcntl` and `lockf`.
//!
//! Whoever gets a lock comes after those who gave up one that it conflicts with: on a common byte,
//! with another owner, and not shared on both sides. A conflicting hold that is still on record by
//! then has been lost without a call, as when its holder ended.

use super::descriptions::{self, Description};
use super::ledger::{Entry, Key, Ledger, Past};
use super::topics::key_of;
use super::{Topic, tell_acquired, tell_released};
use crate::base::kernel;
use crate::commons::Part;
use crate::guest::processes::roster::{self, Roster};
use crate::guest::processes::{departures, ends};
use crate::guest::thread::{self, Thread};
use alloc::vec::Vec;
use core::ffi::c_int;
use unrace_detect::{ThreadClock, VectorClock};
use unrace_model::LockMode::{self, Exclusive, Shared};

/// Of one file. Older releases come before every lock on it.
const RELEASES_KEPT: usize = 128;
/// From this many on, holds of processes that have ended are looked for even if they conflict with
/// nothing.
const MANY_HOLDS: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// Of `flock`. They belong to an open file description, and never meet the other two.
    WholeFile,
    /// They belong to a process.
    Classic,
    OpenFile,
}

/// Includes both.
#[derive(Clone, Copy, PartialEq)]
pub struct Bytes {
    pub first: u64,
    pub last: u64,
}

impl Bytes {
    pub const ALL: Self = Self { first: 0, last: i64::MAX as u64 };

    fn within(self, other: Self) -> Option<Self> {
        let (first, last) = (self.first.max(other.first), self.last.min(other.last));
        (first <= last).then_some(Self { first, last })
    }

    fn without(self, other: Self) -> impl Iterator<Item = Self> {
        let before = other.first.checked_sub(1).map(|last| Self { first: 0, last });
        let after = Self { first: other.last + 1, last: u64::MAX };
        before.into_iter().chain([after]).filter_map(move |side| self.within(side))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Process(u32),
    Description(u32),
    /// In a release: a description that nobody will use for this again, or that threads may think
    /// their own.
    Nobody,
}

#[derive(Clone, Copy, PartialEq)]
struct Claim {
    owner: Owner,
    bytes: Bytes,
    mode: LockMode,
}

impl Claim {
    fn conflicts_with(&self, other: &Self) -> bool {
        self.owner != other.owner
            && (self.mode, other.mode) != (Shared, Shared)
            && self.bytes.within(other.bytes).is_some()
    }
}

#[derive(Default)]
struct Locks {
    /// Each with the process that took it.
    holds: Vec<(Claim, u32)>,
    /// The latest is last.
    releases: Vec<(Claim, VectorClock)>,
    older: VectorClock,
}

impl Entry for Locks {
    fn bequeath(&self, past: &mut Past) {
        self.releases.iter().for_each(|(_, clock)| past.clock.join(clock));
        past.clock.join(&self.older);
        past.has_gaps |= !self.holds.is_empty();
    }
}

impl Locks {
    fn add_release(&mut self, claim: Claim, known: &VectorClock) {
        let same = self.releases.iter().rposition(|release| release.0 == claim);
        let mut clock = same.map(|index| self.releases.remove(index).1).unwrap_or_default();
        clock.join(known);
        if self.releases.len() == RELEASES_KEPT {
            self.older.join(&self.releases.remove(0).1);
        }
        self.releases.push((claim, clock));
    }

    fn learn(&self, wanted: Claim, past: &Past, clock: &mut ThreadClock) {
        let releases = self.releases.iter().filter(|release| release.0.conflicts_with(&wanted));
        releases.map(|it| &it.1).chain([&self.older, &past.clock]).for_each(|it| clock.learn(it));
    }

    fn drop_holds(&mut self, bytes: Bytes, is_chosen: impl Fn(&Claim) -> bool) {
        let is_touched =
            |hold: &mut (Claim, u32)| is_chosen(&hold.0) && hold.0.bytes.within(bytes).is_some();
        for (hold, process) in Vec::from_iter(self.holds.extract_if(.., is_touched)) {
            let rest = hold.bytes.without(bytes).map(|bytes| (Claim { bytes, ..hold }, process));
            self.holds.extend(rest);
        }
    }

    /// Joins it to its neighbours, as the kernel does.
    fn add_hold(&mut self, mut new: Claim, process: u32) {
        self.drop_holds(new.bytes, |hold| hold.owner == new.owner);
        self.holds.retain(|(hold, _)| {
            let (first, last) = (new.bytes.first, new.bytes.last);
            let is_neighbour = (hold.owner, hold.mode) == (new.owner, new.mode)
                && (hold.bytes.last + 1 == first || last + 1 == hold.bytes.first);
            if is_neighbour {
                new.bytes =
                    Bytes { first: first.min(hold.bytes.first), last: last.max(hold.bytes.last) };
            }
            !is_neighbour
        });
        self.holds.push((new, process));
    }
}

fn ledger() -> &'static Ledger<Locks> {
    // SAFETY: the part's one type.
    unsafe { Part::FileLocks.get() }
}

/// The locks of one style, as one descriptor reaches them.
#[derive(Clone, Copy)]
pub struct Locker {
    key: Key,
    style: Style,
    /// Not for classic locks.
    description: Option<Description>,
    pub size: i64,
}

impl Locker {
    pub fn new(file: c_int, style: Style) -> Option<Self> {
        Some(Self::of(file, &kernel::status_of(file)?, style))
    }

    fn of(file: c_int, status: &libc::stat, style: Style) -> Self {
        Self {
            key: [status.st_dev, status.st_ino, (style == Style::WholeFile).into()],
            style,
            description: (style != Style::Classic).then(|| descriptions::of(file, status.st_ino)),
            size: status.st_size,
        }
    }

    fn owner(self) -> Owner {
        let process = || Owner::Process(departures::own_process());
        self.description.map_or_else(process, |it| Owner::Description(it.serial))
    }

    fn topic(self) -> Topic {
        Topic::FileLock(key_of(self.key[0], self.key[1]))
    }

    /// Makes a call that sets a lock, or with no `mode` removes it. `real` says if it succeeded.
    pub fn set(self, bytes: Bytes, mode: Option<LockMode>, real: impl FnOnce() -> bool) {
        let has_weakened = thread::enter(|thread| self.weaken(thread, bytes, mode));
        let has_succeeded = real();
        thread::enter(|thread| match mode {
            Some(mode) if has_succeeded => self.acquire(thread, bytes, mode, true),
            // Better to hold too much than to miss a release.
            Some(_) if has_weakened == Some(true) && self.style != Style::WholeFile => {
                let hold = Claim { owner: self.owner(), bytes, mode: Exclusive };
                let process = departures::own_process();
                ledger().change(thread, self.key, |locks, _, _| locks.add_hold(hold, process));
            }
            _ => {}
        });
    }

    /// The kernel has said that such a lock could be had.
    pub fn found_free(self, bytes: Bytes, mode: LockMode) {
        thread::enter(|thread| self.acquire(thread, bytes, mode, false));
    }

    /// Gives up what the owner will lose by asking for `mode`. Returns whether that is anything.
    fn weaken(self, thread: &mut Thread, bytes: Bytes, mode: Option<LockMode>) -> bool {
        let owner = self.owner();
        match mode {
            None => self.release(thread, bytes, |hold| self.may_own(hold), true),
            // `flock` lets go of the old lock before it waits for the new one.
            _ if self.style == Style::WholeFile => {
                self.release(thread, bytes, |hold| hold.owner == owner, true)
            }
            Some(Shared) => self.release(
                thread,
                bytes,
                |hold| (hold.owner, hold.mode) == (owner, Exclusive),
                true,
            ),
            Some(Exclusive) => false,
        }
    }

    /// Any description may be a copy of ours that we have not seen made.
    fn may_own(self, hold: &Claim) -> bool {
        match hold.owner {
            Owner::Process(_) => hold.owner == self.owner(),
            _ => self.style != Style::Classic,
        }
    }

    /// Of the chosen holds, the owner's own also end if `is_certain`. Returns whether any was chosen.
    fn release(
        self,
        thread: &mut Thread,
        bytes: Bytes,
        is_chosen: impl Fn(&Claim) -> bool,
        is_certain: bool,
    ) -> bool {
        let owner = self.owner();
        let signer =
            if self.description.is_some_and(|it| !it.is_copied) { Owner::Nobody } else { owner };
        let has_released = ledger().change_if_known(thread, self.key, |locks, past, clock| {
            let chosen = locks.holds.iter().map(|hold| hold.0).filter(&is_chosen);
            let unknown = past.has_gaps.then_some(Claim { owner, bytes, mode: Exclusive });
            let released = Vec::from_iter(chosen.chain(unknown).filter_map(|hold| {
                Some(Claim { owner: signer, bytes: hold.bytes.within(bytes)?, ..hold })
            }));
            released.iter().for_each(|&claim| locks.add_release(claim, clock.known()));
            locks.drop_holds(bytes, |hold| is_certain && hold.owner == owner && is_chosen(hold));
            (!released.is_empty()).then(|| clock.tick())
        });
        has_released.flatten().inspect(|()| tell_released(thread, self.topic())).is_some()
    }

    fn acquire(self, thread: &mut Thread, bytes: Bytes, mode: LockMode, is_held: bool) {
        let (wanted, process) =
            (Claim { owner: self.owner(), bytes, mode }, departures::own_process());
        let Some((lost, has_gaps, is_crowded)) =
            ledger().change(thread, self.key, |locks, past, clock| {
                locks.learn(wanted, past, clock);
                let holds = locks.holds.iter().map(|hold| hold.0);
                let lost = Vec::from_iter(holds.filter(|hold| hold.conflicts_with(&wanted)));
                if is_held {
                    locks.add_hold(wanted, process);
                }
                let count = locks.holds.len();
                (lost, past.has_gaps, count >= MANY_HOLDS && count.is_power_of_two())
            })
        else {
            return;
        };
        for hold in lost {
            let past = past_of(&roster::lock(), hold.owner);
            ends::learn(thread, &past);
            // Without the lock, we cannot tell a lost hold from one that has just begun.
            ledger().change(thread, self.key, |locks, _, _| {
                if let Some(bytes) = hold.bytes.within(bytes).filter(|_| is_held) {
                    locks.add_release(Claim { owner: Owner::Nobody, bytes, ..hold }, &past);
                    locks.drop_holds(bytes, |it| (it.owner, it.mode) == (hold.owner, hold.mode));
                }
            });
        }
        if has_gaps {
            ends::follow_all_ended(thread);
        }
        if is_crowded {
            self.thin_out(thread);
        }
        tell_acquired(thread, self.topic());
    }

    /// Leaves one hold in each mode for all descriptions whose taker is gone, and none for processes.
    fn thin_out(self, thread: &mut Thread) {
        let holds = ledger().change(thread, self.key, |locks, _, _| locks.holds.clone());
        let mut late = holds.unwrap_or_default();
        late.retain(|&(_, process)| process == 0 || !kernel::process_exists(process));
        let ended = roster::lock().ended();
        ledger().change(thread, self.key, |locks, _, _| {
            let mut orphans = Vec::<Claim>::new();
            for (hold, _) in Vec::from_iter(locks.holds.extract_if(.., |hold| late.contains(hold)))
            {
                let orphan = Claim { owner: Owner::Nobody, ..hold };
                match (hold.owner, orphans.iter_mut().find(|it| it.mode == hold.mode)) {
                    (Owner::Process(_), _) => locks.add_release(orphan, &ended),
                    (_, Some(Claim { bytes, .. })) => {
                        *bytes = Bytes {
                            first: bytes.first.min(hold.bytes.first),
                            last: bytes.last.max(hold.bytes.last),
                        }
                    }
                    (_, None) => orphans.push(orphan),
                }
            }
            locks.holds.extend(orphans.into_iter().map(|orphan| (orphan, 0)));
        });
    }
}

/// Of an owner that has lost a lock. Any process may have had the last copy of a description.
fn past_of(roster: &Roster, owner: Owner) -> VectorClock {
    match owner {
        Owner::Process(process) => departures::past_of(roster, process),
        _ => roster.ended(),
    }
}

pub fn are_used() -> bool {
    ledger().is_used()
}

/// Closing any descriptor of a file ends the process's classic locks on it. Closing the last one of
/// a description ends its locks.
pub fn closing(thread: &mut Thread, file: c_int, status: &libc::stat) {
    for style in
        [Style::Classic, Style::OpenFile, Style::WholeFile].into_iter().filter(|_| are_used())
    {
        let locker = Locker::of(file, status, style);
        let is_last = locker.description.is_none_or(|it| descriptions::is_last(file, it));
        locker.release(thread, Bytes::ALL, |hold| locker.may_own(hold), is_last);
    }
}
