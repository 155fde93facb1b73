//! `TSAN_OPTIONS`, under `unrace run` and in a program started directly.

use crate::support::{Outcome, Project};
use std::fs;

fn both_ways(project: &Project, options: &str) -> [Outcome; 2] {
    [project.unrace_run(&["--", "./bank"]), project.command("./bank")]
        .map(|mut command| project.finish(command.env("TSAN_OPTIONS", options)))
}

#[test]
fn exitcode_and_halt_on_error() {
    let project = Project::with("bank.c");
    for (options, status, output) in [
        ("history_size=7:exitcode=9", 9, "150\n"),
        ("exitcode=0", 3, "150\n"),
        ("halt_on_error=1", 66, ""),
        ("halt_on_error=true, exitcode='5'", 5, ""),
    ] {
        for outcome in both_ways(&project, options) {
            assert_eq!(outcome.expect_status(status).expect_text("data race on").stdout, output);
        }
    }
}

#[test]
fn log_path_takes_the_findings() {
    let project = Project::with("bank.c");
    for outcome in both_ways(&project, "log_path=logs/race") {
        assert!(!outcome.expect_status(66).stderr.contains("data race on"));
    }
    let logs: Vec<_> =
        fs::read_dir(project.folder.join("logs")).unwrap().map(Result::unwrap).collect();
    assert_eq!(logs.len(), 2);
    for log in logs {
        let process = log.file_name().into_string().unwrap().replace("race.", "In process ");
        assert!(fs::read_to_string(log.path()).unwrap().contains(&process));
    }
    for outcome in both_ways(&project, "log_path=stdout") {
        assert!(outcome.stdout.contains("data race on"), "{}", outcome.stderr);
    }
}

#[test]
fn a_log_that_cannot_be_written_loses_nothing() {
    for outcome in both_ways(&Project::with("bank.c"), "log_path=bank.c/race") {
        outcome.expect_status(66).expect_text("cannot write to").expect_text("data race on");
    }
}

#[test]
fn a_syntax_error_is_named() {
    for outcome in both_ways(&Project::with("bank.c"), "halt_on_error") {
        outcome.expect_status(2).expect_text("TSAN_OPTIONS: `halt_on_error` has no value");
    }
}

#[test]
fn each_process_has_its_own_options() {
    let project = Project::with("bank.c");
    // The file is not in `elsewhere`, so it is found beside the executable.
    let script = "mkdir elsewhere; cd elsewhere; TSAN_OPTIONS=suppressions=sample.supp ../bank";
    assert_eq!(
        project.run(&["--", "sh", "-c", script]).expect_status(3).json["stats"]["suppressed"],
        1
    );
    let outcome = project.run(&["--", "env", "TSAN_OPTIONS=suppressions=absent", "./bank"]);
    outcome.expect_status(2).expect_text("cannot read suppressions from");
}
