//! One rule of a contract file.

use crate::{FunctionId, TOLD_ARGUMENTS};
use alloc::{string::String, vec::Vec};
use serde::{Deserialize, Serialize};

/// No other thread may be able to make the calls of `spoiler` amid those of `target`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contract {
    /// The rule, as a finding quotes it.
    pub text: String,
    /// Neither is empty.
    pub target: Vec<CallPattern>,
    pub spoiler: Vec<CallPattern>,
}

/// Where there is no placeholder, any value will do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallPattern {
    pub function: FunctionId,
    pub arguments: [Option<Placeholder>; TOLD_ARGUMENTS],
    pub result: Option<Placeholder>,
}

/// Stands for one value throughout its rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Placeholder(pub u8);

impl CallPattern {
    pub fn placeholders(&self) -> impl Iterator<Item = Placeholder> {
        self.arguments.into_iter().chain([self.result]).flatten()
    }
}
