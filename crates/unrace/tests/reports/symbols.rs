//! Names of variables and functions, from each compiler and each form of debug information.

use crate::support::{Outcome, Project, list, strings};
use std::collections::BTreeSet;

/// Holds the findings to the `names` comments in the source.
#[track_caller]
fn assert_names(compiler: &str, source: &str, flags: &str, afterwards: &str) {
    let project = Project::new();
    project.build(compiler, source, flags);
    project.shell(afterwards);
    let outcome = project.run(&["--", "./variables"]);

    let text = project.read(source);
    let comments = text
        .lines()
        .zip(1..)
        .filter_map(|(line, number)| Some((number, line.split_once("; // names")?.1)));
    let expected: BTreeSet<_> =
        comments.map(|(number, name)| (number, name.strip_prefix(": "))).collect();
    let found = outcome.findings().iter().map(|finding| {
        let own = list(&finding["events"][0]["stack"]).iter().find(|frame| frame["system"] != true);
        (own.unwrap()["line"].as_u64().unwrap_or(0), finding["variable"].as_str())
    });
    let found: BTreeSet<_> = found.collect();
    let (missing, extra): (Vec<_>, Vec<_>) =
        (expected.difference(&found).collect(), found.difference(&expected).collect());
    assert!(
        !found.is_empty() && found == expected,
        "{compiler} {flags}: missing {missing:?}, extra {extra:?}"
    );
}

#[test]
fn c_variables() {
    for compiler in ["gcc", "clang-22"] {
        for flags in ["-O0", "-O2", "-gdwarf-4 -no-pie"] {
            assert_names(compiler, "variables.c", flags, "");
        }
    }
}

#[test]
fn cpp_variables() {
    for compiler in ["gcc", "clang-22"] {
        for flags in ["-O0", "-O2"] {
            assert_names(compiler, "variables.cpp", flags, "");
        }
    }
}

#[test]
fn type_units() {
    assert_names("gcc", "variables.c", "-gdwarf-4 -fdebug-types-section", "");
    assert_names("clang-22", "variables.cpp", "-fdebug-types-section", "");
}

#[test]
fn compressed_sections() {
    for format in ["zlib", "zlib-gnu", "zstd"] {
        assert_names(
            "gcc",
            "variables.c",
            "",
            &format!("objcopy --compress-debug-sections={format} variables"),
        );
    }
}

#[test]
fn a_separate_debug_file() {
    let split = "objcopy --only-keep-debug variables v.debug; objcopy --strip-all --add-gnu-debuglink=v.debug variables";
    assert_names("gcc", "variables.c", "", split);
}

#[test]
fn split_dwarf() {
    assert_names("gcc", "variables.c", "-gsplit-dwarf", "ls *.dwo");
    assert_names("clang-22", "variables.c", "-gsplit-dwarf", "ls *.dwo");
    assert_names("gcc", "variables.c", "-gsplit-dwarf -gdwarf-4", "dwp -e variables; rm *.dwo");
}

fn functions(outcome: &Outcome, event: usize) -> Vec<&str> {
    strings(&outcome.findings()[0]["events"][event]["stack"], "function")
}

#[test]
fn without_debug_information_the_symbol_table_speaks() {
    let project = Project::new();
    project.build("gcc", "bank.c", "-g0");
    let outcome = project.run(&["--", "./bank"]);
    assert_eq!(functions(&outcome, 0), ["audit", "main"]);
    outcome
        .expect_text("data race on `savings`")
        .expect_text("at offset 40")
        .expect_text("Compile with -g");

    project.shell("strip bank");
    project.run(&["--", "./bank"]).expect_status(66).expect_text("?? at bank+0x");
}

#[test]
fn damaged_debug_information_costs_only_names() {
    let project = Project::with("variables.c");
    project.shell("objcopy --dump-section .debug_info=info variables");
    let intact = std::fs::read(project.folder.join("info")).unwrap();
    for seed in 1..=20 {
        let mut damaged = intact.clone();
        for (index, byte) in damaged.iter_mut().enumerate().skip(40 + seed * 7).step_by(97 + seed) {
            *byte = (index * seed) as u8;
        }
        project.write("info", damaged);
        project.shell("objcopy --update-section .debug_info=info variables");
        project.run(&["--", "./variables"]).expect_status(66);
    }
}
