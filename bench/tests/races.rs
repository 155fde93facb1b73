//! Drives the benchmark with a script in the place of unrace, which can be told to misbehave.

use std::fs;
use std::process::Command;
use tempfile::TempDir;

struct Bench(TempDir);

impl Bench {
    fn new() -> Self {
        Self(TempDir::with_prefix("unrace bench ").unwrap())
    }

    /// `unrace run` starts the program, then runs `afterwards`. `unrace cc` logs what it does.
    fn run(&self, afterwards: &str, options: &[&str]) -> Result<String, String> {
        let unrace = self.0.path().join("fake");
        let script = format!(
            r#"#!/bin/sh
            if [ "$1" = run ]; then shift 2; output=$("$@"); {afterwards}; echo "$output"; exit; fi
            shift
            case "$*" in *" -c "*) echo compile;; *) echo link;; esac >>steps
            exec "$UNRACE_CC" "$@""#
        );
        fs::write(&unrace, script).unwrap();
        fs::create_dir_all(self.0.path().join("out")).unwrap();
        fs::write(self.0.path().join("out/steps"), "").unwrap();
        let output = Command::new(env!("CARGO_BIN_EXE_unrace-bench"))
            .args(["races", "--workloads=stencil", "--builds=native,unrace-gcc", "--rounds=1"])
            .args(["--out=out", "--unrace=fake"])
            .args(options)
            .current_dir(self.0.path())
            .output()
            .unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    fn steps(&self) -> String {
        fs::read_to_string(self.0.path().join("out/steps")).unwrap()
    }
}

#[test]
fn a_wrong_run_fails_the_benchmark() {
    let bench = Bench::new();
    for (afterwards, complaint) in [
        ("exit 66", "reported a finding"),
        ("exit 67", "incomplete"),
        ("exit 125", "exit status: 125"),
        ("output='checksum 0'", "its checksum is \"0\", but native gave"),
        ("output=", "no checksum"),
    ] {
        let error = bench.run(afterwards, &[]).unwrap_err();
        assert!(error.contains("stencil failed in the unrace-gcc build"), "{error}");
        assert!(error.contains(complaint), "{error}");
    }
}

#[test]
fn only_what_changed_is_built_again() {
    let bench = Bench::new();
    for (version, options, steps) in [
        (": 1", &[][..], "compile\nlink\n"),
        (": 1", &[], ""),
        (": 2", &["--relink-only"], "link\n"),
        (": 2", &[], "compile\nlink\n"),
    ] {
        let tables = bench.run(version, options).unwrap();
        assert!(tables.contains("unrace-gcc / native"), "{tables}");
        assert_eq!(bench.steps(), steps, "{version} {options:?}");
    }
}
