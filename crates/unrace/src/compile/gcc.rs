//! gcc runs each of its tools through its `-wrapper`, and that is us again.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output, Stdio};

use super::arguments::Request;
use super::assembly::transactions;
use super::compiler::Compiler;
use super::process::{self, Scratch};
use super::{Failure, Result, assembly, cannot, has, header, link, own_path, value_index};

/// The hidden subcommand. It is followed by one of the modes below, and the tool's command line.
pub const HOOK: &str = "__gcc-tool";
const PLAIN: &str = "plain";
const INSTRUMENT: &str = "instrument";
const EVERY_ACCESS: &str = "every-access";

const FLAGS: &[&str] = &[
    "-fsanitize=thread",
    // It warns that fences are not supported, and we support them.
    "-Wno-tsan",
    // `assembly` keeps registers there.
    "-mno-red-zone",
    // These add accesses that the source does not make, which would be reported as races.
    "-fno-tree-loop-im",
    "-fno-hoist-adjacent-loads",
    "-fno-allow-store-data-races",
    // These merge equal code from different lines, so that a report would name the wrong one.
    "-fno-crossjumping",
    "-fno-tree-tail-merge",
    "-fno-ipa-icf",
    // These expand memory and string functions in place, after the instrumentation has run.
    "-U_FORTIFY_SOURCE",
    "-fno-optimize-strlen",
    "-mstringop-strategy=libcall",
    "--param=builtin-string-cmp-inline-length=0",
];

/// gcc would turn some calls of these into bare moves and compares.
const KEPT_AS_CALLS: &str = "bcmp bcopy bzero memchr memcmp memcpy memmove mempcpy memset snprintf \
    sprintf stpcpy stpncpy strcat strcmp strcpy strncat strncmp strncpy";

/// No flag stops the expansion of a `__builtin_` call, and libstdc++ is full of them. Its fortified
/// twin stays a call if the limit is not a constant; `assembly` then calls the plain function. A
/// copy of one small word keeps a constant limit, since gcc instruments that as a load and a store.
/// Commas in template arguments split a macro's arguments, so those are counted first.
const MACROS: &[&str] = &[
    "-Wno-variadic-macros",
    "-D__unrace_no_limit=(0UL-!!__builtin_thread_pointer())",
    "-D__builtin_memset(...)=__builtin___memset_chk(__VA_ARGS__,__unrace_no_limit)",
    "-D__builtin_memmove(...)=__builtin___memmove_chk(__VA_ARGS__,__unrace_no_limit)",
    "-D__builtin_memcpy(...)=__builtin___memcpy_chk(__VA_ARGS__,\
     __unrace_ninth(__VA_ARGS__,__unrace_any,__unrace_any,__unrace_any,__unrace_any,\
     __unrace_any,__unrace_word,__unrace_any,__unrace_any,0)(__VA_ARGS__))",
    "-D__unrace_ninth(a,b,c,d,e,f,g,h,i,...)=i",
    "-D__unrace_any(...)=__unrace_no_limit",
    // The block keeps -Wsequence-point from seeing a `p++` twice.
    "-D__unrace_word(to,from,n)=__extension__({(void)0;\
     __builtin_constant_p(n)&&!__builtin_constant_p(from)&&\
     ((n)==1||(n)==2||(n)==4||(n)==8||(n)==16)?~0UL:__unrace_no_limit;})",
];

pub fn drive(compiler: &Compiler, request: &Request, scratch: &Scratch) -> Result<ExitStatus> {
    let mut wrapper = own_path()?.into_os_string();
    if wrapper.as_bytes().contains(&b',') {
        // gcc splits the value at commas, and has no way to quote one.
        wrapper = format!("/proc/{}/exe", std::process::id()).into();
    }
    let watched = if request.checks_every_access { EVERY_ACCESS } else { INSTRUMENT };
    wrapper.push(format!(",{HOOK},{}", if request.instrument { watched } else { PLAIN }));
    let mut arguments = vec!["-wrapper".into(), wrapper];
    arguments.extend(request.with_debug_information());
    compiler.run(&arguments, scratch)
}

pub fn run_tool(words: &[OsString]) -> Result<ExitStatus> {
    let [mode, tool, arguments @ ..] = words else {
        return Err(Failure::Usage(format!("`{HOOK}` is for gcc to call: use `unrace cc`")));
    };
    match Path::new(tool).file_name().and_then(OsStr::to_str) {
        Some("cc1" | "cc1plus") if mode != PLAIN => {
            compile(tool, arguments.to_vec(), mode == EVERY_ACCESS)
        }
        Some("collect2" | "ld") => link::run(tool, arguments, &Scratch::new()?),
        _ => Err(become_tool(tool, arguments)),
    }
}

fn become_tool(tool: &OsStr, arguments: &[OsString]) -> Failure {
    cannot("run", tool, Command::new(tool).args(arguments).exec())
}

fn compile(
    tool: &OsStr,
    mut arguments: Vec<OsString>,
    checks_every_access: bool,
) -> Result<ExitStatus> {
    let level = arguments.iter().rfind(|word| word.as_bytes().starts_with(b"-O"));
    let is_optimised = level.is_some_and(|level| level != "-O0");
    let has_transactions = has(&arguments, "-fgnu-tm");
    let options = assembly::Options { checks_every_access, has_transactions, is_optimised };
    arguments.extend(FLAGS.iter().map(OsString::from));
    let kept = KEPT_AS_CALLS
        .split(' ')
        .filter(|name| !(has_transactions && transactions::TRANSFERS.contains(name)));
    arguments.extend(kept.map(|name| format!("-fno-builtin-{name}").into()));
    if has_transactions {
        arguments.extend(transactions::FLAGS.iter().map(OsString::from));
    } else if !has(&arguments, "-lang-asm") && !has(&arguments, "-traditional-cpp") {
        arguments.extend(MACROS.iter().map(OsString::from));
    }
    if let Some(folder) =
        tool.as_bytes().ends_with(b"plus").then(header::for_watched_strings).flatten()
    {
        arguments.extend(["-isystem".into(), folder.into()]);
    }
    let Some(index) = value_index(&arguments, "-o").filter(|_| !has(&arguments, "-E")) else {
        return Err(become_tool(tool, &arguments));
    };
    let output = PathBuf::from(&arguments[index]);
    let to_stdout = output == Path::new("-");
    let is_stream = to_stdout || output.metadata().is_ok_and(|file| !file.is_file());
    let mut command = Command::new(tool);
    if is_stream && output != Path::new("/dev/null") {
        arguments[index] = "-".into();
        command.stdout(Stdio::piped());
    }
    let Output { status, stdout, .. } = process::run(command.args(&arguments))?;
    if status.success() {
        // `--help` and `--version` come this way too, and write no file.
        let compiled = if is_stream { stdout } else { fs::read(&output).unwrap_or_default() };
        let written = match assembly::rewrite(&compiled, options) {
            nothing if nothing.is_empty() => Ok(()),
            rewritten if to_stdout => io::stdout().write_all(&rewritten),
            rewritten => fs::write(&output, rewritten),
        };
        written.map_err(|error| cannot("write", &output, error))?;
    }
    Ok(status)
}
