//! Inlines the same-epoch check into gcc's assembly.
//!
//! At a call, the flags and every caller-saved register are free. A check uses `%rax`, `%rcx` and
//! `%r9` to `%r11`, leaves the arguments alone and jumps over the call, which keeps its place and so
//! its source line.

mod entries;
pub mod transactions;
mod updates;

use std::fmt::Write;

use unrace_model::abi::{
    CALL_DEPTH_OFFSET, CALL_FRAME_SIZE, KEY_OFFSET, NEWEST_ENTRIES, THREAD_SYMBOL, WORD_MASK,
    masks_offset,
};

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub checks_every_access: bool,
    /// gcc was given [`transactions::FLAGS`].
    pub has_transactions: bool,
    pub is_optimised: bool,
}

pub fn rewrite(assembly: &[u8], options: Options) -> Vec<u8> {
    let mut rewriter = Rewriter { options, ..Rewriter::default() };
    let mut rewritten = Vec::with_capacity(assembly.len() * 2);
    let lines = || assembly.split_inclusive(|&byte| byte == b'\n');
    let texts = || lines().map(|line| str::from_utf8(line).unwrap_or("?"));
    let updates =
        if options.checks_every_access { Default::default() } else { updates::find(texts()) };
    let entries = entries::find(texts());
    for (number, line) in lines().enumerate().filter(|(number, _)| !updates.reads.contains(number))
    {
        match rewriter.replace(&String::from_utf8_lossy(line)) {
            Some(check) if updates.writes.contains(&number) => {
                rewritten.extend(check.replacen("__tsan_write", "__tsan_read_write", 1).as_bytes())
            }
            Some(replacement) => rewritten.extend(replacement.as_bytes()),
            None => rewritten.extend(line),
        }
        if entries.contains(&number) {
            rewritten.extend(rewriter.in_att_syntax(entries::NOP.into()).as_bytes());
        }
    }
    rewritten
}

#[derive(Default)]
struct Rewriter {
    options: Options,
    labels: usize,
    in_users_assembly: bool,
    intel_syntax: bool,
    /// The constants in `%rsi` and `%rdx`, where the straight code before this line loaded them.
    second_argument: Option<usize>,
    third_argument: Option<usize>,
}

impl Rewriter {
    fn replace(&mut self, line: &str) -> Option<String> {
        match line.trim_end() {
            "#APP" => self.in_users_assembly = true,
            "#NO_APP" => self.in_users_assembly = false,
            _ => {}
        }
        if self.in_users_assembly {
            self.forget_arguments();
            return None;
        }
        let (mnemonic, operands) = split_instruction(line);
        match mnemonic {
            ".intel_syntax" => self.intel_syntax = true,
            "1:" if self.options.has_transactions && operands.contains("__fentry__") => {
                return Some(self.in_att_syntax(transactions::FUNCTION_START.into()));
            }
            "call" | "jmp" => {
                let replacement = self.replace_call(line, callee(operands), mnemonic == "jmp");
                self.forget_arguments();
                return replacement;
            }
            "prefetcht0" | "prefetcht1" | "prefetcht2" | "prefetchnta" | "prefetchw"
                if !self.intel_syntax && !operands.contains(':') =>
            {
                return Some(prefetch_shadow(operands) + line);
            }
            _ => self.track_arguments(mnemonic, operands),
        }
        None
    }

    fn replace_call(&mut self, line: &str, callee: &str, is_tail: bool) -> Option<String> {
        if let Some((before, after)) =
            transactions::around(callee, self.options.is_optimised).filter(|_| !is_tail)
        {
            return Some(self.in_att_syntax(before) + line + &self.in_att_syntax(after.into()));
        }
        match callee {
            "__return__" if self.options.has_transactions => {
                self.replace_call(line, "__tsan_func_exit", false)
            }
            "__tsan_func_exit" => Some(self.in_att_syntax(format!(
                "\tmovq {THREAD_SYMBOL}@gottpoff(%rip), %r11\n\
                 \tsubq ${CALL_FRAME_SIZE}, %fs:{CALL_DEPTH_OFFSET}(%r11)\n{}",
                if is_tail { "\tret\n" } else { "" }
            ))),
            "__memcpy_chk" | "__memmove_chk" | "__memset_chk" => {
                Some(line.replacen(callee, &callee[2..callee.len() - 4], 1))
            }
            _ if is_tail => None,
            "__cxa_begin_catch" => {
                let noted =
                    self.in_att_syntax("\tcall __unrace_caught@PLT\n\tmovq %rax, %rdi\n".into());
                Some(noted + line)
            }
            "memcpy" | "memmove" => {
                let size = self.third_argument.filter(|size| matches!(size, 1 | 2 | 4 | 8))?;
                Some(self.copy_if_repeated(line, size))
            }
            _ => {
                let name = callee.strip_prefix("__tsan_")?;
                let name = name.strip_prefix("unaligned_").unwrap_or(name);
                let writes = name.starts_with("write");
                let size = match name.strip_prefix(if writes { "write" } else { "read" })? {
                    "_range" => self.second_argument?,
                    digits => digits.parse().ok()?,
                };
                let call = match size {
                    1 | 2 | 4 | 8 | 16 => line.replacen("_range", &size.to_string(), 1),
                    24 | 32 => line.into(),
                    _ => return None,
                };
                Some(self.skip_if_repeated(&call, size, writes))
            }
        }
    }

