//! `--name` and `--join`.

use crate::support::{Outcome, Project, Running, UNRACE};
use crate::trees::{project, words};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

/// Tests run at the same time, and share the names of their user.
fn name(project: &Project) -> String {
    project.folder.parent().unwrap().file_name().unwrap().to_string_lossy().into_owned()
}

fn host(project: &Project) -> Running {
    let line = format!("--name {} -- ./launch say read", name(project));
    let mut host = Running::start(&mut project.unrace_run(&words(&line)));
    host.line();
    host
}

fn guest(project: &Project, line: &str) -> Command {
    let mut command = project.command(UNRACE);
    command.args(["run", "--join", &name(project)]).args(words(line));
    command
}

/// Leaves the host's report alone.
fn outcome(output: std::process::Output) -> Outcome {
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    Outcome { status: output.status, stdout, stderr, json: Default::default() }
}

fn visit(project: &Project, line: &str) -> Outcome {
    outcome(guest(project, line).output().unwrap())
}

#[test]
fn the_host_reports_on_all_and_a_guest_on_its_stay() {
    let project = project();
    project.write("unrace.toml", "noise = \"yield\"\ntimeout = 600");
    let host = host(&project);
    for line in ["-- ./bank", "-- env -i ./bank"] {
        let racy = visit(&project, line);
        racy.expect_status(66)
            .expect_text("data race on `savings.balance`")
            .expect_text("seen once");
        assert_eq!(racy.stdout, "150\n");
    }
    visit(&project, "-- ./launch").expect_status(0).expect_text("no data race");
    visit(&project, "-- ./absent").expect_status(2).expect_text("cannot start");
    let outcome = host.finish(&project);
    outcome.expect_status(66).expect_text("in 4 processes").expect_text("seen 2 times");
    assert!(outcome.reasons().is_empty());
}

#[test]
fn the_run_lasts_until_its_guests_have_ended() {
    let project = project();
    let mut host = host(&project);
    let mut guest = Running::start(&mut guest(&project, "-- ./launch say read exec ./bank"));
    guest.line();
    drop(host.0.stdin.take());
    host.await_text("waiting for ./launch (");
    outcome(guest.0.wait_with_output().unwrap()).expect_status(66);
    host.finish(&project).expect_status(66);
}

#[test]
fn a_guest_that_is_killed_or_watches_nothing_leaves_the_run_incomplete() {
    let project = project();
    let host = host(&project);
    visit(&project, "-- true").expect_status(67).expect_text("nothing was watched");
    let mut guest = Running::start(&mut guest(&project, "-- ./launch say read"));
    guest.line();
    guest.0.kill().unwrap();
    guest.0.wait().unwrap();
    let outcome = host.finish(&project);
    outcome.expect_status(67).expect_text("true joined the run").expect_text("was killed");
    assert_eq!(outcome.reasons(), ["guest-incomplete"; 2]);
}

#[test]
fn a_guest_outlives_a_killed_host_and_the_name_is_free_again() {
    let project = project();
    let mut first = host(&project);
    let mut guest = Running::start(&mut guest(&project, "-- ./launch say read say"));
    let id = guest.line();
    first.0.kill().unwrap();
    first.0.wait().unwrap();
    host(&project).finish(&project).expect_status(0);
    assert_eq!(
        guest
            .finish(&project)
            .expect_status(67)
            .expect_text("the host of the run ended")
            .stdout
            .trim(),
        id
    );
}

#[test]
fn mistakes_are_refused_before_the_program_starts() {
    let project = project();
    let refuses = |line: &str, cause: &str| {
        let line = format!("run {} -- echo started", line.replace("NAME", &name(&project)));
        let outcome = outcome(project.command(UNRACE).args(words(&line)).output().unwrap());
        assert_eq!(outcome.expect_status(2).expect_text(cause).stdout, "");
    };
    refuses("--join NAME", "no run named");
    let host = host(&project);
    refuses("--name NAME", "is under way: join it");
    for option in
        ["--detect=goodlock", "--json=own.json", "--noise=sleep", "--timeout=5", "--name=other"]
    {
        refuses(&format!("--join NAME {option}"), "give them to `unrace run --name`");
    }
    refuses("--name other --runs 2", "a named run is one run");
    refuses("--name=", "1 to 64 bytes");
    host.finish(&project).expect_status(0);
}

#[test]
fn the_hosts_interruption_and_time_limit_reach_its_guests() {
    let project = project();
    let mut interrupted = host(&project);
    let mut first = Running::start(&mut guest(&project, "-- ./launch say read"));
    first.line();
    let _inputs = [interrupted.0.stdin.take(), first.0.stdin.take()];
    interrupted.signal(libc::SIGTERM);
    assert_eq!(first.0.wait().unwrap().signal(), Some(libc::SIGTERM));
    assert_eq!(interrupted.finish(&project).reasons(), ["guest-incomplete", "killed"]);

    let line = format!("--name {} --timeout 3 -- ./launch say read", name(&project));
    let mut limited = Running::start(&mut project.unrace_run(&words(&line)));
    limited.line();
    let mut second = Running::start(&mut guest(&project, "-- ./launch read"));
    let _inputs = [limited.0.stdin.take(), second.0.stdin.take()];
    outcome(second.0.wait_with_output().unwrap()).expect_text("time limit of 3s");
    limited.finish(&project).expect_status(67).expect_text(": ./launch read\n");
}

#[test]
fn a_host_and_its_guest_race_on_a_file() {
    let project = project();
    project.shell("truncate -s 4096 data other");
    for (file, status) in [("data", 66), ("other", 0)] {
        let line = format!("--name {} -- ./launch map data say read count", name(&project));
        let mut host = Running::start(&mut project.unrace_run(&words(&line)));
        host.line();
        let line = format!("-- ./launch map {file} say count read");
        let mut guest = Running::start(&mut guest(&project, &line));
        guest.line();
        drop(host.0.stdin.take());
        host.await_text("waiting for ./launch (");
        outcome(guest.0.wait_with_output().unwrap()).expect_status(status);
        host.finish(&project).expect_status(status);
    }
}
