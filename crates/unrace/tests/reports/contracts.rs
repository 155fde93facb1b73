//! Contract files on the command line, and updates as each compiler leaves them.

use crate::support::{Project, strings};

const RULE: &str = "contains(set, _) age(set, _) <- age(set)\n";

#[test]
fn each_file_adds_its_rules_and_a_finding_shows_every_call() {
    let project = Project::with("set.c");
    project.write("kept", "age(set) contains(set) <- age(set)");
    project.write("my rules", RULE);
    project.run(&["--contract", "kept", "./set"]).expect_status(0);
    let outcome = project.run(&["--contract", "kept", "--contract", "my rules", "./set"]);
    outcome.expect_status(66).expect_text(RULE.trim());
    let [finding] = outcome.findings() else { panic!("{}", outcome.stderr) };
    assert_eq!(strings(&finding["events"], "action"), ["call"; 3]);
}

#[test]
fn a_faulty_rule_is_an_error_at_its_line() {
    let project = Project::with("set.c");
    for (rule, wanted) in [
        ("age(set) <- contain(set)", "Did you mean `contains`?"),
        ("age(set, _, _) <- contains(set)", "too many arguments for `age`"),
        ("age(set) -> contains(set)", "has no `<-`"),
    ] {
        project.write("rules", format!("# A comment.\n{rule}\n"));
        let outcome = project.run(&["--contract", "rules", "./set"]);
        outcome.expect_status(2).expect_text("rules:2: ").expect_text(wanted);
    }
    project.run(&["--contract", "absent", "./set"]).expect_status(2).expect_text("absent");
}

#[test]
fn no_compiler_makes_an_update_look_like_a_stale_write() {
    let project = Project::new();
    for compiler in ["gcc", "clang-22"] {
        for level in ["-O0", "-O1", "-O2", "-O3 -march=native", "-Os"] {
            project.build(compiler, "set.c", level);
            project.run(&["--detect", "atomicity", "./set"]).expect_status(0);
        }
    }
}
