//! `unrace.toml`.

use crate::support::{Outcome, Project, UNRACE};
use serde_json::json;
use std::os::unix::fs::chown;

fn configured() -> Project {
    let project = Project::with("bank.c");
    project.shell("mv version1.toml unrace.toml; mkdir .git inner");
    project
}

fn run_inside(project: &Project, folder: &str, arguments: &[&str]) -> Outcome {
    let mut command = project.command(UNRACE);
    command.current_dir(project.folder.join(folder)).arg("run").args(arguments);
    command.arg("--json").arg(project.folder.join("report.json"));
    project.finish(command.arg("--").arg(project.folder.join("bank")))
}

#[test]
fn a_file_above_is_read_with_paths_relative_to_it() {
    let project = configured();
    let outcome = run_inside(&project, "inner", &[]);
    outcome.expect_status(3).expect_text("using the options in ../unrace.toml");
    assert_eq!(
        outcome.json["stats"],
        json!({ "processes": 2, "suppressed": 1, "runs": 2, "seed": 1000 })
    );
    assert!(project.read("report.sarif").contains("2.1.0"));

    project.shell("touch inner/.git");
    run_inside(&project, "inner", &[]).expect_status(66);
    run_inside(&project, "inner", &["--config", "../unrace.toml"]).expect_status(3);
}

#[test]
fn flags_win_and_can_turn_keys_off() {
    let project = configured();
    assert_eq!(run_inside(&project, "", &["--runs", "3"]).json["stats"]["runs"], 3);
    run_inside(&project, "", &["--suppressions", "/dev/null"]).expect_status(66);
    run_inside(&project, "", &["--no-config"]).expect_status(66);
    run_inside(&project, "", &["--noise-strength", "5us"]).expect_status(3);
    let outcome = run_inside(&project, "", &["--unset", "noise,runs,seed"]);
    assert!(outcome.expect_status(3).json["stats"]["seed"].is_null());
    run_inside(&project, "", &["--unset", "nois"]).expect_status(2).expect_text("is `noise`");

    project.write("unrace.toml", "runs = 5\nseed = 1\n[run]\nruns = false\n[explore]\njobs = 4");
    assert_eq!(run_inside(&project, "", &[]).json["stats"]["runs"], 1);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let project = configured();
    let sample = project.read("unrace.toml");
    let windows = format!("\u{feff}{}", sample.replace('\n', "\r\n"));
    let forms = [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
        sample
            .replace("noise-f", "Noise_F")
            .replace("yield", "YIELD")
            .replace("[run]", "[Run]")
            .into_bytes(),
        sample
            .replace("[\"sample.supp\"]", "'sample.supp'")
            .replace("= 1\n", "= '1'\n")
            .into_bytes(),
    ];
    for form in forms {
        project.write("unrace.toml", form);
        assert_eq!(run_inside(&project, "", &[]).expect_status(3).json["stats"]["runs"], 2);
    }
}

#[test]
fn a_fault_gets_its_line_and_its_fix() {
    let project = Project::new();
    for (line, cause) in [
        (
            &b"supression = 'a'"[..],
            "unknown key `supression`: the nearest known key is `suppressions`",
        ),
        (b"[runn]", "unknown table `runn`"),
        (b"detect = ['psychic']", "`detect` cannot be `psychic`: use one of fasttrack, goodlock"),
        (b"detect = []", "the list is empty"),
        (b"runs = -1", "`runs` cannot be `-1`: give a whole number"),
        (b"runs = [1]", "`runs` cannot be a list"),
        (b"timeout = 'soon'", "`timeout` cannot be `soon`: give seconds"),
        (b"no-progress = 1", "`no-progress` is `true` or `false`"),
        (b"SEED = 2", "`SEED` is set twice"),
        (b"sarif = 'caf\xe9'", "the value of `sarif` is not UTF-8"),
        (b"noise = sleep", "this is not TOML"),
        (b"runs\xc2\xa0= 2", "this is not TOML: the line has a no-break space"),
        (b"config = 'other'", "`config` works only on the command line"),
        (b"future = 1\nversion = 2", ""),
    ] {
        project.write("unrace.toml", [b"seed = 1\n\n", line].concat());
        let outcome = project.run(&["--", "echo", "started"]);
        let wanted = match cause {
            "" => "unrace.toml:4: the file has version 2".to_owned(),
            _ => format!("unrace.toml:3: {cause}"),
        };
        assert_eq!(outcome.expect_status(2).expect_text(&wanted).stdout, "");
    }
    for (file, cause) in
        [("absent", "cannot read options from absent"), ("/dev/zero", "over 1 MiB")]
    {
        project.run(&["--config", file, "--", "true"]).expect_status(2).expect_text(cause);
    }
    project.write("unrace.toml", "sarif = 'unrace.toml'");
    project.run(&["--", "true"]).expect_status(2).expect_text("named twice");
}

#[test]
fn a_strangers_file_is_obeyed_only_on_request() {
    let project = configured();
    if let Err(cause) = chown(project.folder.join("unrace.toml"), Some(54321), None) {
        // Past the test harness's capture, so that it is seen.
        let notice = format!("SKIPPED: only root can give a file away ({cause})\n");
        return std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
    }
    run_inside(&project, "inner", &[]).expect_status(2).expect_text("belongs to another user");
    run_inside(&project, "", &[]).expect_status(2);
    run_inside(&project, "inner", &["--config", "../unrace.toml"]).expect_status(3);
    chown(&project.folder, Some(54321), None).unwrap();
    run_inside(&project, "", &[]).expect_status(3);
}
