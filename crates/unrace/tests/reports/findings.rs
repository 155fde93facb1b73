//! The JSON report, and one finding for each bug.

use crate::support::{Project, assert_snapshot, list, strings};
use serde_json::Value;

/// Blanks what changes from run to run, or from compiler to compiler.
fn steady(value: &mut Value, folder: &str) {
    match value {
        Value::String(text) if text.starts_with("0x") => *text = "0x".into(),
        Value::String(text) => *text = text.replace(folder, ""),
        Value::Array(items) => items.iter_mut().for_each(|item| steady(item, folder)),
        Value::Object(fields) => {
            let is_process = fields.contains_key("command");
            for (name, field) in fields {
                match name.as_str() {
                    "process" | "column" => *field = 0.into(),
                    "id" if is_process => *field = 0.into(),
                    _ => steady(field, folder),
                }
            }
        }
        _ => {}
    }
}

#[test]
fn the_whole_json_report() {
    let project = Project::with("bank.c");
    let mut json = project.run(&["--", "./bank"]).json;
    steady(&mut json, project.folder.to_str().unwrap());
    assert_snapshot("bank.json", &format!("{json:#}\n"));
}

#[test]
fn sightings_merge_across_callers_elements_and_processes() {
    let outcome = Project::with("repeats.c").run(&[
        "--",
        "sh",
        "-c",
        "./repeats; ./repeats & ./repeats; wait",
    ]);
    assert_eq!(strings(&outcome.json["findings"], "variable"), ["cells[0]", "total"]);
    let counts: Vec<_> = outcome.findings().iter().map(|finding| &finding["count"]).collect();
    assert_eq!(counts, [3 * 8, 3]);
    assert_eq!(outcome.stderr.matches("data race on").count(), 2);
    outcome.expect_text("found 2 data races in 3 processes").expect_text("seen 24 times");
}

#[test]
fn a_program_rebuilt_during_the_run_gets_its_new_names() {
    let project = Project::with("bank.c");
    project.build("gcc", "queue.c", "");
    let outcome = project.run(&["--", "sh", "-c", "cp bank test; ./test; cp queue test; ./test"]);
    assert_eq!(strings(&outcome.json["findings"], "variable"), ["savings.balance", "job.progress"]);
}

#[test]
fn a_program_replaced_while_it_runs_keeps_its_own_names() {
    let project = Project::with("queue.c");
    project.write("swap.c", "#include <stdio.h>\n__attribute__((constructor)) void swap(void) { rename(\"queue\", \"bank\"); }");
    project.build("gcc", "bank.c", "swap.c");
    let outcome = project.run(&["--", "./bank"]);
    assert!(!project.folder.join("queue").exists());
    assert_eq!(
        strings(&list(&outcome.findings()[0]["events"])[0]["stack"], "function"),
        ["audit", "main"]
    );
}
