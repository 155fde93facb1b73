//! The program behaves as it does without us.

use crate::support::{Project, UNRACE};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Stdio};

/// Returns once the script has printed a line.
fn start_script(project: &Project, script: &str) -> Child {
    let mut command = project.unrace_run(&["--", "sh", "-c", script]);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0; 1]).unwrap();
    child
}

#[test]
fn a_clean_run_keeps_status_input_and_output() {
    let project = Project::with("quiet.c");
    project.write("input", "two words\n");
    let mut command =
        project.unrace_run(&["--", "sh", "-c", "cat; echo \"$0\" >&2; ./quiet", "--json"]);
    let outcome =
        project.finish(command.stdin(std::fs::File::open(project.folder.join("input")).unwrap()));
    outcome.expect_status(7);
    assert_eq!(outcome.stdout, "two words\n");
    assert_eq!(outcome.stderr, "--json\nunrace: no data race or deadlock found\n");
    assert_eq!(outcome.json["verdict"], "clean");
}

#[test]
fn descriptors_masks_and_dispositions_are_inherited_unchanged() {
    let project = Project::new();
    let observe = |settings: &str, wrapper: &str| {
        let script = format!(
            "env {settings} {wrapper} grep -E '^Sig(Blk|Ign)' /proc/self/status
             {wrapper} ls /proc/self/fd <&-"
        );
        project.finish(project.command("sh").env("UNRACE", UNRACE).args(["-c", &script])).stdout
    };
    for settings in ["", "--ignore-signal=PIPE,CHLD,INT,XFSZ --block-signal=USR1,TERM"] {
        let native = observe(settings, "");
        assert!(native.contains("SigIgn"));
        assert_eq!(observe(settings, "\"$UNRACE\" run --"), native);
    }
}

#[test]
fn a_signal_sent_to_us_reaches_the_program() {
    let project = Project::new();
    let mut child = start_script(&project, "trap 'echo caught; exit' TERM; echo; read line");
    let _input = child.stdin.take();
    project.shell(&format!("kill -TERM {}", child.id()));
    assert_eq!(project.outcome(child.wait_with_output().unwrap()).stdout, "caught\n");
}

#[test]
fn killing_us_kills_the_program() {
    let project = Project::new();
    let mut child = start_script(&project, "echo; read line");
    let _input = child.stdin.take();
    child.kill().unwrap();
    // The output ends only when the script is gone too.
    assert_eq!(child.wait_with_output().unwrap().status.signal(), Some(libc::SIGKILL));
}

#[test]
fn ctrl_c_arrives_once() {
    let project = Project::new();
    project.write(
        "count.c",
        r#"#include <signal.h>
           #include <stdio.h>
           volatile sig_atomic_t interrupts;
           void count(int signal) { interrupts++; }
           void finish(int signal) { printf("interrupts=%d\n", interrupts); fflush(stdout); _exit(0); }
           int main(void) {
               signal(SIGINT, count);
               signal(SIGTERM, finish);
               printf("%d\n", getppid());
               alarm(60);
               while (!interrupts) usleep(1000);
               puts("interrupted");
               for (;;) pause();
           }"#,
    );
    project.shell("gcc -include unistd.h -o count count.c");
    let mut command = project.command("script");
    // `script` would stop together with a child of its own, so a shell stays in between.
    let session = "trap : INT; \"$UNRACE\" run -- ./count; true";
    command.envs([("UNRACE", UNRACE), ("SHELL", "/bin/sh")]).args(["-qc", session, "/dev/null"]);
    let mut terminal = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut screen = BufReader::new(terminal.stdout.take().unwrap()).lines().map(Result::unwrap);
    // While we are stopped, a second copy cannot merge with the terminal's.
    let unrace: u32 = screen.next().unwrap().trim().parse().unwrap();
    project.shell(&format!(
        "kill -STOP {unrace}; until grep -q 'State:.T' /proc/{unrace}/status; do :; done"
    ));
    terminal.stdin.as_mut().unwrap().write_all(b"\x03").unwrap();
    assert!(screen.next().unwrap().ends_with("interrupted"));
    project.shell(&format!("kill -TERM {unrace}; kill -CONT {unrace}"));
    assert_eq!(screen.next().unwrap(), "interrupts=1");
    terminal.wait().unwrap();
}

