//! Edits the linker's own command line, which looks the same under gcc and clang.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitStatus;

use memchr::memmem;
use unrace_model::abi::{REPORTER_PATH_CAPACITY, REPORTER_PATH_MARKER};

use super::process::Scratch;
use super::{Failure, Result, cannot, has, own_path, response_file, value};

const RUNTIME: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/unrace_runtime.o"));
const EXPORTS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/unrace_exports.list"));

/// What drivers put between the user's last input and `-lc`.
const SYSTEM_LIBRARIES: &str = "-lstdc++ -lc++ -lc++abi -lunwind -lm -lgcc -lgcc_s -lgcc_eh \
    -lpthread -lgomp -lomp -lgcov -Bstatic -Bdynamic --as-needed --no-as-needed --push-state \
    --pop-state";

pub fn run(linker: &OsStr, arguments: &[OsString], scratch: &Scratch) -> Result<ExitStatus> {
    let mut arguments = response_file::expand(arguments)?;
    let has_any = |flags: &[&str]| flags.iter().any(|flag| has(&arguments, flag));
    if has_any(&["-r", "-i", "-Ur", "--relocatable", "--version", "--help"]) {
        return scratch.run(linker, &arguments);
    }
    if has_any(&["-shared", "--shared", "-Bshareable"]) {
        return scratch.run(linker, &allow_undefined_symbols(arguments));
    }
    if has_any(&["-static"]) && !has_any(&["-dynamic-linker", "--dynamic-linker"]) {
        return Err(Failure::Usage(
            "unrace cannot watch a static program's calls into libc: remove -static or \
             -static-pie (-static-libgcc, -static-libstdc++ and your own archives are fine)"
                .into(),
        ));
    }
    if arguments.iter().any(|word| memmem::find(word.as_bytes(), b"rt.ubsan_standalone").is_some())
    {
        return Err(Failure::Usage(
            "clang's runtime for -fsanitize=undefined intercepts libc as unrace does: \
             add -fsanitize-trap=undefined or -fsanitize-minimal-runtime, or remove it"
                .into(),
        ));
    }
    let runtime = scratch.write("unrace_runtime.o", &runtime_reporting_to(&own_path()?)?)?;
    let mut exports = OsString::from("--dynamic-list=");
    exports.push(scratch.write("unrace_exports.list", EXPORTS)?);
    if !has(&arguments, "-lc") {
        arguments.push("-lc".into());
    }
    let place = place_for_runtime(&arguments);
    arguments.splice(place..place, [runtime.into(), exports]);
    let status = scratch.run(linker, &arguments)?;
    if let Some(path) = dependency_file(&arguments) {
        forget_temporaries(path, scratch.path())?;
    }
    Ok(status)
}

/// A library finds the runtime in the executable that loads it.
fn allow_undefined_symbols(arguments: Vec<OsString>) -> Vec<OsString> {
    let mut kept: Vec<OsString> = Vec::new();
    for argument in arguments {
        match argument.as_bytes() {
            b"defs" if kept.last().is_some_and(|last| last == "-z") => drop(kept.pop()),
            b"-zdefs" | b"--no-undefined" | b"-no-undefined" => {}
            b"--unresolved-symbols=report-all" | b"--unresolved-symbols=ignore-in-shared-libs" => {}
            _ => kept.push(argument),
        }
    }
    kept
}

/// After the user's archives, so that a `malloc` in one of them is still pulled in and overrides our
/// weak one. Before the system's, so that a static libstdc++ does not do the same to our guards.
fn place_for_runtime(arguments: &[OsString]) -> usize {
    let libc = arguments.iter().rposition(|word| word == "-lc").unwrap_or(arguments.len());
    let is_system = |word: &OsString| SYSTEM_LIBRARIES.split(' ').any(|entry| word == entry);
    arguments[..libc].iter().rposition(|word| !is_system(word)).map_or(0, |index| index + 1)
}

fn runtime_reporting_to(reporter: &Path) -> Result<Vec<u8>> {
    let marker = memmem::find(RUNTIME, REPORTER_PATH_MARKER).ok_or_else(|| {
        Failure::Internal("the embedded runtime is damaged: install unrace again".into())
    })?;
    let field = [REPORTER_PATH_MARKER, reporter.as_os_str().as_bytes(), b"\0"].concat();
    if field.len() > REPORTER_PATH_CAPACITY {
        return Err(Failure::Internal("unrace's own path is too long: move it".into()));
    }
    let mut object = RUNTIME.to_vec();
    object[marker..][..field.len()].copy_from_slice(&field);
    Ok(object)
}

fn dependency_file(arguments: &[OsString]) -> Option<&Path> {
    let joined =
        arguments.iter().find_map(|word| word.as_bytes().strip_prefix(b"--dependency-file="));
    joined.map(OsStr::from_bytes).or(value(arguments, "--dependency-file")).map(Path::new)
}

/// A prerequisite that no longer exists would make the build tool link again every time.
fn forget_temporaries(dependency_file: &Path, scratch: &Path) -> Result<()> {
    let Ok(rules) = fs::read(dependency_file) else { return Ok(()) };
    let name = scratch.file_name().unwrap_or_default().as_bytes();
    let lines = rules.split_inclusive(|&byte| byte == b'\n');
    let kept: Vec<&[u8]> = lines.filter(|line| memmem::find(line, name).is_none()).collect();
    fs::write(dependency_file, kept.concat())
        .map_err(|error| cannot("write", dependency_file, error))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compile::words;

    #[test]
    fn the_runtime_goes_between_the_users_libraries_and_the_systems() {
        let line = words("a.o -lm -lmine -Bstatic -lstdc++ -Bdynamic -lm -lgcc -lc -lgcc crtn.o");
        assert_eq!(line[place_for_runtime(&line) - 1], "-lmine");
    }

    #[test]
    fn libraries_may_leave_symbols_undefined() {
        let line = words("-z defs -z now --no-undefined -zdefs -o defs");
        assert_eq!(allow_undefined_symbols(line), words("-z now -o defs"));
    }
}
