//! AtomRace (Letko, Vojnar and Křena, PADTAD 2008): two conflicting accesses in flight together.
//!
//! Both threads are about to make their access, so nothing can order the two, whatever means of
//! synchronisation the program uses. A race is found only if the accesses meet, which noise helps.
//!
//! Departures: every access in flight is kept, not just a variable's first, and they meet by bytes.
//! A flight ends before the access itself, because what follows that may synchronise unseen. An
//! atomic operation is over when it is told, so it can hit a flight but is never in one.

use crate::{Analyser, Finding, HappensBefore};
use alloc::{vec, vec::Vec};
use core::ops::Range;
use unrace_model::{AccessKind, Address, Certainty, Event, FindingKind, Operation};

#[derive(Default)]
pub struct AtomRace {
    /// At most one for each thread.
    flights: Vec<Flight>,
}

struct Flight {
    bytes: Range<u64>,
    kind: AccessKind,
    event: Event,
}

impl AtomRace {
    pub const NAME: &str = "atomrace";
}

impl Analyser for AtomRace {
    fn observe(&mut self, event: &Event, _: &HappensBefore, found: &mut dyn FnMut(Finding)) {
        // Any event shows that its thread has moved on, even if it never got to `Proceed`.
        self.flights.retain(|flight| flight.event.thread != event.thread);
        let (Address(start), size, kind) = match event.operation {
            Operation::Access { address, size, kind } => (address, size, kind),
            Operation::Atomic { address, size, effect, .. } => {
                (address, size, effect.access_kind())
            }
            _ => return,
        };
        let bytes = start..start.saturating_add(size);
        for flight in &self.flights {
            let common = bytes.start.max(flight.bytes.start)..bytes.end.min(flight.bytes.end);
            if !common.is_empty() && kind.conflicts_with(flight.kind) {
                found(Finding {
                    kind: FindingKind::DataRace,
                    analyser: Self::NAME,
                    certainty: Certainty::Observed,
                    message: None,
                    address: Some(Address(common.start)),
                    events: vec![*event, flight.event],
                });
            }
        }
        if matches!(event.operation, Operation::Access { .. }) {
            self.flights.push(Flight { bytes, kind, event: *event });
        }
    }
}
