//! What a plug-in in C sees, and the errors of `--plugin`.

use crate::support::{Outcome, Project, UNRACE};

const COMPILE: &str = "gcc -shared -fPIC -fvisibility=hidden -Wall -Wextra -Werror";
const SHELF: &str = "log.so=@stock.shelves[1][2]";

/// Has the header, and `log.so` built with it.
pub fn logging_project() -> Project {
    let project = Project::new();
    let header = project.finish(project.command(UNRACE).arg("plugin-header"));
    project.write("unrace_plugin.h", &header.expect_status(0).stdout);
    project.shell(&format!("{COMPILE} log_plugin.c -o log.so"));
    project
}

pub fn log(outcome: &Outcome) -> Vec<&str> {
    outcome.stderr.lines().filter_map(|line| line.strip_prefix("log: ")).collect()
}

#[test]
fn each_value_is_there_after_its_access() {
    let project = logging_project();
    for (compiler, level) in
        [("gcc", "-O0"), ("gcc", "-O2"), ("clang-19", "-O0"), ("clang-22", "-O2")]
    {
        project.build(compiler, "values.c", &format!("{level} -funrace-every-access"));
        let outcome = project.run(&["--plugin", SHELF, "./values"]);
        assert_eq!(
            log(outcome.expect_status(0)).join(", "),
            "wrote 1, wrote 2, read 2, wrote 3, wrote 4, wrote 5, wrote 6, wrote 7, wrote 8, updated 9",
            "{compiler} {level}"
        );
        assert_eq!(outcome.json["unwatched"], serde_json::json!([]));
    }
}

#[test]
fn a_plugin_of_the_first_abi_sees_threads_and_synchronisation() {
    let project = logging_project();
    project.shell(&format!("cp abi_1.h unrace_plugin.h; {COMPILE} log_plugin.c -o first.so"));
    project.build("gcc", "values.c", "");
    for plugin in ["log.so=+sync", "first.so=+sync"] {
        let outcome = project.run(&["--plugin", plugin, "./values"]);
        assert_eq!(
            log(outcome.expect_status(0)).join(", "),
            "#1 start, #2 spawn thread in main, #1 start, #2 lock mutex in restock, \
             #3 unlock mutex in restock, #4 end, #3 join thread in main, finish"
        );
    }
}

#[test]
fn each_plugin_and_each_child_of_a_fork_has_its_own_state() {
    let project = logging_project();
    project.build("gcc", "values.c", "");
    project.shell("cp log.so 'a=b c.so'");
    let plugins = ["--plugin", "a=b c.so=+sync", "--plugin", SHELF, "--plugin", "log.so=restock"];
    let outcome = project.run(&[&plugins[..], &["./values", "fork"]].concat());
    let lines = log(outcome.expect_status(0));
    assert!(
        lines.ends_with(&["updated 9", "#1 start", "wrote 4294967295", "finish", "finish"]),
        "{lines:?}"
    );
    assert_eq!(lines.iter().filter(|line| line.contains(" restock 0")).count(), 2);
}

#[test]
fn a_path_in_the_options_file_counts_from_that_file() {
    let project = logging_project();
    project.build("gcc", "values.c", "");
    project.shell(
        "mkdir tools; mv log.so tools; echo 'plugin = [\"log.so=restock\"]' > tools/unrace.toml",
    );
    let outcome = project.run(&["--config", "tools/unrace.toml", "./values"]);
    assert_eq!(log(outcome.expect_status(0)), ["call restock 0 0 0 0 0 0", "return restock 0"]);
}

#[test]
fn what_cannot_be_used_is_refused() {
    let project = logging_project();
    project.build("gcc", "values.c", "");
    project.shell(&format!(
        "echo 'int x;' | {COMPILE} -x c - -o empty.so
         sed -i 's/define UNRACE_PLUGIN_ABI .*/define UNRACE_PLUGIN_ABI 999/' unrace_plugin.h
         {COMPILE} log_plugin.c -o newer.so"
    ));
    for (plugin, cause) in [
        ("missing.so=1", "plug-in missing.so: cannot be read: No such file"),
        (".", "this is no file"),
        ("log_plugin.c", "it cannot be loaded (invalid ELF header)"),
        ("empty.so", "it defines no plug-in"),
        ("newer.so", "it needs ABI 999"),
        ("log.so=@stok", "no global or static variable `stok`"),
        ("log.so=@stock.shelves[2]", "there is no `[2]`"),
        ("log.so=@stock.shelf", "there is no `.shelf`"),
    ] {
        project
            .run(&["--plugin", plugin, "--", "sh", "-c", "./values; true"])
            .expect_status(2)
            .expect_text(cause);
    }
}
