//! Functions whose calls are events: how they are asked for, and where the reporter finds them.

use crate::{Address, FunctionId};
use alloc::{string::String, vec::Vec};
use serde::{Deserialize, Serialize};

/// How many of a call's arguments its event holds.
pub const TOLD_ARGUMENTS: usize = 6;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WantedFunction {
    /// With its namespaces and classes, as in `bank::Account::deposit`. It stands for all overloads
    /// and, unless it has template arguments, for all instances.
    pub name: String,
    /// Who asks, as an error about the name is to begin: `queue.contract:2`.
    pub origin: String,
    /// It is an error if no function of this name has so many parameters, counting `this`.
    pub arguments: usize,
}

/// The reply to [`crate::Body::FindFunctions`] is a list of these.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FunctionEntry {
    /// Where its [`crate::abi::ENTRY_NOP`] is.
    pub nop: Address,
    /// The names that stand for it.
    pub names: Vec<FunctionId>,
    pub signature: Signature,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    pub arguments: Vec<Passed>,
    pub result: Option<Passed>,
    /// The arguments take no more of the stack than this.
    pub stack_bytes: u32,
}

/// Where a value is, or the first word of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Passed {
    pub home: Home,
    /// The other bits are garbage.
    pub mask: u64,
    pub is_signed: bool,
}

/// Registers count in the order in which arguments, or results, take them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Home {
    Integer(u8),
    Vector(u8),
    /// Bytes from the first argument on the stack.
    Stack(u32),
}

impl Passed {
    /// The value, from the word in its home.
    pub const fn value_of(self, word: u64) -> u64 {
        let is_negative = self.is_signed && word & (self.mask ^ (self.mask >> 1)) != 0;
        if is_negative { word | !self.mask } else { word & self.mask }
    }
}
