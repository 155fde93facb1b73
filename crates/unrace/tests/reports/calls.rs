//! Calls of named functions, as a plug-in sees them.

use crate::plugins::{log, logging_project};
use crate::support::{assert_snapshot, list, strings};

const NAMES: &str = "narrow many mixed records make_big make_pair repeat owned extended scaled \
    descend sum shop::Till::add throws jumps cancelled";

#[test]
fn calls_of_every_shape_keep_working_and_give_their_values() {
    let project = logging_project();
    let builds = [
        ("gcc", "-O2 -fcf-protection"),
        ("gcc", "-O0 -no-pie"),
        ("clang-22", "-O2 -fcf-protection"),
    ];
    for (compiler, flags) in builds {
        project.build(compiler, "calls.cpp", flags);
        let outcome = project.run(&["--plugin", &format!("log.so={NAMES}"), "./calls"]);
        assert_snapshot("calls.txt", &(log(outcome.expect_status(0)).join("\n") + "\n"));
    }
}

#[test]
fn a_call_has_the_function_and_the_line_that_called_it() {
    let project = logging_project();
    project.write("lib.c", "int triple(int x) {\n    return 3 * x;\n}\n");
    project.write(
        "host.c",
        "#include <dlfcn.h>\nint main(void) { for (int i = 1; i < 3; i++) {\n\
         void *library = dlopen(\"./lib\", RTLD_NOW);\n\
         if (((int (*)(int))dlsym(library, \"triple\"))(i) != 3 * i) return 1;\n\
         dlclose(library); } }\n",
    );
    for compiler in ["gcc", "clang-19"] {
        project.build(compiler, "lib.c", "-shared -fPIC");
        project.build(compiler, "host.c", "-O0");
        let outcome = project.run(&["--plugin", "log.so=triple +report", "./host"]);
        let calls = log(outcome.expect_status(66));
        assert_eq!([calls[1], calls[3]], ["return triple 3", "return triple 6"]);
        let finding = &outcome.findings()[0];
        assert_eq!([&finding["analyser"], &finding["certainty"]], ["log", "suspected"]);
        let stack = &finding["events"][0]["stack"];
        assert_eq!(strings(stack, "function"), ["triple", "main"]);
        assert_eq!(list(stack)[1]["line"], 4);
        outcome.expect_text("triple(1)");
    }
}

#[test]
fn an_unknown_function_is_an_error() {
    let project = logging_project();
    project.build("gcc", "values.c", "");
    let outcome = project.run(&["--plugin", "log.so=restok", "./values"]);
    outcome.expect_status(2).expect_text("plug-in log: unknown function `restok`");
    outcome.expect_text("Did you mean `restock`?");
    assert_eq!(outcome.json["verdict"], "incomplete");
}

#[test]
fn calls_that_can_go_unseen_make_the_run_incomplete() {
    let project = logging_project();
    project.write(
        "hidden.c",
        "#include <stdlib.h>\nint total; int plain(void);\n\
         static void inlined(int x) { total += x; }\n\
         __attribute__((noinline)) static void changed(int x, int unused) { total += x; }\n\
         int main(int count, char **words) { inlined(count); changed(count, 1); return plain(); }\n",
    );
    project.shell("echo 'int plain(void) { return 0; }' | gcc -g -c -x c - -o plain.o");
    for compiler in ["gcc", "clang-22"] {
        for (flags, name, cause) in [
            ("-O2", "inlined", "it was inlined in hidden"),
            ("-O2", "changed", "changed its parameters"),
            ("-O2", "plain", "not compiled by this version"),
            ("-O2", "getpid", "the system's libc"),
            ("-O0 -g0", "changed", "Build it with -g"),
            ("-O0 -g1", "changed", "Build it with -g"),
        ] {
            project.build(compiler, "hidden.c", &format!("{flags} plain.o"));
            let outcome = project.run(&["--plugin", &format!("log.so={name}"), "./hidden"]);
            assert_eq!(outcome.expect_status(67).expect_text(cause).reasons(), ["unseen-calls"]);
        }
        project.build(compiler, "hidden.c", "-O0 plain.o");
        let outcome = project.run(&["--plugin", "log.so=inlined changed", "./hidden"]);
        assert_eq!(log(outcome.expect_status(0)).len(), 4);
    }
}
