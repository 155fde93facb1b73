//! `--only` and `--exclude`.

use crate::support::{Outcome, Project, list};
use serde_json::json;

/// The function of each race's later access.
fn racing(outcome: &Outcome) -> Vec<&str> {
    let sites = outcome.findings().iter().map(|finding| {
        let mut frames = list(&finding["events"][0]["stack"]).iter();
        frames.find(|frame| frame["system"] != true).unwrap()["function"].as_str().unwrap()
    });
    let mut sites: Vec<_> = sites.collect();
    sites.sort_unstable();
    sites
}

#[test]
fn filters_pick_the_function_that_an_access_is_written_in() {
    for (compiler, level) in [("gcc", "-O0"), ("clang-22", "-O2")] {
        let project = Project::new();
        project.build(compiler, "narrowing.cpp", level);
        let expect = |options: &str, wanted: &[&str]| {
            let words: Vec<_> = options.split_whitespace().chain(["./narrowing"]).collect();
            assert_eq!(racing(&project.run(&words)), wanted, "{compiler} {options}");
        };
        let all = ["bump_left()", "bump_right()", "drop_block()", "fill()"];
        expect("", &all);
        expect("--only ^narrowing.cpp$", &all);
        expect("--only ^bump_right$", &["bump_right()"]);
        expect("--only bump_* --exclude left", &["bump_right()"]);
        expect("--only fill --only left", &["bump_left()", "fill()"]);
        expect("--exclude fill --exclude drop_block", &["bump_left()", "bump_right()"]);
        // Their lock still orders the writes of `message`.
        expect("--exclude post", &all);
        expect("--exclude post --exclude bump_ --detect fasttrack,statistics", &all[2..]);
    }
}

#[test]
fn the_summary_tells_of_filters_and_of_idle_patterns() {
    let project = Project::with("narrowing.cpp");
    let outcome = project.run(&["--only", "post", "--exclude", "nowhere", "./narrowing"]);
    outcome.expect_status(0);
    outcome.expect_text("filtered: accesses were watched under --only 'post' --exclude 'nowhere'");
    outcome.expect_text("no match: --exclude 'nowhere' named no code");
    assert_eq!(
        outcome.json["patterns"],
        json!([
            { "option": "only", "pattern": "post", "matched": true },
            { "option": "exclude", "pattern": "nowhere", "matched": false },
        ])
    );
    for filter in [["--only", "nowhere"], ["--exclude", "/narrowing$"]] {
        let outcome = project.run(&[filter[0], filter[1], "./narrowing"]);
        assert_eq!(outcome.expect_status(67).reasons(), ["all-filtered"]);
    }
    project.run(&["--only", "", "./narrowing"]).expect_status(2);
}

#[test]
fn a_library_in_the_place_of_an_excluded_one_is_watched() {
    let project = Project::new();
    project.write("part.c", "long total; void *part(void *unused) { total = 1; return unused; }");
    project.write(
        "loader.c",
        r#"#include <dlfcn.h>
        #include <pthread.h>
        int main(int count, char **paths) {
            for (int i = 1; i < count; i++) {
                void *library = dlopen(paths[i], RTLD_NOW), *(*part)(void *) = dlsym(library, "part");
                pthread_t thread;
                pthread_create(&thread, 0, part, 0);
                part(0);
                pthread_join(thread, 0);
                dlclose(library);
            }
        }"#,
    );
    project.build("gcc", "part.c", "-shared -fPIC");
    project.build("gcc", "loader.c", "");
    project.shell("cp part libold.so; cp part libnew.so");
    project.run(&["--exclude", "libold", "./loader", "./libold.so"]).expect_status(0);
    let both = project.run(&["--exclude", "libold", "./loader", "./libold.so", "./libnew.so"]);
    assert_eq!(racing(both.expect_status(66)), ["part"]);
}
