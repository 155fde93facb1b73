//! What code built with `-fgnu-tm` gets besides: calls that tell the runtime of each transaction, and
//! checks for the accesses that libitm makes for it.

/// gcc crashes on its own calls of `__tsan_func_exit` in a function that a transaction may call. So
/// it makes none, and marks the start and the end of each function for a profiler instead.
pub const FLAGS: &[&str] = &[
    "--param=tsan-instrument-func-entry-exit=0",
    "-p",
    "-mfentry",
    "-minstrument-return=call",
    // What replaces those marks changes `%r11`.
    "-fno-ipa-ra",
    "-fno-optimize-sibling-calls",
];

/// The calls that gcc makes transactional, as long as it knows them as its own.
pub const TRANSFERS: [&str; 3] = ["memcpy", "memmove", "memset"];

pub const FUNCTION_START: &str = "\tcall *__unrace_function_starting@GOTPCREL(%rip)\n";

/// What goes before a call of libitm, and after it.
pub fn around(callee: &str, is_optimised: bool) -> Option<(String, &'static str)> {
    let check =
        |verb, setup: &str| keeping_arguments(&format!("{setup}\tcall __tsan_{verb}_range@PLT\n"));
    let write_all = || check("write", "\tmovq %rdx, %rsi\n");
    Some(match callee.strip_prefix("_ITM_")? {
        "beginTransaction" => (
            "\tcall __unrace_transaction_opening@PLT\n\tmovq %rax, %rdi\n".into(),
            "\tmovl %eax, %edi\n\tcall __unrace_transaction_opened@PLT\n",
        ),
        "commitTransaction" | "commitTransactionEH" => {
            (String::new(), "\tcall __unrace_transaction_committed@PLT\n")
        }
        name if name.starts_with("memset") => (write_all(), ""),
        name if name.starts_with("mem") => {
            (check("read", "\tmovq %rsi, %rdi\n\tmovq %rdx, %rsi\n") + &write_all(), "")
        }
        // Only at -O0 has gcc turned single accesses into these calls before it adds its checks.
        _ if is_optimised => return None,
        name => {
            let verb = if name.starts_with('W') { "write" } else { "read" };
            let type_ = name.strip_prefix(['R', 'W'])?;
            let size = match ["aR", "aW", "fW"]
                .iter()
                .find_map(|it| type_.strip_prefix(it))
                .unwrap_or(type_)
            {
                "U1" => 1,
                "U2" => 2,
                "U4" | "F" => 4,
                "U8" | "D" | "M64" | "CF" => 8,
                "E" | "M128" | "CD" => 16,
                _ => return None,
            };
            (check(verb, &format!("\tmovl ${size}, %esi\n")), "")
        }
    })
}

fn keeping_arguments(code: &str) -> String {
    let places = [
        ("q", "%rdi", 0),
        ("q", "%rsi", 8),
        ("q", "%rdx", 16),
        ("ups", "%xmm0", 32),
        ("ups", "%xmm1", 48),
    ];
    let save =
        places.map(|(suffix, register, at)| format!("\tmov{suffix} {register}, {at}(%rsp)\n"));
    let restore =
        places.map(|(suffix, register, at)| format!("\tmov{suffix} {at}(%rsp), {register}\n"));
    format!("\tsubq $64, %rsp\n{}{code}{}\taddq $64, %rsp\n", save.concat(), restore.concat())
}