    fn skip_if_repeated(&mut self, call: &str, size: usize, writes: bool) -> String {
        let done = self.new_label();
        let check = format!("{}{}\tjz {done}\n", load_thread(), test("di", size, writes));
        format!("{}{call}{done}:\n", self.in_att_syntax(check))
    }

    /// `memcpy` is how C loads an unaligned word, so it must not always cost a call.
    fn copy_if_repeated(&mut self, call: &str, size: usize) -> String {
        let (slow, done) = (self.new_label(), self.new_label());
        let register = ["%al", "%ax", "%eax", "%rax"][size.ilog2() as usize];
        let copy = format!(
            "{}{}\tjnz {slow}\n{}\tjnz {slow}\n\
             \tmov (%rsi), {register}\n\tmov {register}, (%rdi)\n\tmovq %rdi, %rax\n\tjmp {done}\n",
            load_thread(),
            test("si", size, false),
            test("di", size, true),
        );
        format!("{}{slow}:\n{call}{done}:\n", self.in_att_syntax(copy))
    }

    fn new_label(&mut self) -> String {
        self.labels += 1;
        format!(".Lunrace{}", self.labels)
    }

    fn in_att_syntax(&self, code: String) -> String {
        match self.intel_syntax {
            true => format!("\t.att_syntax\n{code}\t.intel_syntax noprefix\n"),
            false => code,
        }
    }

    /// Trusts a constant only across instructions that write nothing but what they name.
    fn track_arguments(&mut self, mnemonic: &str, operands: &str) {
        if marks_debug_position(mnemonic) {
            return;
        }
        let is_plain = ["mov", "vmov", "lea", "add", "sub", "and", "xor", "sal", "shr", "sar"];
        let split = operands
            .split_once(", ")
            .filter(|_| is_plain.iter().any(|name| mnemonic.starts_with(name)));
        let Some((mut source, mut target)) = split else { return self.forget_arguments() };
        if self.intel_syntax {
            (source, target) = (target, source);
        }
        let constant = source.strip_prefix(if self.intel_syntax { "" } else { "$" });
        let constant = constant.filter(|_| matches!(mnemonic, "mov" | "movl"));
        let constant = constant.and_then(|digits| digits.parse().ok());
        match target.trim_start_matches('%') {
            _ if operands.matches(", ").count() > 1 => self.forget_arguments(),
            "esi" => self.second_argument = constant,
            "edx" => self.third_argument = constant,
            "rsi" | "si" | "sil" => self.second_argument = None,
            "rdx" | "dx" | "dl" | "dh" => self.third_argument = None,
            _ => {}
        }
    }

    fn forget_arguments(&mut self) {
        (self.second_argument, self.third_argument) = (None, None);
    }
}

fn split_instruction(line: &str) -> (&str, &str) {
    let code = line.split('#').next().unwrap_or_default().trim();
    code.split_once(['\t', ' ']).unwrap_or((code, ""))
}

/// Such a line does nothing, and nothing jumps to it.
fn marks_debug_position(mnemonic: &str) -> bool {
    let marks = [".LVL", ".LBB", ".LBE", ".LBI", ".loc", ".cfi_"];
    mnemonic.is_empty() || marks.iter().any(|mark| mnemonic.starts_with(mark))
}

/// The symbol in `f`, `f@PLT`, `*f@GOTPCREL(%rip)` or `[QWORD PTR f@GOTPCREL[rip]]`.
fn callee(operand: &str) -> &str {
    match operand.split_once('@') {
        Some((symbol, kind)) if kind.starts_with("GOTPCREL") => {
            symbol.trim_start_matches('*').trim_start_matches("[QWORD PTR ")
        }
        Some((symbol, "PLT")) => symbol,
        _ => operand,
    }
}

