//! Runs the jobs that clang's driver planned, and stops each compile halfway to rewrite its IR.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitStatus, Output};

use super::arguments::Request;
use super::compiler::Compiler;
use super::process::{Scratch, say};
use super::{Result, cannot, has, header, ir, link, response_file, value, value_index};

const FLAGS: &[&str] = &[
    "-fsanitize=thread",
    "-U_FORTIFY_SOURCE",
    // To load every other element, the vectoriser would read those between too.
    "-mllvm",
    "-enable-interleaved-mem-accesses=false",
    // These merge equal code from different lines, so that a report would name neither.
    "-mllvm",
    "-simplifycfg-hoist-common=false",
    "-mllvm",
    "-simplifycfg-sink-common=false",
    "-mllvm",
    "-enable-tail-merge=false",
    // The pass drops a read that a write follows. With this, the write's call says so.
    "-mllvm",
    "-tsan-compound-read-before-write",
];

/// The first release that we know can give one of their lines to two stores that it still merges.
const PICKS_MERGED_LINES: u32 = 22;

/// Without the instruction, clang leaves assignments of 16-byte atomics to libatomic, unseen.
const WIDE_ATOMICS: &[&str] =
    &["-target-feature", "+cx16", "-U__GCC_HAVE_SYNC_COMPARE_AND_SWAP_16"];

/// The first release that we know to instrument the fields of a local that other threads can reach.
const SEES_FIELDS_OF_LOCALS: u32 = 22;

/// The first half of a compile has written these files, and the second must not write them again.
const FRONT_END_OUTPUTS: [&str; 2] = ["-dependency-file", "-serialize-diagnostic-file"];

struct Session<'a> {
    major: u32,
    request: &'a Request,
    scratch: &'a Scratch,
}

pub fn drive(
    compiler: &Compiler,
    major: u32,
    request: &Request,
    plan: &Output,
    scratch: &Scratch,
) -> Result<ExitStatus> {
    let (remarks, jobs) = read_plan(&plan.stderr);
    if jobs.is_empty() || has(&request.arguments, "-###") {
        return compiler.run(&request.arguments, scratch);
    }
    let verbose = has(&request.arguments, "-v") || has(&request.arguments, "--verbose");
    for remark in remarks.into_iter().filter(|remark| verbose || is_diagnostic(remark)) {
        say(remark);
    }
    if !plan.status.success() {
        return Ok(plan.status);
    }

    let session = Session { major, request, scratch };
    let mut outcome = ExitStatus::default();
    let mut missing: Vec<&OsStr> = Vec::new();
    // Like clang, go on after an error with every job whose inputs exist.
    for (tool, arguments) in jobs.iter().filter_map(|job| job.split_first()) {
        let output = value(arguments, "-o").filter(|&output| output != "-");
        if arguments.iter().any(|word| missing.contains(&&**word)) {
            missing.extend(output);
            continue;
        }
        if verbose {
            let words = arguments.join(" ".as_ref());
            say(&[b" \"", tool.as_bytes(), b"\" ", words.as_bytes(), b"\n"].concat());
        }
        let status = session.run_job(tool, arguments)?;
        if !status.success() {
            if let Some(stale) = output.filter(|output| Path::new(output).is_file()) {
                let _ = fs::remove_file(stale);
            }
            missing.extend(output);
            outcome = status;
        }
    }
    Ok(outcome)
}

/// Splits the output of `-###` into lines for the user and command lines.
fn read_plan(mut text: &[u8]) -> (Vec<&[u8]>, Vec<Vec<OsString>>) {
    let (mut remarks, mut jobs) = (Vec::new(), Vec::new());
    while let Some(line) = text.split_inclusive(|&byte| byte == b'\n').next() {
        if line.starts_with(b" \"") {
            jobs.push(response_file::take_line(&mut text));
        } else {
            remarks.push(line);
            text = &text[line.len()..];
        }
    }
    (remarks, jobs)
}

fn is_diagnostic(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line);
    ["error: ", "warning: ", "note: ", "remark: "].iter().any(|level| line.contains(level))
}

