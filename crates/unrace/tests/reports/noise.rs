//! Where `--noise` delays, and where it does not.

use crate::support::Project;

/// For each run: whether the step slept, and its microseconds.
fn steps(project: &Project, options: &str, step: &str) -> Vec<(bool, u64)> {
    let line = format!("--noise-frequency 100 {options} ./delays {step}");
    let outcome = project.run(&line.split_whitespace().collect::<Vec<_>>());
    let lines = outcome.expect_status(0).stdout.lines().map(|line| line.split_once(' ').unwrap());
    lines.map(|(verb, time)| (verb == "slept", time.parse().unwrap())).collect()
}

#[test]
fn sleep_falls_on_the_places_that_are_named() {
    let project = Project::with("delays.c");
    let sleeping = |options: &str| {
        let options = format!("--noise sleep --noise-strength 200us {options}");
        let all = ["reads", "writes", "locks", "atomics"].into_iter();
        all.filter(|step| steps(&project, &options, step)[0].0).collect::<Vec<_>>()
    };
    assert_eq!(sleeping(""), ["reads", "writes", "locks", "atomics"]);
    assert_eq!(sleeping("--noise-at reads"), ["reads"]);
    assert_eq!(sleeping("--noise-at writes,sync"), ["writes", "locks", "atomics"]);
    assert_eq!(sleeping("--noise-in ^writes$ --noise-in ^locks$"), ["writes", "locks"]);
    assert_eq!(sleeping("--exclude ^reads$ --exclude ^locks$"), ["writes", "locks", "atomics"]);
}

#[test]
fn a_thread_that_is_alone_is_not_delayed() {
    let project = Project::with("delays.c");
    for options in ["--noise sleep", "--noise sleep --detect statistics"] {
        assert!(steps(&project, options, "writes")[0].0);
        assert!(!steps(&project, options, "writes alone")[0].0);
    }
}

#[test]
fn other_kinds_keep_the_thread_awake() {
    let project = Project::with("delays.c");
    let run = |kind| {
        steps(
            &project,
            &format!("--noise {kind} --noise-at writes --noise-in ^writes$ --noise-strength 5ms"),
            "writes",
        )[0]
    };
    let (has_slept, microseconds) = run("busy");
    assert!(!has_slept && microseconds > 1000, "{microseconds}");
    assert!(!run("yield").0 && !run("inverse").0);
}

#[test]
fn inverse_noise_stops_the_other_threads_for_a_while() {
    let options =
        "--noise inverse --noise-at writes --noise-frequency 100 --noise-strength 20ms ./inverse";
    Project::with("inverse.c").run(&options.split(' ').collect::<Vec<_>>()).expect_status(0);
}

#[test]
fn adaptive_noise_aims_at_what_an_earlier_run_saw_shared() {
    let project = Project::with("delays.c");
    let options =
        "--noise adaptive --noise-at reads,writes --noise-strength 200us --runs 3 --seed 1";
    let sleeps = |step| steps(&project, options, step).iter().map(|run| run.0).collect::<Vec<_>>();
    // The third run looks for no sharing itself.
    assert_eq!(sleeps("shares"), [true; 3]);
    assert_eq!(sleeps("writes")[1..], [false; 2]);
}

#[test]
fn adaptive_noise_finds_a_race_that_a_lucky_order_hides() {
    let project = Project::with("lucky.c");
    let outcome = project.run(&["--noise", "adaptive", "--runs", "40", "--seed", "1", "./lucky"]);
    assert_eq!(outcome.expect_status(66).findings()[0]["variable"], "version");
}

#[test]
fn wrong_options_are_refused_with_the_fix() {
    let project = Project::new();
    for (option, value, fix) in [
        ("--noise-frequency", "0", "up to 100"),
        ("--noise-frequency", "NaN", "up to 100"),
        ("--noise-strength", "5", "with its unit"),
        ("--noise-strength", "2s", "up to 1s"),
        ("--noise-at", "calls", "reads, writes, sync"),
    ] {
        project.run(&["--noise", "sleep", option, value, "true"]).expect_status(2).expect_text(fix);
    }
    project.run(&["--noise-at", "reads", "true"]).expect_status(2).expect_text("--noise <KIND>");
}
