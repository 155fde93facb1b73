//! Finds the read of an update such as `x += 1`, which needs no check: whatever races with it also
//! races with the write, on the same source line and in the same epoch. The write's check then
//! stands for both, and says so, because the stream of events must still show the read.
//!
//! It follows addresses through registers and stack slots in straight code, in AT&T syntax, and
//! forgets all at anything that it does not know.

use std::collections::{HashMap, HashSet};

use super::{callee, marks_debug_position, split_instruction};

/// These change their last operand and the flags, and nothing else.
const PLAIN: &str =
    "add and cmov cvt div imul lea max min mov mul neg not or pxor sal sar set shr sub xor";
const CALLER_SAVED: [&str; 9] = ["ax", "cx", "dx", "si", "di", "8", "9", "10", "11"];

/// The numbers of the lines that check the two halves of each update.
#[derive(Default)]
pub struct Updates {
    pub reads: HashSet<usize>,
    pub writes: HashSet<usize>,
}

pub fn find<'a>(lines: impl Iterator<Item = &'a str>) -> Updates {
    let (mut updates, mut code, mut source_line) =
        (Updates::default(), StraightCode::default(), None);
    let mut in_users_assembly = false;
    for (number, line) in lines.enumerate() {
        in_users_assembly =
            line.starts_with("#APP") || (in_users_assembly && !line.starts_with("#NO_APP"));
        let (mnemonic, operands) = split_instruction(line);
        match mnemonic {
            _ if in_users_assembly => code = StraightCode::default(),
            ".loc" => {
                source_line = operands.match_indices(' ').nth(1).map(|(end, _)| &operands[..end])
            }
            _ if marks_debug_position(mnemonic) => {}
            "call" => {
                if let Some(read) = code.call(callee(operands), source_line, number) {
                    updates.reads.insert(read);
                    updates.writes.insert(number);
                }
            }
            _ if code.follow(mnemonic, operands).is_some() => {}
            _ => code = StraightCode::default(),
        }
    }
    updates
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Place<'a> {
    /// By the part of its name that all its widths share.
    Register(&'a str),
    Stack(i64),
}

#[derive(Default)]
struct StraightCode<'a> {
    /// Equal numbers are equal values.
    values: HashMap<Place<'a>, usize>,
    addresses: HashMap<(&'a str, Vec<usize>), usize>,
    count: usize,
    /// The line of each check of a read, by its address, size and source line.
    reads: HashMap<(usize, &'a str, Option<&'a str>), usize>,
}

impl<'a> StraightCode<'a> {
    fn call(
        &mut self,
        callee: &'a str,
        source_line: Option<&'a str>,
        number: usize,
    ) -> Option<usize> {
        let size_of =
            |prefix| callee.strip_prefix(prefix).filter(|size| size.parse::<u8>().is_ok());
        let address = self.value(Place::Register("di"));
        self.values.retain(|place, _| !CALLER_SAVED.map(Place::Register).contains(place));
        if let Some(size) = size_of("__tsan_write") {
            return self.reads.remove(&(address, size, source_line));
        }
        match size_of("__tsan_read") {
            Some(size) => drop(self.reads.insert((address, size, source_line), number)),
            None => *self = Self::default(),
        }
        None
    }

    fn follow(&mut self, mnemonic: &str, operands: &'a str) -> Option<()> {
        PLAIN.split(' ').find(|name| mnemonic.starts_with(name))?;
        // With one operand, `mul` and `div` change registers that they do not name.
        let (source, target) = operands.rsplit_once(", ")?;
        let value = match (mnemonic, place(source)) {
            ("movq", Some(source)) => Some(self.value(source)),
            ("leaq", _) => self.address(source),
            _ => None,
        };
        match place(target) {
            Some(Place::Register("sp")) => return None,
            Some(Place::Register(_)) => {}
            Some(Place::Stack(start)) => {
                let width = if value.is_some() { 8 } else { 16 };
                self.values.retain(|place, _| !matches!(place, Place::Stack(at) if (start - 7..start + width).contains(at)));
            }
            None if target.starts_with("%xmm") => {}
            // A store through a pointer may reach the stack.
            None if target.ends_with(')') => {
                self.values.retain(|place, _| matches!(place, Place::Register(_)))
            }
            None => return None,
        }
        match (place(target), value) {
            (Some(target), Some(value)) => drop(self.values.insert(target, value)),
            (Some(target), None) => drop(self.values.remove(&target)),
            (None, _) => {}
        }
        Some(())
    }

    fn value(&mut self, place: Place<'a>) -> usize {
        self.count += 1;
        *self.values.entry(place).or_insert(self.count)
    }

    fn address(&mut self, operand: &'a str) -> Option<usize> {
        let (_, parts) = operand.strip_suffix(')')?.rsplit_once('(')?;
        let registers =
            parts.split(',').filter_map(place).map(|register| self.value(register)).collect();
        self.count += 1;
        Some(*self.addresses.entry((operand, registers)).or_insert(self.count))
    }
}

fn place(operand: &str) -> Option<Place<'_>> {
    if let Some(offset) = operand.strip_suffix("(%rsp)") {
        return Some(Place::Stack(if offset.is_empty() { 0 } else { offset.parse().ok()? }));
    }
    let name = operand.strip_prefix('%')?;
    let numbered = name.strip_prefix('r').map(|rest| rest.trim_end_matches(['d', 'w', 'b']));
    let is_named = |core: &&str| {
        let (low, high) = (core.replace('x', "") + "l", core.replace('x', "h"));
        name.trim_start_matches(['r', 'e']) == *core || name == low || name == high
    };
    let named = ["ax", "bx", "cx", "dx", "si", "di", "bp", "sp"].into_iter().find(is_named);
    named.or(numbered.filter(|number| number.parse::<u8>().is_ok())).map(Place::Register)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_covered(between: &str) -> bool {
        let code = format!(
            ".loc 1 7 3\nleaq 40(%r12), %rdi\nmovq %rdi, 16(%rsp)\nmovq %rdi, %rbx\ncall __tsan_read8@PLT\n\
             movq 40(%r12), %rax\n{between}\ncall __tsan_write8@PLT"
        );
        find(code.lines()).reads.contains(&4)
    }

    #[test]
    fn the_address_may_come_back_by_any_way() {
        for way in ["movq 16(%rsp), %rdi", "movq %rbx, %rdi", ".loc 1 7 9\nleaq 40(%r12), %rdi"] {
            assert!(is_covered(&format!("addq %r13, %rax\nmovq %rax, 8(%rsp)\n{way}")), "{way}");
        }
    }

    #[test]
    fn another_address_line_or_epoch_keeps_the_check() {
        for between in [
            "",
            "leaq 48(%r12), %rdi",
            "addl $1, %r12d\nleaq 40(%r12), %rdi",
            "movb $1, %bl\nmovq %rbx, %rdi",
            "movl %ebx, %edi",
            "movl %eax, 20(%rsp)\nmovq 16(%rsp), %rdi",
            "movq %rax, (%rbp)\nmovq 16(%rsp), %rdi",
            "subq $8, %rsp\nmovq 16(%rsp), %rdi",
            "call unlock\nmovq %rbx, %rdi",
            "jne .L4\nmovq %rbx, %rdi",
            ".L4:\nmovq %rbx, %rdi",
            "#APP\nmovq %rax, %rax\n#NO_APP\nmovq %rbx, %rdi",
            ".loc 1 8 3\nmovq %rbx, %rdi",
        ] {
            assert!(!is_covered(between), "{between}");
        }
    }
}
