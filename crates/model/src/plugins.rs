//! The plug-ins of a run, and what they ask of the reporter.

use crate::{Address, Module, RawStack};
use alloc::{string::String, vec::Vec};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PluginFile {
    /// Absolute.
    pub path: Vec<u8>,
    pub argument: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PluginMessage {
    /// It cannot be loaded, or cannot start. The reporter ends the process.
    Refused {
        path: Vec<u8>,
        reason: String,
    },
    /// It gets no more events.
    Failed {
        name: String,
        reason: String,
    },
    Print {
        name: String,
        text: String,
    },
    /// The reply is a `Result<FoundVariable, String>`.
    FindVariable {
        name: String,
        modules: Vec<Module>,
    },
    /// The reply is a list of [`SourceFrame`].
    DescribeStack(RawStack),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FoundVariable {
    pub address: Address,
    pub size: u64,
    pub number: Option<NumberKind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NumberKind {
    Signed,
    Unsigned,
    Float,
}

/// What is not known is empty, or zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceFrame {
    pub function: String,
    pub file: String,
    pub line: u32,
}
