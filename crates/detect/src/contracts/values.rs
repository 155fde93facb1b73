//! Equal addresses are equal values only while they point to the same object.

use crate::recent::Recent;
use unrace_model::Address;

/// The kernel maps nothing below this.
const LOWEST_ADDRESS: u64 = 1 << 16;
const KEPT_ADDRESSES: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value {
    pub bits: u64,
    /// Changes when the memory at that address is handed out anew.
    life: u64,
}

#[derive(Default)]
pub struct Lives {
    of_address: Recent<u64, u64, KEPT_ADDRESSES>,
    renewals: u64,
}

impl Lives {
    pub fn value(&mut self, bits: u64) -> Value {
        let life = self.of_address.get(&bits).copied().unwrap_or(0);
        if bits >= LOWEST_ADDRESS {
            self.of_address.insert(bits, life);
        }
        Value { bits, life }
    }

    pub fn renew(&mut self, Address(start): Address, size: u64) {
        self.renewals += 1;
        let lives = self.of_address.values_mut(start..start.saturating_add(size));
        lives.for_each(|life| *life = self.renewals);
    }
}
