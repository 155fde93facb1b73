//! FastTrack (Flanagan and Freund, PLDI 2009), byte by byte and written for clarity.
//!
//! Every access that races with an earlier one is reported, unless it repeats one of its own epoch;
//! no other access is. A byte remembers only the
//! accesses that no later one stands in for: as in the paper, that is one write and one read, and
//! grows to a read for each thread only once reads are really concurrent.
//!
//! Departures: an access that took part in a race is kept, so the guarantee holds beyond a byte's
//! first race; and atomic accesses race with plain ones but not with each other.

use crate::happens_before::forget;
use crate::{Analyser, Epoch, Finding, HappensBefore};
use alloc::{collections::BTreeMap, vec, vec::Vec};
use unrace_model::{AccessKind, Address, Certainty, Event, FindingKind, Operation};

#[derive(Default)]
pub struct FastTrack {
    bytes: BTreeMap<Address, Vec<Access>>,
}

struct Access {
    epoch: Epoch,
    kind: AccessKind,
    event: Event,
}

impl FastTrack {
    pub const NAME: &str = "fasttrack";

    /// Whether all that conflicts with `earlier` also conflicts with `later`.
    pub const fn stands_in_for(later: AccessKind, earlier: AccessKind) -> bool {
        (later.writes() || !earlier.writes()) && (!later.is_atomic() || earlier.is_atomic())
    }
}

impl Analyser for FastTrack {
    fn observe(&mut self, event: &Event, order: &HappensBefore, found: &mut dyn FnMut(Finding)) {
        let (start, size, kind) = match event.operation {
            Operation::Access { address, size, kind } => (address, size, kind),
            Operation::Atomic { address, size, effect, .. } => {
                (address, size, effect.access_kind())
            }
            Operation::Fresh { address, size } => return forget(&mut self.bytes, address, size),
            _ => return,
        };
        let thread = order.clock(event.thread);
        let epoch = thread.epoch();
        for address in (start.0..start.0 + size).map(Address) {
            let past = self.bytes.entry(address).or_default();
            // SAME EPOCH: whatever races with this access has raced with its stand-in.
            if past.iter().any(|old| old.epoch == epoch && Self::stands_in_for(old.kind, kind)) {
                continue;
            }
            past.retain(|old| {
                let ordered = thread.known().knows(old.epoch);
                if !ordered && kind.conflicts_with(old.kind) {
                    found(Finding {
                        kind: FindingKind::DataRace,
                        analyser: Self::NAME,
                        certainty: Certainty::Observed,
                        message: None,
                        address: Some(address),
                        events: vec![*event, old.event],
                    });
                }
                // EXCLUSIVE drops the old access; SHARED keeps it beside the new one.
                !(ordered && Self::stands_in_for(kind, old.kind))
            });
            past.push(Access { epoch, kind, event: *event });
        }
    }
}
