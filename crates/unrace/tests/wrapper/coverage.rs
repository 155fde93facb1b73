//! Accesses that a compiler's own instrumentation would miss, or make up.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;

use crate::{Bench, FOUND, text, with_each_compiler};

const SOURCE: &str = include_str!("fixtures/accesses.c");

fn marked_lines(is_marked: fn(&str) -> bool) -> BTreeSet<u64> {
    (1..)
        .zip(SOURCE.lines())
        .filter(|(_, line)| is_marked(line))
        .map(|(number, _)| number)
        .collect()
}

/// The innermost line of our source in each access's stack.
fn reported_lines(bench: &Bench, flags: &str) -> BTreeSet<u64> {
    bench.shell(&format!("unrace cc {flags} -Wall -Werror -pthread accesses.c -o accesses"));
    let run = bench.try_shell("unrace run --json report.json -- ./accesses");
    assert_eq!(run.status.code(), Some(FOUND), "{flags}: {}", text(&run.stderr));
    let report: Value =
        serde_json::from_slice(&fs::read(bench.path("report.json")).unwrap()).unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let events = list(&report["findings"]).into_iter().flat_map(|finding| list(&finding["events"]));
    let is_ours =
        |frame: &Value| frame["file"].as_str().is_some_and(|file| file.ends_with("accesses.c"));
    events
        .filter_map(|event| list(&event["stack"]).into_iter().find(is_ours)?["line"].as_u64())
        .collect()
}

fn assert_exact(flags: &str) {
    let racy = marked_lines(|line| line.starts_with("RACE(") || line.ends_with("/* RACE */"));
    let quiet = marked_lines(|line| line.starts_with("QUIET("));
    with_each_compiler(|bench| {
        let reported = reported_lines(bench, flags);
        assert_eq!(&racy - &reported, BTreeSet::new(), "missed with {flags}");
        assert_eq!(&quiet & &reported, BTreeSet::new(), "made up with {flags}");
    });
}

#[test]
fn unoptimised() {
    assert_exact("-O0");
}

#[test]
fn optimised_as_distributions_do() {
    assert_exact("-O2 -D_FORTIFY_SOURCE=2 -fno-plt -fPIC -flto");
}

#[test]
fn small_and_in_intel_syntax() {
    assert_exact("-Os -masm=intel -fverbose-asm -fno-pie -no-pie");
}

#[test]
fn vectorised_for_this_processor() {
    assert_exact("-O3 -march=native");
}

#[test]
fn only_a_new_epoch_costs_a_call() {
    with_each_compiler(|bench| {
        assert_eq!(bench.shell("unrace cc -O1 repeats.c -Wl,--wrap=__tsan_write4 && ./a.out"), "1");
    });
}
