//! Integers and pointers as sums, so that we can tell how a loop moves them.

use std::collections::{BTreeMap, HashMap};

use super::syntax::{self, Instruction, store_size};

/// Bounds the work on long chains of arithmetic.
const DEEPEST: usize = 10;

/// A constant plus multiples of values that we do not look into. Wraps as LLVM's integers do.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Linear<'a> {
    pub terms: BTreeMap<&'a str, i64>,
    pub constant: i64,
}

impl<'a> Linear<'a> {
    pub fn opaque(value: &'a str) -> Self {
        Self { terms: [(value, 1)].into(), constant: 0 }
    }

    pub fn plus(mut self, other: Self, factor: i64) -> Self {
        self.constant = self.constant.wrapping_add(other.constant.wrapping_mul(factor));
        for (value, times) in other.terms {
            let sum = self.terms.entry(value).or_default();
            *sum = sum.wrapping_add(times.wrapping_mul(factor));
        }
        self.terms.retain(|_, times| *times != 0);
        self
    }

    pub fn as_constant(&self) -> Option<i64> {
        self.terms.is_empty().then_some(self.constant)
    }
}

/// The line that defines each value of a function.
pub struct Definitions<'a>(HashMap<&'a str, &'a str>);

impl<'a> Definitions<'a> {
    pub fn of(body: &[&'a str]) -> Self {
        Self(
            body.iter()
                .filter_map(|&line| Some((Instruction::parse(line).result?, line)))
                .collect(),
        )
    }

    pub fn instruction(&self, value: &str) -> Option<Instruction<'a>> {
        self.0.get(value).map(|line| Instruction::parse(line))
    }

    pub fn linear(&self, value: &'a str) -> Linear<'a> {
        self.expand(value, DEEPEST)
    }

    fn expand(&self, value: &'a str, depth: usize) -> Linear<'a> {
        if let Ok(constant) = value.parse() {
            return Linear { constant, ..Linear::default() };
        }
        let definition = self.instruction(value).filter(|_| depth > 0);
        let expanded = definition.and_then(|instruction| match instruction.opcode {
            "getelementptr" => self.element_address(&instruction, depth - 1),
            _ => self.arithmetic(&instruction, depth - 1),
        });
        expanded.unwrap_or_else(|| Linear::opaque(value))
    }

    fn arithmetic(&self, instruction: &Instruction<'a>, depth: usize) -> Option<Linear<'a>> {
        let is_sum = instruction.opcode == "add" || instruction.rest.starts_with("disjoint ");
        if !is_sum && !["sub", "mul", "shl"].contains(&instruction.opcode) {
            return None;
        }
        let (_, left, right) = instruction.scalar_operands()?;
        let (left, right) = (self.expand(left, depth), self.expand(right, depth));
        Some(match instruction.opcode {
            "sub" => left.plus(right, -1),
            "mul" => Linear::default().plus(left, right.as_constant()?),
            "shl" => Linear::default()
                .plus(left, 1_i64.checked_shl(right.as_constant()?.try_into().ok()?)?),
            _ => left.plus(right, 1),
        })
    }

    fn element_address(&self, instruction: &Instruction<'a>, depth: usize) -> Option<Linear<'a>> {
        let operands = syntax::operands(instruction.rest);
        let mut kind = *syntax::words(operands[0]).last()?;
        let base =
            operands.get(1)?.strip_prefix("ptr ").filter(|base| !base.starts_with("addrspace"))?;
        let mut address = self.expand(base, depth);
        for (position, index) in
            operands[2..].iter().take_while(|index| !index.starts_with('!')).enumerate()
        {
            if position > 0 {
                kind = array(kind)?.1;
            }
            // A narrower index would be extended, and may have wrapped by then.
            let index = index.strip_prefix("i64 ")?;
            address = address.plus(self.expand(index, depth), element_size(kind)?);
        }
        Some(address)
    }
}

fn array(kind: &str) -> Option<(i64, &str)> {
    let (count, element) = kind.strip_prefix('[')?.strip_suffix(']')?.split_once(" x ")?;
    Some((count.parse().ok()?, element))
}

/// Unknown for structures, and for the odd sizes that arrays pad.
fn element_size(kind: &str) -> Option<i64> {
    match array(kind) {
        Some((count, element)) => count.checked_mul(element_size(element)?),
        None => store_size(kind).filter(|size| size.is_power_of_two()).map(|size| size as i64),
    }
}
