//! A plug-in that checks each value of an integer variable against a range, as in
//! `--plugin libunrace_validator.so=account.balance:0..1000`. Both ends count, and may be left out.
#![forbid(unsafe_code)]

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::ops::RangeInclusive;
use unrace_plugin::{Bug, Certainty, Event, Finding, Host, Kind, Plugin, Type, Variable};

struct Validator {
    variable: Variable,
    allowed: RangeInclusive<i128>,
    range_as_given: String,
    /// A bad value is often the fault of two writes together.
    last_write: Option<Event>,
    reported_stacks: BTreeSet<u32>,
}

impl Plugin for Validator {
    const NAME: &CStr = c"validator";

    fn start(host: &mut Host, argument: &str) -> Result<Self, String> {
        let usage = || format!("its argument is VARIABLE:LOW..HIGH, not `{argument}`");
        let (name, range) = argument.rsplit_once(':').ok_or_else(usage)?;
        let allowed = parse_range(range).ok_or_else(usage)?;
        let variable = host.find_variable(name)?;
        if !matches!(variable.type_, Type::SIGNED | Type::UNSIGNED) || variable.size > 8 {
            return Err(format!("`{name}` is no integer of up to 8 bytes"));
        }
        let (range_as_given, reported_stacks) = (range.into(), BTreeSet::new());
        Ok(Self { variable, allowed, range_as_given, last_write: None, reported_stacks })
    }

    fn after_access(&mut self, host: &mut Host, event: &Event) {
        let Variable { address, size, .. } = self.variable;
        let writes = matches!(event.kind, Kind::WRITE | Kind::ATOMIC_STORE | Kind::ATOMIC_UPDATE);
        if !writes || event.address >= address + size || address >= event.address + event.size {
            return;
        }
        let earlier = self.last_write.replace(*event);
        if let Some(value) = self.value(host)
            && !self.allowed.contains(&value)
            && self.reported_stacks.insert(event.stack)
        {
            host.report(&Finding {
                kind: Bug::ASSERTION,
                certainty: Certainty::OBSERVED,
                message: &format!(
                    "the range {} does not include the value {value}",
                    self.range_as_given
                ),
                address: Some(address),
                events: &[*event].into_iter().chain(earlier).collect::<Vec<_>>(),
            });
        }
    }
}

impl Validator {
    fn value(&self, host: &mut Host) -> Option<i128> {
        let (mut bytes, size) = ([0; 16], self.variable.size as usize);
        host.read(self.variable.address, &mut bytes[..size])?;
        if self.variable.type_ == Type::SIGNED && bytes[size - 1] >= 0x80 {
            bytes[size..].fill(0xff);
        }
        Some(i128::from_le_bytes(bytes))
    }
}

fn parse_range(text: &str) -> Option<RangeInclusive<i128>> {
    let (low, high) = text.split_once("..")?;
    let end = |digits: &str, open| if digits.is_empty() { Some(open) } else { digits.parse().ok() };
    Some(end(low, i128::MIN)?..=end(high, i128::MAX)?).filter(|range| !range.is_empty())
}

unrace_plugin::export!(Validator);
