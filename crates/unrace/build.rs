//! Builds the runtime into the one object file that `unrace cc` links into programs.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The runtime defines its interceptor of `NAME` under this prefix.
const INTERCEPTOR: &str = "__unrace_export_";
/// Where it calls `NAME` itself, as the compiler makes it do for `memcpy`, it means this one.
const OWN: &str = "__unrace_own_";

const INPUTS: [&str; 5] = ["../detect", "../model", "../plugin", "../runtime", "../../Cargo.toml"];

fn main() {
    for input in INPUTS {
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
        .env("UNRACE_RUNTIME_BUILD", format!("{:x}", fingerprint()))
        .env_remove("RUSTC_WORKSPACE_WRAPPER"));
    object
}

/// Of all that decides how the runtime lays out what processes share.
fn fingerprint() -> u64 {
    fn add(path: &Path, hasher: &mut DefaultHasher) {
        let Ok(entries) = fs::read_dir(path) else { return fs::read(path).ok().hash(hasher) };
        let entries: BTreeSet<_> = entries.flatten().map(|entry| entry.path()).collect();
        entries.iter().for_each(|entry| add(entry, hasher));
    }
    let mut hasher = DefaultHasher::new();
    run(Command::new(env::var_os("RUSTC").expect("cargo sets RUSTC")).arg("-V")).hash(&mut hasher);
    INPUTS.iter().for_each(|input| add(Path::new(input), &mut hasher));
    hasher.finish()
}

/// Gives interceptors their names, and keeps the runtime from calling them.
fn rename_symbols(from: &Path, to: &Path) {
    let (defined, called) = (symbols(from, "--defined-only"), symbols(from, "--undefined-only"));
    let mut objcopy = Command::new("objcopy");
    for name in defined.iter().filter_map(|symbol| symbol.strip_prefix(INTERCEPTOR)) {
        objcopy.arg(format!("--redefine-sym={INTERCEPTOR}{name}={name}"));
        let has_own = defined.contains(&format!("{OWN}{name}"));
        assert!(has_own || !called.contains(name), "the runtime calls {name}, which it intercepts");
    }
    for name in defined.iter().filter_map(|symbol| symbol.strip_prefix(OWN)) {
        objcopy.arg(format!("--redefine-sym={name}={OWN}{name}"));
    }
    // The linker would otherwise use ours for the program's own Rust code.
    objcopy.arg(format!("--redefine-sym=DW.ref.rust_eh_personality={OWN}personality_pointer"));
    run(objcopy.args(["--remove-section=.llvmbc", "--remove-section=.llvmcmd"]).args([from, to]));
}

/// Shared libraries, also those loaded later, must find every entry point in the executable.
fn dynamic_list(object: &Path) -> String {
    let names = symbols(object, "--defined-only").into_iter().filter(|name| !name.starts_with(OWN));
    format!("{{\n{}}};\n", names.map(|name| format!("  {name};\n")).collect::<String>())
}

fn symbols(object: &Path, which: &str) -> BTreeSet<String> {
    let listing = run(Command::new("nm").args(["-gP", which]).arg(object));
    listing.lines().filter_map(|line| line.split(' ').next()).map(String::from).collect()
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| {
        panic!("cannot run {:?} ({error}): install gcc and binutils", command.get_program())
    });
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed:\n{errors}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}
