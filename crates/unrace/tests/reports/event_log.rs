//! `--detect events`.

use crate::support::Project;

/// The lines of one thread, without its process and number, and with single spaces.
fn lines_of(log: &str, thread: &str) -> Vec<String> {
    let lines = log.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    lines.filter(|words| words.get(1) == Some(&thread)).map(|words| words[2..].join(" ")).collect()
}

#[test]
fn each_event_has_its_name_and_its_line() {
    let project = Project::new();
    for compiler in ["gcc", "clang-22"] {
        project.build(compiler, "diary.c", "");
        let outcome = project.run(&["--detect", "events", "--", "./diary"]);
        outcome.expect_status(0).expect_text("no hang or lock misuse found");
        let mut worker = lines_of(&outcome.stderr, "1");
        worker.retain(|line| !line.starts_with("fresh") && !line.starts_with("read guard"));
        let expected = [
            "start",
            "attempt guard (for reading) work at diary.c:15, in pthread_rwlock_rdlock",
            "lock guard (for reading) work at diary.c:15, in pthread_rwlock_rdlock",
            "read counter (8 bytes) work at diary.c:16",
            "store ready (4 bytes, release) work at diary.c:16",
            "unlock guard (for reading) work at diary.c:17, in pthread_rwlock_unlock",
            "end",
        ];
        assert_eq!(worker, expected, "{compiler}");
        let join = "join thread 1 main at diary.c:25, in pthread_join".to_owned();
        assert!(lines_of(&outcome.stderr, "0").contains(&join), "{}", outcome.stderr);
    }
}

#[test]
fn a_log_far_longer_than_its_ring_is_whole_up_to_a_crash() {
    let project = Project::with("diary.c");
    let outcome = project.run(&["--event-log", "events.log", "--", "./diary", "30000"]);
    assert_eq!(outcome.reasons(), ["killed"]);
    let log = project.read("events.log");
    assert_eq!(log.matches("ready (4 bytes, seq_cst)").count(), 60000);
    assert_eq!(log.matches("last_word (8 bytes)").count(), 2);
}

#[test]
fn a_log_that_cannot_be_written_is_our_failure() {
    let project = Project::with("diary.c");
    let outcome = project.run(&["--event-log", "/dev/full", "--", "./diary", "30000"]);
    outcome.expect_status(125).expect_text("the log of events is cut short: No space left");
    project.run(&["--event-log", "./diary", "--", "./diary"]).expect_status(2);
}
