//! `--detect statistics`.

use crate::support::Project;
use serde_json::json;

#[test]
fn figures_have_names_and_are_summed_over_processes() {
    let project = Project::with("counted.c");
    let outcome = project.run(&["--detect", "statistics", "sh", "-c", "./counted && ./counted"]);
    let figures = &outcome.expect_status(0).json["statistics"];
    let file = project.folder.join("counted.c");
    for (kind, count) in [("atomic", 2000), ("lock", 4), ("unlock", 4), ("spawn", 2), ("join", 2)] {
        assert_eq!(figures["events"][kind], count, "{kind}");
    }
    let site = |name, line, writes| json!({ "name": name, "file": file, "line": line, "reads": 0, "writes": writes });
    assert_eq!(figures["sites"][0], site("work", 23, 2000));
    assert_eq!(figures["sites"][1], site("fill", 14, 400));
    assert_eq!(
        figures["variables"],
        json!([{ "name": "table[]", "file": file, "line": 7, "accesses": 200 }])
    );
    assert_eq!(
        figures["locks"],
        json!([{ "name": "gate", "file": file, "line": 6, "waits": 2, "taken": 4 }])
    );
    outcome
        .expect_text("0     2,000  work at counted.c:23")
        .expect_text("200  table[] at counted.c:7");
}

#[test]
fn figures_are_summed_over_runs() {
    let outcome =
        Project::with("counted.c").run(&["--detect", "statistics", "--runs", "3", "./counted"]);
    assert_eq!(outcome.expect_status(0).json["statistics"]["events"]["atomic"], 3000);
}