#[test]
fn a_killed_program_ends_us_the_same_way_and_is_incomplete() {
    let outcome = Project::with("quiet.c").run(&["--", "sh", "-c", "./quiet; kill -USR1 $$"]);
    assert_eq!(outcome.status.signal(), Some(libc::SIGUSR1));
    assert_eq!(outcome.json["verdict"], "incomplete");
    assert_eq!(outcome.expect_text("killed by SIGUSR1").reasons(), ["killed"]);
}

#[test]
fn findings_survive_any_ending() {
    let project = Project::with("bank.c");
    for ending in ["kill", "crash", "_exit"] {
        let outcome = project.run(&["--", "./bank", ending]);
        outcome.expect_status(66).expect_text("data race on `savings.balance`");
        assert_eq!(
            (outcome.json["verdict"].as_str(), outcome.findings().len()),
            (Some("found"), 1)
        );
    }
}

#[test]
fn a_run_that_watched_nothing_is_incomplete() {
    let outcome = Project::new().run(&["--", "true"]);
    outcome.expect_status(67).expect_text("`unrace cc`");
    assert_eq!(outcome.reasons(), ["nothing-watched"]);
}

#[test]
fn a_watched_process_that_outlives_the_program_is_named() {
    let project = Project::with("quiet.c");
    let (input, _keeps_it_alive) = std::io::pipe().unwrap();
    let outcome =
        project.finish(project.unrace_run(&["--linger=0", "--", "./quiet", "fork"]).stdin(input));
    outcome.expect_status(67).expect_text("still running: ./quiet (");
    assert_eq!(outcome.reasons(), ["still-running"]);
}

#[test]
fn bad_arguments_are_refused_before_the_program_starts() {
    let project = Project::new();
    let sample = project.read("sample.supp");
    for (arguments, cause) in [
        ("--sarif absent/report.sarif", "cannot write the report to absent/report.sarif"),
        ("--sarif report.json", "report.json is named twice"),
        ("--sarif sample.supp --suppressions sample.supp", "sample.supp is named twice"),
        ("--suppressions absent.supp", "cannot read suppressions from absent.supp"),
        ("--detect fasttrack,psychic", "possible values: fasttrack"),
    ] {
        let words: Vec<_> = arguments.split(' ').chain(["--", "echo", "started"]).collect();
        let outcome = project.run(&words);
        assert_eq!(outcome.expect_status(2).expect_text(cause).stdout, "");
    }
    assert_eq!(project.read("sample.supp"), sample);
    project.run(&["--", "bank.c"]).expect_status(2).expect_text("write ./bank.c");
}

#[test]
fn a_report_file_is_written_even_if_the_program_deletes_it() {
    assert_eq!(Project::new().run(&["--", "rm", "report.json"]).json["version"], 1);
}

#[test]
fn a_full_disk_is_our_failure_and_spares_the_other_report() {
    let outcome = Project::new().run(&["--sarif", "/dev/full", "--", "true"]);
    assert_eq!(outcome.expect_status(125).expect_text("No space left").json["version"], 1);
}

#[test]
fn nobody_reading_our_text_changes_nothing() {
    let project = Project::with("bank.c");
    let (_, broken) = std::io::pipe().unwrap();
    let outcome = project.finish(project.unrace_run(&["--", "./bank"]).stderr(broken));
    assert_eq!(outcome.expect_status(66).stdout, "150\n");
    let closed = ["-c", "\"$0\" run --json report.json -- ./bank 2>&-", UNRACE];
    assert_eq!(
        project.finish(project.command("sh").args(closed)).expect_status(66).findings().len(),
        1
    );
}
