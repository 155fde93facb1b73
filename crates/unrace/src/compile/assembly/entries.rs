//! Finds where each function gets its [`unrace_model::abi::ENTRY_NOP`].

use std::collections::HashSet;

use super::{marks_debug_position, split_instruction};

pub const NOP: &str = "\tnopl 8(%rax,%rax,1)\n";

/// The numbers of the lines that it follows. It comes as early as it can, so that its source line is
/// the function's own, and no loop jumps back to it.
pub fn find<'a>(lines: impl Iterator<Item = &'a str>) -> HashSet<usize> {
    let mut entries = HashSet::new();
    let (mut announced, mut place) = (None, None);
    let mut in_users_assembly = false;
    for (number, line) in lines.enumerate() {
        let (mnemonic, operands) = split_instruction(line);
        in_users_assembly =
            line.starts_with("#APP") || (in_users_assembly && !line.starts_with("#NO_APP"));
        if let Some(earliest) = place.take() {
            match mnemonic {
                _ if in_users_assembly => _ = entries.insert(earliest),
                "endbr64" => _ = entries.insert(number),
                ".cfi_startproc" => place = Some(number),
                _ if mnemonic == ".file" || mnemonic.starts_with(".LFB") => place = Some(earliest),
                _ if marks_debug_position(mnemonic) => place = Some(earliest),
                _ => _ = entries.insert(earliest),
            }
        } else if mnemonic == ".type" && !in_users_assembly {
            // The cold part of a function is reached by jumps from the rest.
            announced = operands.strip_suffix(", @function").filter(|name| !name.contains(".cold"));
        } else if announced.is_some() && mnemonic.strip_suffix(':') == announced {
            place = Some(number);
        }
    }
    entries
}

#[cfg(test)]
mod tests {
    fn places(name: &str, body: &str) -> Vec<usize> {
        let code = format!(".type {name}, @function\n{name}:\n.LFB0:\n.cfi_startproc\n{body}");
        super::find(code.lines()).into_iter().collect()
    }

    #[test]
    fn the_nop_comes_first_but_for_an_endbr64() {
        assert_eq!(places("f", ".loc 1 2 3\n.L2:\njmp .L2"), [3]);
        assert_eq!(places("f", ".loc 1 2 3\nendbr64\nret"), [5]);
        assert_eq!(places("f", "#APP\nendbr64\n#NO_APP"), [3]);
        assert_eq!(places("f.cold", "ud2"), [0; 0]);
    }
}
