//! `--runs` and `--seed`.

use crate::support::{Outcome, Project, UNRACE, list};
use serde_json::json;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

fn run(project: &Project, moods: &str) -> Outcome {
    project.write("tally", "");
    project.run(&["--runs", &moods.len().to_string(), "--seed", "7", "--", "./moody", moods])
}

#[test]
fn a_finding_names_its_runs_and_their_seeds() {
    let project = Project::with("moody.c");
    let outcome = run(&project, "r.r.");
    outcome.expect_status(66).expect_text("With --seed 7\n").expect_text("1 data race in 4 runs");
    assert_eq!(outcome.stderr.matches("unrace: data race on").count(), 1);
    let [finding] = outcome.findings() else { panic!("{}", outcome.stderr) };
    let [first, third] = list(&finding["seeds"]) else { panic!("{finding}") };
    assert!(finding["runs"] == 2 && first == 7 && third != 7);
    outcome.expect_text(&format!("in 2 of 4 runs (seeds 7 and {third})"));
    assert_eq!(
        outcome.json["stats"],
        json!({ "processes": 4, "suppressed": 0, "runs": 4, "seed": 7 })
    );
    assert_eq!(&run(&project, "..r").findings()[0]["seeds"][0], third);

    let chosen = || project.run(&["--runs", "1", "--", "./moody"]).json["stats"]["seed"].take();
    assert_ne!(chosen(), chosen());
}

#[test]
fn runs_that_fail_by_themselves_are_told_and_decide_the_status() {
    let project = Project::with("moody.c");
    run(&project, "..").expect_status(0).expect_text("found in 2 runs");
    let failed = run(&project, "f..");
    failed.expect_status(3).expect_text("exited with status 3 in 1 of 3 runs (seed 7)");
    assert_eq!(
        failed.json["failed_runs"],
        json!([{ "ending": "exit", "status": 3, "runs": 1, "seeds": [7] }])
    );
    let killed = run(&project, "fkk.");
    assert_eq!(killed.status.signal(), Some(libc::SIGUSR1));
    assert_eq!(killed.expect_text("killed by SIGUSR1 in 2 of 4 runs").reasons(), ["killed"]);
    run(&project, "kfr").expect_status(66);
}

#[test]
fn one_run_that_watched_nothing_or_a_vanished_program_is_incomplete() {
    let project = Project::with("moody.c");
    let outcome = project.run(&["--runs", "2", "--", "sh", "-c", "test -e tally || ./moody"]);
    assert_eq!(outcome.expect_status(67).reasons(), ["nothing-watched"]);
    project.shell("printf '#!/bin/sh\\n./moody; rm once' > once; chmod +x once");
    let outcome = project.run(&["--runs", "3", "--", "./once"]);
    outcome.expect_status(67).expect_text("stopped at run 2 of 3: cannot start ./once");
}

#[test]
fn every_run_gets_the_same_input() {
    let project = Project::new();
    let shell = |script| project.finish(project.command("sh").args(["-c", script, UNRACE])).stdout;
    assert_eq!(shell("echo a b | \"$0\" run --runs 3 -- cat"), "a b\n".repeat(3));
    assert_eq!(shell("seq 99999 | \"$0\" run --runs 2 -- wc -l"), "99999\n".repeat(2));
    assert_eq!(shell("yes | \"$0\" run --runs 2 -- head -1"), "y\n".repeat(2));
    assert_eq!(
        shell("seq 3 > in; { read first; \"$0\" run --runs 2 -- cat; } < in"),
        "2\n3\n".repeat(2)
    );

    let (input, mut never_closed) = std::io::pipe().unwrap();
    never_closed.write_all(b"one\n").unwrap();
    let mut command = project.unrace_run(&["--runs", "2", "--", "head", "-1"]);
    assert_eq!(project.finish(command.stdin(input)).stdout, "one\n".repeat(2));
}

#[test]
fn an_interruption_stops_the_series_and_reports_what_there_is() {
    let project = Project::with("moody.c");
    for (moods, code, signal) in [("rw..", Some(66), None), (".w..", None, Some(libc::SIGTERM))] {
        project.write("tally", "");
        let mut command = project.unrace_run(&["--runs", "4", "--", "./moody", moods]);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.as_mut().unwrap().read_exact(&mut [0; 1]).unwrap();
        project.shell(&format!("kill -TERM {}", child.id()));
        let outcome = project.outcome(child.wait_with_output().unwrap());
        assert_eq!((outcome.status.code(), outcome.status.signal()), (code, signal));
        assert_eq!(
            outcome.expect_text("stopped at run 2 of 4: SIGTERM").reasons(),
            ["interrupted"]
        );
        assert_eq!(project.read("tally"), "..");
    }
}

#[test]
fn runs_leave_no_channel_or_descriptor_behind() {
    let script = "echo $(grep -c memfd:unrace /proc/$PPID/maps) $(ls /proc/$PPID/fd | wc -l)";
    let outcome = Project::new().run(&["--runs", "40", "--", "sh", "-c", script]);
    let (channels, descriptors) = outcome.stdout.lines().last().unwrap().split_once(' ').unwrap();
    assert!(channels == "1" && descriptors.parse::<u32>().unwrap() < 20, "{}", outcome.stdout);
}

#[test]
fn progress_leaves_the_output_and_the_findings_whole() {
    let project = Project::with("moody.c");
    project.write(
        "job",
        "test -t 1 && printf 'on a '; ./moody rrr; sleep 0.3; echo terminal >&2; sleep 0.3",
    );
    let mut command = project.command("script");
    command.envs([("UNRACE", UNRACE), ("TERM", "xterm"), ("NO_COLOR", "")]);
    let session = "stty cols 80 rows 24; \"$UNRACE\" run --runs 3 -- sh job";
    let screen = project.finish(command.args(["-qc", session, "/dev/null"])).stdout;
    assert!(screen.contains("2/3 runs, 1 found"), "{screen:?}");
    // What follows the last erasure of a line is what stays on the screen.
    let lines: Vec<_> = screen.lines().map(|line| line.rsplit("\x1b[2K").next().unwrap()).collect();
    assert_eq!(lines.iter().filter(|&&line| line == "on a terminal").count(), 2, "{screen:?}");
    assert!(!lines.iter().any(|line| line.contains("/3 runs")), "{screen:?}");
}
