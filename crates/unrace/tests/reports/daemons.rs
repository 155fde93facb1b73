//! Processes that outlive the program.

use crate::support::{Project, Running, list};
use crate::trees::{project, words};

/// Returns once we have said that we wait for it.
fn start(project: &Project, line: &str) -> Running {
    let mut run = Running::start(&mut project.unrace_run(&words(line)));
    let id = run.line();
    run.await_text(&format!("waiting for ./launch ({id})"));
    run
}

#[test]
fn a_daemon_or_a_leaked_child_is_followed_to_its_end() {
    let project = project();
    for steps in ["orphan setsid orphan", "orphan"] {
        let racy = start(&project, &format!("-- ./launch {steps} say read exec ./bank"));
        assert_eq!(racy.finish(&project).expect_status(66).findings().len(), 1);
        let correct = start(&project, &format!("-- ./launch {steps} say read"));
        assert_eq!(correct.finish(&project).expect_status(0).json["verdict"], "clean");
    }
}

#[test]
fn only_a_daemon_is_waited_for_without_limit() {
    let project = project();
    let daemon = start(&project, "-- ./launch orphan setsid say read");
    let mut leaky = Running::start(&mut project.unrace_run(&words("-- ./launch orphan mute read")));
    let _input = leaky.0.stdin.take();
    assert_eq!(
        leaky.finish(&project).expect_status(67).expect_text("--linger").reasons(),
        ["still-running"]
    );
    daemon.finish(&project).expect_status(0).expect_text("no data race");
}

#[test]
fn the_wait_can_be_limited() {
    let project = project();
    for (option, reason) in [("--linger=0", "still-running"), ("--timeout=2", "timeout")] {
        let line = format!("{option} -- ./launch orphan setsid mute read");
        let mut run = Running::start(&mut project.unrace_run(&words(&line)));
        let _input = run.0.stdin.take();
        assert_eq!(run.finish(&project).expect_status(67).reasons(), [reason]);
    }
    project.run(&words("--linger=soon -- true")).expect_status(2).expect_text("or `forever`");
}

#[test]
fn an_interruption_reaches_the_daemon() {
    let project = project();
    let mut run = start(&project, "-- ./launch orphan setsid say read");
    let _input = run.0.stdin.take();
    run.signal(libc::SIGTERM);
    assert_eq!(
        run.finish(&project).expect_status(67).expect_text("by SIGTERM").reasons(),
        ["killed"]
    );
}

#[test]
fn a_background_shell_gets_time_to_start_a_watched_program() {
    let project = project();
    let script = "exec 3<&0; (read line <&3; ./bank) &";
    let mut run =
        Running::start(&mut project.unrace_run(&["--linger=1m", "--", "sh", "-c", script]));
    run.await_text("waiting for sh (");
    run.finish(&project).expect_status(66);
    project.run(&["--", "sh", "-c", "(env true; env -i ./bank) &"]).expect_status(66);
}

#[test]
fn an_unwatched_helper_is_only_named() {
    let project = project();
    let script = "exec 3<&0; setsid cat <&3 >/dev/null 2>&1 & ./launch";
    let mut run =
        Running::start(&mut project.unrace_run(&["--linger=forever", "--", "sh", "-c", script]));
    let _input = run.0.stdin.take();
    let outcome = run.finish(&project);
    outcome.expect_status(0).expect_text("not watched: cat (");
    assert_eq!(list(&outcome.json["left_running"])[0]["command"][0], "cat");
}
