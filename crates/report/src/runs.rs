//! What is kept of each run, when one report covers many.

use crate::{Command, Event, Thread};
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

/// The runs in which something happened, by their seeds. In JSON, `runs` and `seeds`.
#[derive(Clone, Debug, Default)]
pub struct Seeds(pub Vec<u64>);

impl Seeds {
    pub(crate) fn add(&mut self, seed: u64) {
        if self.0.last() != Some(&seed) {
            self.0.push(seed);
        }
    }
}

impl Serialize for Seeds {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Seeds", 2)?;
        fields.serialize_field("runs", &self.0.len())?;
        fields.serialize_field("seeds", &self.0)?;
        fields.end()
    }
}

/// How a run ended that did not end well.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "ending", rename_all = "kebab-case")]
pub enum Mishap {
    Exit { status: u8 },
    Signal { signal: String },
    Timeout,
}

#[derive(Clone, Debug, Serialize)]
pub struct FailedRuns {
    #[serde(flatten)]
    pub mishap: Mishap,
    #[serde(flatten)]
    pub seeds: Seeds,
}

/// Where the threads of a process were when the time ran out. No events if it did not say.
#[derive(Clone, Debug, Serialize)]
pub struct Snapshot {
    #[serde(flatten)]
    pub process: Command,
    pub events: Vec<Event>,
    pub threads: Vec<Thread>,
}
