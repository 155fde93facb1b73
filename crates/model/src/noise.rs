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
    /// Only some code is to be delayed: see [`crate::Question::IsNoisy`].
    pub is_narrowed: bool,
    pub experience: Experience,
}

/// What earlier runs have shown, for adaptive noise.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Experience {
    pub shared_sites: Vec<ModuleSites>,
    /// The time of the fastest run, divided among its processes.
    pub lifetime: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModuleSites {
    pub path: Vec<u8>,
    /// Return addresses, less the module's bias.
    pub offsets: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NoiseKind {
    Sleep,
    Yield,
    Busy,
    /// The thread goes on, and all others stop.
    Inverse,
    /// Sleep, at shared sites.
    Adaptive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    Read,
    Write,
    Synchronisation,
}
