//! The report that people read.

use crate::support::{Outcome, Project, UNRACE, assert_snapshot};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

fn steady(outcome: &Outcome) -> String {
    let process = outcome.json.pointer("/findings/0/processes/0/id");
    let process = process.unwrap_or(&outcome.json["stacks"][0]["id"]);
    outcome.stderr.replace(&format!("rocess {process}"), "rocess PID")
}

#[test]
fn whole_reports_from_both_compilers() {
    let project = Project::new();
    for compiler in ["gcc", "clang-22"] {
        for name in ["bank", "queue"] {
            project.build(compiler, &format!("{name}.c"), "");
            let outcome = project.run(&["--", &format!("./{name}")]);
            assert_snapshot(&format!("{name}.txt"), &steady(&outcome));
        }
    }
}

#[test]
fn whole_reports_of_locks_gone_wrong() {
    let project = Project::new();
    for compiler in ["gcc", "clang-22"] {
        project.build(compiler, "tellers.c", "");
        for (way, variable) in
            [("order", "right, left"), ("hang", "left, right"), ("misuse", "left")]
        {
            let outcome = project.run(&["--", "./tellers", way]);
            assert_snapshot(&format!("tellers-{way}.txt"), &steady(outcome.expect_status(66)));
            assert_eq!(outcome.findings()[0]["variable"], variable);
        }
    }
    let outcome = project.run(&["--timeout", "3", "--", "./tellers", "timeout"]);
    assert_snapshot("tellers-timeout.txt", &steady(outcome.expect_status(67)));
    let wait = &outcome.json["stacks"][0]["events"][1];
    assert!(wait["action"] == "wait" && wait["target"]["name"] == "never", "{wait}");
}

#[test]
fn colour_is_for_terminals_that_want_it() {
    let project = Project::with("bank.c");
    let on_terminal = |no_color: &str| {
        let mut command = project.command("script");
        command.envs([("UNRACE", UNRACE), ("TERM", "xterm"), ("NO_COLOR", no_color)]);
        project.finish(command.args(["-qc", "\"$UNRACE\" run -- ./bank", "/dev/null"])).stdout
    };
    assert!(on_terminal("").contains("\x1b[31munrace: data race"));
    let plain = on_terminal("1");
    assert!(plain.contains("unrace: data race") && !plain.contains('\x1b'));
}

#[test]
fn odd_paths_names_and_source_stay_text() {
    let project = Project::in_folder(OsStr::from_bytes(b"caf\xe9 au lait"));
    let source = project.read("bank.c").replace("\"teller\"", r#""\033[2J\n""#);
    let source =
        source.replace("= amount;", "= amount; /* \x1b[31m \u{202e} */").replace('\n', "\r\n");
    project.write("bank.c", source);
    project.build("gcc", "bank.c", "");
    let outcome = project.run(&["--", "./bank"]);
    outcome.expect_text(r#"thread 1 "\u{1b}[2J\n""#).expect_text("set_balance at bank.c:18");
    outcome.expect_text(r"= amount; /* \u{1b}[31m \u{202e} */");
    assert!(!outcome.stderr.contains(['\x1b', '\r', '\u{202e}']));
}