/// Where the program expects to wait for memory, its check would wait for the shadow. This is no
/// call, so it keeps all registers and flags, in the red zone that gcc is told to leave alone.
fn prefetch_shadow(operand: &str) -> String {
    let unused_bits = WORD_MASK.leading_zeros();
    format!(
        "\tmovq %r11, -8(%rsp)\n\tleaq {operand}, %r11\n\tmovq %rax, -16(%rsp)\n\tseto %al\n\tlahf\n\
         \tshlq ${unused_bits}, %r11\n\tshrq ${unused_bits}, %r11\n\tprefetcht0 {NEWEST_ENTRIES}(%r11)\n\
         \taddb $127, %al\n\tsahf\n\tmovq -16(%rsp), %rax\n\tmovq -8(%rsp), %r11\n"
    )
}

fn load_thread() -> String {
    format!("\tmovq {THREAD_SYMBOL}@gottpoff(%rip), %r11\n")
}

/// Sets the zero flag if the access at `%rdi` or `%rsi` is a repeat.
fn test(register: &str, size: usize, writes: bool) -> String {
    let masks = masks_offset(size.min(8), writes);
    let key = format!("%fs:{KEY_OFFSET}(%r11)");
    let mut code = format!(
        "\tmovabsq ${WORD_MASK}, %r10\n\tmovl %e{register}, %ecx\n\tandq %r{register}, %r10\n\
         \tandl $7, %ecx\n\tmovq {NEWEST_ENTRIES}(%r10), %rax\n\txorq {key}, %rax\n"
    );
    for offset in (8..size as u64).step_by(8) {
        let entry = NEWEST_ENTRIES + offset;
        let _ = write!(code, "\tmovq {entry}(%r10), %r9\n\txorq {key}, %r9\n\torq %r9, %rax\n");
    }
    code + &format!("\ttestq %rax, %fs:{masks}(%r11,%rcx,8)\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(assembly: &str) -> String {
        String::from_utf8(rewrite(assembly.as_bytes(), Options::default())).unwrap()
    }

    fn is_checked(assembly: &str, size: usize, writes: bool) -> bool {
        rewritten(assembly).contains(&format!("%fs:{}(%r11,%rcx,8)", masks_offset(size, writes)))
    }

    #[test]
    fn every_form_of_call_stays_behind_its_check() {
        for call in [
            "\tcall\t__tsan_write4\n",
            "\tcall\t__tsan_write4@PLT\t# comment\n",
            "\tcall\t*__tsan_unaligned_write4@GOTPCREL(%rip)\n",
            "\tcall\t[QWORD PTR __tsan_write4@GOTPCREL[rip]]\n",
        ] {
            assert!(is_checked(call, 4, true), "{call}");
            assert!(rewritten(call).ends_with(&format!("\tjz .Lunrace1\n{call}.Lunrace1:\n")));
        }
    }

    #[test]
    fn an_update_has_one_check_that_names_both_halves() {
        let access = |verb| format!("\tmovq\t%rbx, %rdi\n\tcall\t__tsan_{verb}4@PLT\n");
        let update = rewritten(&(access("read") + &access("write")));
        let calls: Vec<_> = update.lines().filter(|line| line.contains("call")).collect();
        assert_eq!(calls, ["\tcall\t__tsan_read_write4@PLT"]);
    }

    #[test]
    fn a_tail_call_of_func_exit_returns() {
        assert!(rewritten("\tjmp\t__tsan_func_exit@PLT\n").ends_with("(%r11)\n\tret\n"));
        assert!(rewritten("\tcall\t__tsan_func_exit\n").ends_with("(%r11)\n"));
    }

    #[test]
    fn everything_else_is_left_alone() {
        let others = b"#APP\n\tcall\t__tsan_read4\n#NO_APP\n\tcall\t__tsan_func_entry\n\
            \tjmp\t__tsan_read4\n\t.string\t\"call __tsan_read4 \xff\"\n\tcall\t*__tsan_read4(%rip)\n";
        assert_eq!(rewrite(others, Options::default()), others);
    }

    #[test]
    fn a_range_is_checked_only_while_its_size_is_certain() {
        let range = |between| format!("\tmovl\t$8, %esi\n{between}\tcall\t__tsan_read_range\n");
        assert!(is_checked(&range(".LVL3:\n\tleaq\t4(%rbx), %rdi\n"), 8, false));
        for doubt in [".L3:\n", "\taddq\t%rax, %rsi\n", "\trep movsq\n", "\tmovsq\n", "\tcall\tf\n"]
        {
            assert_eq!(rewritten(&range(doubt)), range(doubt));
        }
    }

    #[test]
    fn a_small_copy_checks_both_sides() {
        let copy = "\t.intel_syntax noprefix\n\tmov\tedx, 2\n\tcall\tmemcpy@PLT\n";
        assert!(is_checked(copy, 2, false) && is_checked(copy, 2, true));
    }
}
