//! Clocks, the meaning of each kind of synchronisation, and the analysers. Knows no host.
#![cfg_attr(not(test), no_std)]

extern crate alloc;

mod analyser;
mod clock;
mod fasttrack;
mod happens_before;
pub mod noise;
pub mod sharing;
mod slots;
pub mod statistics;
pub mod sync;
mod thread_clock;

pub use analyser::{Analyser, Analysis, Finding, Note};
pub use clock::{Epoch, Slot, Tick, VectorClock};
pub use fasttrack::FastTrack;
pub use happens_before::HappensBefore;
pub use slots::{Lease, Slots};
pub use thread_clock::ThreadClock;
