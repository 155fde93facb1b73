//! A watched program that is started without `unrace run`.

use crate::support::{Project, UNRACE};
use std::os::unix::process::ExitStatusExt;

#[test]
fn it_reports_and_fails() {
    let project = Project::with("bank.c");
    let outcome = project.finish(&mut project.command("./bank"));
    outcome
        .expect_status(66)
        .expect_text("data race on `savings.balance`")
        .expect_text("found 1 data race");
    assert_eq!(outcome.stdout, "150\n");
}

#[test]
fn the_summary_survives_sigkill() {
    let project = Project::with("bank.c");
    let outcome = project.finish(project.command("./bank").arg("kill"));
    assert_eq!(outcome.expect_text("found 1 data race").status.signal(), Some(libc::SIGKILL));
}

#[test]
fn a_clean_program_says_nothing() {
    let project = Project::with("bank.c");
    let outcome =
        project.finish(project.command("./bank").env("TSAN_OPTIONS", "suppressions=sample.supp"));
    assert_eq!(outcome.expect_status(3).stderr, "");
}

#[test]
fn a_bad_suppression_file_stops_it_at_the_start() {
    let project = Project::with("bank.c");
    project.write("bad.supp", "race:a\nrcae:b\n");
    let outcome =
        project.finish(project.command("./bank").env("TSAN_OPTIONS", "suppressions=bad.supp"));
    assert_eq!(
        outcome.expect_status(2).expect_text("bad.supp:2: unknown suppression type `rcae`").stdout,
        ""
    );
}

#[test]
fn the_hidden_reporter_refuses_to_run_by_hand() {
    let project = Project::new();
    project
        .finish(project.command(UNRACE).args(["__report", "1"]))
        .expect_status(2)
        .expect_text("use `unrace run`");
}
