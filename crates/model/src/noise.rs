//! The delays that a run asks for.

use alloc::vec::Vec;
use core::time::Duration;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Noise {
    pub kind: NoiseKind,
    /// The chance of a delay at a thread's first visits to a site, up to 1.
    pub frequency: f64,
    /// The longest delay: a second at most.
    pub strength: Duration,
    pub places: Vec<Place>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NoiseKind {
    Sleep,
    Yield,
    Busy,
    /// The thread goes on, and all others stop.
    Inverse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    Read,
    Write,
    Synchronisation,
}
