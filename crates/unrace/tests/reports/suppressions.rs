//! Suppression files.

use crate::support::{Outcome, Project};

fn run(project: &Project, program: &str, rules: impl AsRef<[u8]>) -> Outcome {
    project.write("rules.supp", rules);
    project.run(&["--suppressions", "rules.supp", "--", program])
}

#[track_caller]
fn assert_hidden(project: &Project, program: &str, hiding: &[&str], others: &[&str]) {
    for (rules, verdict) in [(hiding, "clean"), (others, "found")] {
        for rule in rules {
            assert_eq!(run(project, program, rule).json["verdict"], verdict, "{rule}");
        }
    }
}

#[test]
fn rules_match_functions_files_modules_and_globals() {
    let hiding = [
        "race:audit",
        "race:^deposit$",
        "race:set_*ce",
        "race:bank.c$",
        "race:/bank$",
        "race:^savings$",
        "race_top:set_balance",
    ];
    let others = [
        "race:^balance",
        "race:Audit",
        "race:pthread_create",
        "race_top:deposit",
        "mutex:audit",
        "deadlock:*",
        "called_from_lib:bank",
        "# race:audit",
    ];
    assert_hidden(&Project::with("bank.c"), "./bank", &hiding, &others);
}

#[test]
fn rules_for_locks_match_their_stacks_and_a_misused_global() {
    let project = Project::with("tellers.c");
    project.shell("touch order misuse; chmod +x order misuse");
    let with_way = |way: &str| {
        project.write(way, format!("#!/bin/sh\nexec ./tellers {way}\n"));
        format!("./{way}")
    };
    let hiding = ["deadlock:^teller$", "deadlock:tellers.c", "deadlock:pthread_mutex_lock"];
    assert_hidden(&project, &with_way("order"), &hiding, &["deadlock:^left$", "mutex:*", "race:*"]);
    let hiding = ["mutex:^left$", "mutex:pthread_mutex_destroy", "mutex:^main$"];
    assert_hidden(&project, &with_way("misuse"), &hiding, &["mutex:^right$", "deadlock:*"]);
}

#[test]
fn an_intercepted_function_is_the_top_frame() {
    let hiding =
        ["race:^memset$", "race_top:memset", "race:__tsan_memset", "called_from_lib:queue"];
    assert_hidden(
        &Project::with("queue.c"),
        "./queue",
        &hiding,
        &["race_top:^main$", "race:malloc"],
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let project = Project::with("bank.c");
    let sample = project.read("sample.supp");
    let windows = format!("\u{feff}{}", sample.replace('\n', "\r\n"));
    let forms = [
        sample.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into_bytes(),
        sample.replace("race:", "\t RACE : ").into_bytes(),
        [b"# caf\xe9\n", sample.as_bytes()].concat(),
    ];
    for form in forms {
        run(&project, "./bank", form)
            .expect_status(3)
            .expect_text("no data race or deadlock found (1 suppressed)");
    }
}

#[test]
fn a_bad_line_gets_its_file_line_and_cause() {
    let project = Project::new();
    for (line, cause) in [
        (&b"leak:parse"[..], "rules.supp:3: unknown suppression type `leak`: use one of race, "),
        (b"parse", "rules.supp:3: `parse` has no type"),
        (b"race: ", "rules.supp:3: `race:` has no pattern"),
        (b"race:caf\xe9", "rules.supp:3: the pattern is not UTF-8"),
    ] {
        run(&project, "true", [b"# fine\n\n", line].concat()).expect_status(2).expect_text(cause);
    }
    project
        .run(&["--suppressions", "/dev/zero", "--", "true"])
        .expect_status(2)
        .expect_text("over 16 MiB");
}

#[test]
fn a_program_may_carry_its_own() {
    let project = Project::new();
    project.write(
        "own.c",
        r#"const char *__tsan_default_suppressions(void) { return "race:audit\n"; }"#,
    );
    project.build("gcc", "bank.c", "own.c");
    project.run(&["--", "./bank"]).expect_status(3).expect_text("(1 suppressed)");
}
