//! The plug-ins in `examples/plugins`, built as their manual says, and Rust's side of the boundary.

use crate::plugins::logging_project;
use crate::support::{Project, list, strings};
use std::path::{Path, PathBuf};
use std::process::Command;

fn examples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples/plugins")
}

/// The folder that has the validator and the crate for plug-ins.
fn built_by_cargo() -> PathBuf {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("plugins");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([
        "build",
        "--offline",
        "-p",
        "unrace-validator",
        "-p",
        "unrace-plugin",
        "--target-dir",
    ]);
    let built = cargo.arg(&target).current_dir(examples()).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    target.join("debug")
}

fn monitored_project() -> Project {
    let project = logging_project();
    for name in ["transactions.c", "transfers.c"] {
        project.write(name, std::fs::read(examples().join(name)).unwrap());
    }
    project.shell("gcc -shared -fPIC transactions.c -o transactions.so");
    project
}

#[test]
fn the_monitor_counts_starts_commits_and_cancels() {
    let project = monitored_project();
    project.build("gcc", "transfers.c", "-fgnu-tm");
    let outcome = project.run(&["--plugin", "transactions.so", "./transfers"]);
    outcome
        .expect_status(0)
        .expect_text("2000 starts, 1800 commits, 0 aborts, 200 cancels in transfer");
    assert_eq!(outcome.stdout, "sum: 100\n");
}

#[test]
fn the_monitor_sees_a_conflict_where_transactions_may_overlap() {
    let project = monitored_project();
    project.build("gcc", "tries.c", "-fgnu-tm");
    let mut command =
        project.unrace_run(&["--detect", "goodlock", "--plugin", "transactions.so", "./tries"]);
    let outcome = project.finish(command.env("ITM_DEFAULT_METHOD", "ml_wt"));
    let line = outcome.expect_status(0).stderr.lines().find(|line| line.contains("tries.c:20"));
    assert!(
        line.is_some_and(|line| line.contains(" 1 commits") && !line.contains(" 0 aborts")),
        "{}",
        outcome.stderr
    );
}

#[test]
fn the_validator_shows_the_write_that_left_the_range() {
    let project = Project::new();
    project.build("clang-22", "values.c", "-funrace-every-access");
    let validator = built_by_cargo().join("libunrace_validator.so");
    let run = |argument| {
        project.run(&[
            "--plugin",
            &format!("{}={argument}", validator.display()),
            "./values",
            "fork",
        ])
    };
    run("stock.shelves[1][2]:-1..9").expect_status(0);
    run("stock.name:0..").expect_status(2).expect_text("is no integer");
    run("stock").expect_status(2).expect_text("VARIABLE:LOW..HIGH");
    run("stock.shelves[1][2]:0..")
        .expect_status(66)
        .expect_text("0.. does not include the value -1");
    let outcome = run("stock.shelves[1][2]:..7");
    let finding = &outcome.expect_status(66).findings()[0];
    assert_eq!([&finding["kind"], &finding["analyser"]], ["assertion", "validator"]);
    assert_eq!(finding["variable"], "stock.shelves[1][2]");
    let function = |event: usize| &finding["events"][event]["stack"][0]["function"];
    assert_eq!([function(0), function(1)], ["restock", "main"]);
}

#[test]
fn a_panic_stops_the_plugin_and_not_the_program() {
    let project = Project::with("values.c");
    let mut rustc = project.command("rustc");
    rustc.args([
        "--edition=2024",
        "--crate-type=cdylib",
        "panics.rs",
        "--extern",
        "unrace_plugin",
        "-L",
    ]);
    project.finish(rustc.arg(built_by_cargo())).expect_status(0);
    let outcome =
        project.run(&["--plugin", "libpanics.so", "--", "sh", "-c", "./values && echo done"]);
    outcome.expect_status(67).expect_text("(panics): it panicked: kept in restock");
    assert_eq!((outcome.reasons(), &*outcome.stdout), (vec!["plugin-failed"], "done\n"));
    assert!(!outcome.stderr.contains("after its panic"));
    project
        .run(&["--plugin", "libpanics.so=x", "./values"])
        .expect_status(2)
        .expect_text("too early");
}

#[test]
fn transactions_race_only_with_accesses_outside_them() {
    let project = Project::new();
    for flags in ["-O0", "-O2 -masm=intel"] {
        project.build("gcc", "transactional.cpp", &format!("-fgnu-tm {flags}"));
        project.run(&["./transactional"]).expect_status(0);
        let outcome = project.run(&["./transactional", "peek"]);
        outcome.expect_status(66);
        assert!(outcome.findings().iter().all(|finding| finding["variable"] == "total"));
        let events = outcome.findings().iter().flat_map(|finding| list(&finding["events"]));
        let mut stacks = events.map(|event| strings(&event["stack"], "function").join(" < "));
        assert!(stacks.all(|stack| stack == "main" || stack.ends_with("work(void*)")));
    }
}
