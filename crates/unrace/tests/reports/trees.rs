//! A run follows its whole tree of processes, and no others.

use crate::support::{Project, Running, UNRACE, list};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

pub fn project() -> Project {
    let project = Project::with("launch.c");
    project.build("gcc", "bank.c", "");
    project
}

pub fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn children_are_followed_without_their_environment() {
    let project = project();
    for line in [
        "-- env -i ./bank",
        "-- env -u UNRACE_RUN ./bank",
        "-- env -i timeout 60 setsid --wait ./bank",
        "-- ./launch clear close exec ./bank",
        "-- ./launch orphan setsid orphan clear close exec ./bank",
    ] {
        let outcome = project.run(&words(line));
        assert_eq!(outcome.expect_status(66).findings().len(), 1, "{line}");
    }
    let native = project.finish(project.command("env").args(words("-i ./launch show")));
    assert_eq!(
        project.run(&words("-- env -i ./launch show")).expect_status(0).stdout,
        native.stdout
    );
}

#[test]
fn a_child_is_followed_that_may_not_open_the_channel() {
    let project = project();
    project.shell("chmod a+rx .. . bank");
    // Without root, a user namespace takes the same right away.
    let is_root = std::fs::metadata("/proc/self").unwrap().uid() == 0;
    let launcher = if is_root {
        "setpriv --reuid=65534 --regid=65534 --clear-groups"
    } else {
        "unshare --user"
    };
    for rest in ["./bank", "env -i ./bank"] {
        let script = format!("{launcher} sh -c '! test -r $UNRACE_CHANNEL && {rest}'");
        assert_eq!(project.run(&["--", "sh", "-c", &script]).expect_status(66).findings().len(), 1);
    }
}

#[test]
fn the_nearest_run_gets_a_process_and_an_empty_variable_keeps_it_out() {
    let project = project();
    let outer =
        project.run(&["--", UNRACE, "run", "--json=inner.json", "--", "env", "-i", "./bank"]);
    assert_eq!(outer.reasons(), ["nothing-watched"]);
    assert!(project.read("inner.json").contains("savings.balance"));
    let apart = project.run(&words("-- env UNRACE_CHANNEL= ./bank"));
    assert_eq!(apart.expect_text("found 1 data race").reasons(), ["nothing-watched"]);
}

#[test]
fn an_outsider_needs_the_right_variables_and_the_file_is_private() {
    let project = project();
    let script = "echo $UNRACE_CHANNEL; echo $UNRACE_RUN; stat -Lc %a $UNRACE_CHANNEL; cat";
    let mut run = Running::start(&mut project.unrace_run(&["--", "sh", "-c", script]));
    let (path, token) = (run.line(), run.line());
    assert_eq!(run.line(), "600");
    // A program that has joined a run keeps its own status.
    for (token, status) in [(Some("1"), 66), (Some(token.as_str()), 3), (None, 3)] {
        let mut bank = project.command("./bank");
        bank.env("UNRACE_CHANNEL", &path).envs(token.map(|token| ("UNRACE_RUN", token)));
        assert_eq!(bank.output().unwrap().status.code(), Some(status), "{token:?}");
    }
    assert_eq!(run.finish(&project).json["stats"]["processes"], 2);
}

#[test]
fn a_survivor_enters_no_later_run() {
    let project = project();
    // The third run may have the first one's descriptor again.
    let script = "
        echo >> runs
        case $(wc -l < runs) in
        1) mkfifo go done
           (read line < go
            for launcher in '' 'env -i' 'env -u UNRACE_RUN'; do $launcher ./bank; echo $? >> statuses; done
            setsid --fork env -i sh -c 'until [ $(cut -d\\  -f4 /proc/$$/stat) = $0 ]; do :; done
                ./bank; echo $? >> statuses; echo > done' $PPID) >/dev/null 2>&1 & ;;
        3) echo > go; read line < done ;;
        esac
        env -i ./launch";
    let outcome = project.run(&["--runs=3", "--linger=0", "--", "sh", "-c", script]);
    assert_eq!(project.read("statuses"), "66\n66\n66\n66\n");
    assert_eq!(outcome.expect_status(67).expect_text("./bank (").reasons(), ["turned-away"]);
    assert_eq!(outcome.json["stats"]["processes"], 3);
}

#[test]
fn a_series_keeps_no_earlier_runs_file() {
    let script =
        "./launch; (stat -Lc '%i %h %s' /proc/$PPID/fd/* | awk '$2 == 0 && $3 >= 2^30 { print $1 }'
        awk '/memfd:unrace/ { print $5 }' /proc/$PPID/maps) | sort -u | wc -l";
    let outcome = project().run(&["--runs=3", "--", "sh", "-c", script]);
    assert_eq!(outcome.expect_status(0).stdout, "1\n1\n1\n");
}

#[test]
fn watched_processes_go_on_when_we_are_killed() {
    let project = project();
    project.write("script", "./launch say read exec ./bank <&3 & wait");
    let mut run =
        Running::start(&mut project.unrace_run(&["--", "sh", "-c", "exec sh script 3<&0"]));
    run.line();
    run.0.kill().unwrap();
    writeln!(run.0.stdin.as_mut().unwrap()).unwrap();
    // We are a zombie all the while.
    assert_eq!(run.line(), "150");
    run.finish(&project).expect_text("data race");
}

#[test]
fn forked_children_count_once() {
    let project = project();
    let outcome = project.run(&words("-- ./launch child child exec ./launch child"));
    assert_eq!(
        outcome.expect_status(0).expect_text("in 4 processes").json["stats"]["processes"],
        4
    );
}

#[test]
fn a_hang_ends_its_descendants_and_spares_a_driver() {
    let project = project();
    // The output ends only when the sleeper is gone.
    let script = "./launch sleeper hang | cat; ./launch say";
    let outcome = project.run(&["--linger=forever", "--", "sh", "-c", script]);
    assert_eq!(outcome.expect_status(66).stdout.lines().count(), 1);
    assert!(list(&outcome.json["incomplete"]).is_empty(), "{}", outcome.stderr);
}

#[test]
fn a_hang_of_the_program_ends_its_daemons() {
    let project = project();
    let script = "./launch orphan setsid sleeper say | head -1; exec ./launch hang";
    let outcome = project.run(&["--", "sh", "-c", script]);
    assert!(outcome.expect_status(66).reasons().is_empty(), "{}", outcome.stderr);
}

#[test]
fn memory_is_shared_with_a_child_that_was_let_in() {
    let project = project();
    project.shell("truncate -s 4096 data");
    let line = "env -i ./launch map data count";
    let ordered = ["--", "./launch", "map", "data", "count", "system", line, "count"];
    project.run(&ordered).expect_status(0).expect_text("in 2 processes");
    let racy = project.run(&words("-- ./launch map data racer clear exec ./launch map data count"));
    racy.expect_status(66).expect_text("data race");
}

#[test]
fn a_hang_between_processes_ends_them_all() {
    let project = project();
    // The output ends only when the sleeper, which is no part of the hang, is gone too.
    for (script, lines) in
        [("exec ./launch sleeper tangle", 0), ("./launch sleeper tangle | cat; ./launch say", 1)]
    {
        let outcome = project.run(&["--", "sh", "-c", script]);
        assert_eq!(outcome.expect_status(66).stdout.lines().count(), lines);
        assert_eq!(list(&outcome.findings()[0]["processes"]).len(), 2, "{}", outcome.stderr);
        assert!(outcome.reasons().is_empty(), "{}", outcome.stderr);
    }
}
