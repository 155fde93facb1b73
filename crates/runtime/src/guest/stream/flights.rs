//! Lets AtomRace see the accesses to shared memory that other processes have in flight.

use crate::base::kernel::PAGE;
use crate::commons::lives::{self, Life, Token};
use crate::commons::{Lock, Part};
use crate::guest::processes::{self, portable};
use crate::sites::SiteId;
use alloc::vec::Vec;
use core::cell::UnsafeCell;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use unrace_detect::{Analyser, AtomRace, Finding, HappensBefore};
use unrace_model::{Address, Event, Operation, StackId};

#[repr(C)]
struct Flights {
    lock: Lock,
    by_life: [Flight; lives::LIMIT],
}

#[repr(C, align(128))]
struct Flight {
    /// Of the thread, while the access is in flight.
    token: AtomicU64,
    /// With a place and a shared site, and the address that it has in its own process.
    access: UnsafeCell<(Event, Address)>,
}

fn flights() -> &'static Flights {
    // SAFETY: the part's one type. An access is read only once it has been written.
    unsafe { Part::Flights.get() }
}

/// The calling thread has moved on.
pub fn land() {
    let token = &flights().by_life[processes::life().index()].token;
    if token.load(Relaxed) != 0 {
        token.store(0, SeqCst);
    }
}

/// For an access or an atomic operation, of which the part on the page of `place` counts.
pub fn meet(mut event: Event, place: usize) -> Vec<Finding> {
    let (Operation::Access { address, size, .. } | Operation::Atomic { address, size, .. }) =
        &mut event.operation
    else {
        return Vec::new();
    };
    let own_address = core::mem::replace(address, super::address(place));
    *size = (*size).min((PAGE - place % PAGE) as u64);
    event.stack = StackId(portable::export(SiteId(event.stack.0)).0);
    let distance = |event: &Event, own: Address| match event.operation {
        Operation::Access { address, .. } | Operation::Atomic { address, .. } => {
            own.0.wrapping_sub(address.0)
        }
        _ => 0,
    };
    let (life, order) = (processes::life(), HappensBefore::default());
    let is_sibling = |other: &Life| other.member.load(Relaxed) == life.member.load(Relaxed);
    let (mut analyser, mut findings) = (AtomRace::default(), Vec::new());
    let _guard = flights().lock.lock(life);
    for (other, flight) in lives::all().zip(&flights().by_life) {
        let token = flight.token.load(SeqCst);
        if token != 0 && Token(token).is_alive() {
            // SAFETY: written under the lock, before the token.
            let (access, address) = unsafe { *flight.access.get() };
            // The process's own analyser sees those that have the same address.
            if !is_sibling(other) || distance(&access, address) != distance(&event, own_address) {
                analyser.observe(&access, &order, &mut drop);
            }
        }
    }
    analyser.observe(&event, &order, &mut |finding| findings.push(finding));
    if matches!(event.operation, Operation::Access { .. }) {
        let own = &flights().by_life[life.index()];
        // SAFETY: the lock is held.
        unsafe { own.access.get().write((event, own_address)) };
        own.token.store(life.token().0, SeqCst);
    }
    findings
}
