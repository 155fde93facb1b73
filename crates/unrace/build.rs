//! Builds the runtime into the one object file that `unrace cc` links into programs.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The compiler makes the runtime call these, and the runtime also intercepts them. It defines the
/// interceptors under other names, and the names are swapped here so that it never calls its own.
const CALLED_AND_INTERCEPTED: [&str; 6] =
    ["bcmp", "memcmp", "memcpy", "memmove", "memset", "strlen"];

fn main() {
    for input in ["../detect", "../model", "../runtime", "../../Cargo.toml"] {
        println!("cargo::rerun-if-changed={input}");
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let object = out.join("unrace_runtime.o");
    rename_symbols(&compile_runtime(&out), &object);
    fs::write(out.join("unrace_exports.list"), dynamic_list(&object)).expect("OUT_DIR is writable");
}

fn compile_runtime(out: &Path) -> PathBuf {
    let object = out.join("compiled.o");
    let mut emit = std::ffi::OsString::from("--emit=obj=");
    emit.push(&object);
    run(Command::new(env::var_os("CARGO").expect("cargo sets CARGO"))
        .args(["rustc", "--offline", "--package=unrace-runtime", "--features=guest"])
        .args(["--profile=guest", "--crate-type=staticlib", "--target-dir"])
        .arg(out.join("target"))
        .arg("--")
        .arg(emit)
        // Exceptions and thread cancellation unwind through interceptors. The object only ever goes
        // into executables, which makes thread-local and global data cheap to reach.
        .env("CARGO_ENCODED_RUSTFLAGS", "-Cforce-unwind-tables=yes\x1f-Crelocation-model=pie")
        .env_remove("RUSTC_WORKSPACE_WRAPPER"));
    object
}

fn rename_symbols(from: &Path, to: &Path) {
    let renames = CALLED_AND_INTERCEPTED.iter().flat_map(|name| {
        [format!("{name}=__unrace_own_{name}"), format!("__unrace_export_{name}={name}")]
    });
    run(Command::new("objcopy")
        .args(renames.map(|rename| format!("--redefine-sym={rename}")))
        .args(["--remove-section=.llvmbc", "--remove-section=.llvmcmd"])
        .args([from, to]));
}

/// Shared libraries, also those loaded later, must find every entry point in the executable.
fn dynamic_list(object: &Path) -> String {
    let symbols = run(Command::new("nm").args(["-gP", "--defined-only"]).arg(object));
    let names = symbols.lines().filter_map(|line| line.split(' ').next());
    format!("{{\n{}}};\n", names.map(|name| format!("  {name};\n")).collect::<String>())
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| {
        panic!("cannot run {:?} ({error}): install gcc and binutils", command.get_program())
    });
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed:\n{errors}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}