impl Session<'_> {
    fn run_job(&self, tool: &OsStr, arguments: &[OsString]) -> Result<ExitStatus> {
        if has(arguments, "-cc1") && self.request.instrument {
            self.compile(tool, arguments.to_vec())
        } else if has(arguments, "elf_x86_64") {
            self.link(tool, arguments)
        } else {
            self.scratch.run(tool, arguments)
        }
    }

    fn link(&self, linker: &OsStr, arguments: &[OsString]) -> Result<ExitStatus> {
        let status = link::run(linker, arguments, self.scratch)?;
        if let Some(code @ 1..) = status.code() {
            let cause = format!("linker command failed with exit code {code}");
            say(format!("clang: error: {cause} (use -v to see invocation)\n").as_bytes());
            return Ok(ExitStatus::from_raw(1 << 8));
        }
        Ok(status)
    }

    fn compile(&self, clang: &OsStr, mut arguments: Vec<OsString>) -> Result<ExitStatus> {
        // A job ends with `-x LANGUAGE INPUT`, and the last -D or -U of a name counts.
        let input = arguments
            .split_off(value_index(&arguments, "-x").map_or(arguments.len(), |index| index - 1));
        arguments.extend(FLAGS.iter().map(OsString::from));
        if self.major >= PICKS_MERGED_LINES {
            arguments.extend(["-mllvm", "-pick-merged-source-locations"].map(OsString::from));
        }
        if has(&arguments, "x86-64") && !has(&arguments, "+cx16") {
            arguments.extend(WIDE_ATOMICS.iter().map(OsString::from));
        }
        if self.request.checks_every_access {
            arguments.extend(["-mllvm", "-tsan-instrument-read-before-write"].map(OsString::from));
        }
        arguments.extend_from_slice(&self.request.ignore_lists);
        if let Some(folder) =
            value(&arguments, "-resource-dir").map(Path::new).and_then(header::substitute)
        {
            arguments.extend(["-idirafter".into(), folder.into()]);
        }
        let is_cxx =
            value(&input, "-x").is_some_and(|language| language.as_bytes().starts_with(b"c++"));
        if let Some(folder) = is_cxx.then(header::for_watched_strings).flatten() {
            arguments.extend(["-isystem".into(), folder.into()]);
        }
        let action = arguments.iter().position(|word| word == "-emit-obj" || word == "-S");
        let (Some(action), Some(output)) = (action, value_index(&arguments, "-o")) else {
            return self.scratch.run(clang, &[arguments, input].concat());
        };

        let module = self.scratch.path().join("module.ll");
        let mut first_half = [&arguments[..], &input].concat();
        first_half[action] = "-emit-llvm".into();
        first_half[output] = module.clone().into();
        let status = self.scratch.run(clang, &first_half)?;
        if !status.success() {
            return Ok(status);
        }

        let level = arguments.iter().rfind(|word| word.as_bytes().starts_with(b"-O"));
        let options = ir::Options {
            inline: level.is_some_and(|level| level != "-O0"),
            checks_every_access: self.request.checks_every_access,
            add_fields_of_locals: self.major < SEES_FIELDS_OF_LOCALS,
        };
        let text = fs::read(&module).map_err(|error| cannot("read", &module, error))?;
        let rewritten = ir::rewrite(&String::from_utf8_lossy(&text), options);
        self.scratch.write("module.ll", rewritten.as_bytes())?;

        for flag in FRONT_END_OUTPUTS {
            while let Some(index) = value_index(&arguments, flag) {
                arguments.drain(index - 1..=index);
            }
        }
        arguments.retain(|word| word != "-discard-value-names" && word != "-v");
        arguments.extend(["-disable-llvm-passes", "-x", "ir"].map(OsString::from));
        arguments.push(module.into());
        self.scratch.run(clang, &arguments)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_holds_remarks_and_quoted_jobs() {
        let plan = b"Target: x\n (in-process)\n \"clang\" \"-DA=\\\"it's\n\\$\\\"\"\n \"ld\"\n";
        let (remarks, jobs) = read_plan(plan);
        assert_eq!(remarks.len(), 2);
        assert_eq!(jobs, [vec!["clang", "-DA=\"it's\n$\""], vec!["ld"]]);
    }
}
