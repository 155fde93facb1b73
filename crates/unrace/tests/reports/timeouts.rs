//! `--timeout`.

use crate::support::{Project, list};
use std::process::Stdio;

#[test]
fn the_processes_of_the_run_are_ended_and_no_others() {
    let project = Project::with("moody.c");
    let mut bystander = project.command("cat").stdin(Stdio::piped()).spawn().unwrap();
    // An orphan in a session of its own, a child with no environment, and a stopped process. The
    // output ends only when all are gone.
    let script = "(setsid sleep 601 &); env -i sleep 602 & ./moody w | { read line; kill -STOP $(cat id); sleep 603; }";
    project.shell(
        "mv moody real; printf '#!/bin/sh\\necho $$ > id; exec ./real $1' > moody; chmod +x moody",
    );
    let outcome = project.run(&["--timeout", "2s", "--", "sh", "-c", script]);
    outcome.expect_status(67).expect_text("time is up after 2s").expect_text(": sleep 601\n");
    assert_eq!(outcome.expect_text(": ./real w\n").reasons(), ["timeout"]);
    assert!(list(&outcome.json["stacks"]).len() >= 5, "{}", outcome.stderr);
    assert!(bystander.try_wait().unwrap().is_none());
    drop(bystander.stdin.take());
    bystander.wait().unwrap();
}

#[test]
fn the_limit_is_for_each_run_and_a_finding_outranks_it() {
    let project = Project::with("moody.c");
    let outcome = project.run(&["--timeout", "2", "--runs", "3", "--", "./moody", ".wr"]);
    outcome.expect_status(66).expect_text("ran out of time in 1 of 3 runs");
    assert_eq!(outcome.reasons(), ["timeout"]);
    project.run(&["--timeout", "1h", "--", "./moody"]).expect_status(0);
    project.run(&["--timeout", "0", "--", "./moody"]).expect_status(0);
}
