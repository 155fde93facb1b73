//! Unwatched processes that share memory with watched ones.

use crate::support::{Project, Running, list};
use crate::trees::words;
use serde_json::json;

fn project() -> Project {
    let project = Project::with("launch.c");
    project.shell("gcc -pthread -o plain launch.c; truncate -s 4096 data other");
    project
}

#[test]
fn an_outsider_is_named_if_either_side_can_write() {
    let project = project();
    let path = project.folder.join("data");
    for (program, theirs, ours, is_named) in [
        ("./plain", "map", "map data", true),
        ("./plain", "view", "map data", true),
        ("./plain", "map", "view data", true),
        ("./launch", "map", "map data", true),
        ("./plain", "view", "view data", false),
        ("./plain", "map", "map other", false),
    ] {
        let steps = [theirs, "data", "say", "read"];
        let mut outsider = Running::start(project.command(program).args(steps));
        let id: u32 = outsider.line().parse().unwrap();
        let outcome = project.run(&words(&format!("-- ./launch {ours}")));
        let named = json!([{ "id": id, "command": [program, theirs, "data", "say", "read"], "object": path }]);
        assert_eq!(
            outcome.json["unwatched_sharers"],
            if is_named { named } else { json!(null) },
            "{theirs}, {ours}"
        );
        let line = format!("not watched: {program} ({id}), sharing {}", path.display());
        assert_eq!(outcome.expect_status(0).stderr.contains(&line), is_named);
        outsider.finish(&project);
    }
}

#[test]
fn a_segment_is_named_by_its_id() {
    let project = project();
    let mut outsider = Running::start(project.command("./plain").args(words("attach -1 read")));
    let id = outsider.line();
    let outcome = project.run(&["--", "./launch", "attach", &id]);
    outcome.expect_status(0).expect_text(&format!("sharing System V segment {id} "));
    outsider.finish(&project);
}

#[test]
fn an_unwatched_child_is_named_and_a_watched_one_is_not() {
    let project = project();
    let script = "exec 3<&0; mkfifo ready
        ./plain map data say mute read <&3 > ready &
        read id < ready; ./launch map data child exec ./launch map data";
    let mut run =
        Running::start(&mut project.unrace_run(&["--linger=0", "--", "sh", "-c", script]));
    let _input = run.0.stdin.take();
    let outcome = run.finish(&project);
    let named = list(&outcome.json["unwatched_sharers"]);
    assert_eq!((named.len(), named[0]["command"][0].as_str()), (1, Some("./plain")));
}

#[test]
fn a_child_too_short_to_be_seen_is_named_for_its_parents_memory() {
    let project = project();
    project.shell("ln -s launch alias");
    for (steps, named) in [
        (&["map", "data", "exec", "./plain"][..], Some("./plain")),
        (&["map", "data", "system", "./plain child"], Some("./plain child")),
        (&["map", "data", "exec", "./alias"], None),
        (&["map", "data", "system", "true; ./launch child"], None),
        (&["exec", "./plain"], None),
    ] {
        let outcome = project.run(&[&["--", "./launch"], steps].concat());
        assert_eq!(outcome.json["unwatched_children"][0]["program"].as_str(), named, "{steps:?}");
        assert_eq!(outcome.expect_status(0).stderr.contains("not watched"), named.is_some());
    }
}

#[test]
fn a_limit_on_files_cuts_off_only_those_with_shared_memory() {
    let project = Project::with("launch.c");
    project.shell("truncate -s 4096 data");
    for (steps, reasons) in [("child", &[][..]), ("map data", &["cut-off-from-run"])] {
        let script =
            format!("ulimit -f 8000000; exec \"$0\" run --json report.json -- ./launch {steps}");
        let outcome =
            project.finish(project.command("sh").args(["-c", &script, crate::support::UNRACE]));
        assert_eq!(outcome.reasons(), reasons, "{}", outcome.stderr);
    }
}
