//! The wrapper answers as the compiler does.

use crate::{Bench, text, with_each_compiler};

#[track_caller]
fn assert_same(bench: &Bench, arguments: &str) {
    let [plain, wrapped] = ["$UNRACE_CC", "unrace cc"].map(|compiler| {
        let output = bench.try_shell(&format!("{compiler} {arguments}"));
        (output.status.code(), text(&output.stdout), text(&output.stderr))
    });
    assert_eq!(wrapped, plain, "{arguments}");
}

#[test]
fn questions_get_the_compilers_answers() {
    with_each_compiler(|bench| {
        for question in [
            "",
            "--version",
            "-v",
            "-dumpversion",
            "-dumpmachine",
            "-print-search-dirs",
            "-print-prog-name=ld",
            "-m32 -print-file-name=libc.so",
            "-E -P counter.c",
            "-M main.c",
            "-MM -MT 'a b' main.c",
        ] {
            assert_same(bench, question);
        }
    });
}

#[test]
fn diagnostics_and_statuses_are_the_compilers() {
    with_each_compiler(|bench| {
        bench.write("warns.c", "int f(int unused) { __atomic_thread_fence(5); }\n");
        bench.write("fails.c", "int f(void) { return missing; }\n");
        for arguments in [
            "-c -Wall -Wextra warns.c",
            "-c -Wall -Werror -fdiagnostics-color=always warns.c",
            "-c -std=c89 -pedantic -Werror counter.c",
            "-c -fsyntax-only fails.c",
            "-c absent.c",
            "-c --no-such-option counter.c",
            "-c counter.c -lm",
            "fails.c warns.c",
        ] {
            assert_same(bench, arguments);
        }
        bench.shell(
            "rm -f counter.o; unrace cc -c fails.c counter.c || test -f counter.o -a ! -f fails.o",
        );
        assert_eq!(bench.try_shell("unrace cc main.c").status.code(), Some(1));
    });
}

#[test]
fn a_terminal_gets_colour() {
    with_each_compiler(|bench| {
        bench.write("fails.c", "int x = missing;\n");
        let screen = bench.try_shell("TERM=xterm script -qc 'unrace cc -c fails.c' /dev/null");
        assert!(text(&screen.stdout).contains("\x1b["));
    });
}

#[test]
fn every_way_from_source_to_object_is_watched() {
    with_each_compiler(|bench| {
        bench.shell("unrace cc -c main.c");
        bench.write("flags", "\u{feff}-O2 -c\r\n@'more flags'\r\n");
        bench.write("more flags", "counter.c");
        for way in [
            "unrace cc -O2 -pipe -c counter.c",
            "unrace cc -O2 -save-temps -c counter.c && grep -q __unrace_thread counter.s",
            "unrace cc -O2 -gsplit-dwarf -c counter.c && test -s counter.dwo",
            "unrace cc -O2 -MD -MP -c counter.c && grep -q '^counter.o: counter.c' counter.d",
            "unrace cc -O2 -S counter.c && unrace cc -c counter.s",
            "unrace cc -O2 -S counter.c -o - > piped.S && unrace cc -c piped.S -o counter.o",
            "unrace cc -E counter.c | unrace cc -O2 -x cpp-output -c - -o counter.o",
            "unrace cc @flags",
            "unrace cc -c counter.c $(seq -f -DMACRO_NUMBER_%g 5000)",
            "UNRACE_CC=\"env $UNRACE_CC -O1 -flto\" unrace-cc -c counter.c",
            "folder=$'odd \\xff\\n$\"'; mkdir \"$folder\"; cp counter.c \"$folder\"; \
             unrace cc -O2 -c \"$folder/counter.c\"",
        ] {
            println!("{way}");
            bench.shell(&format!("rm -f counter.o; {way} && unrace cc main.o counter.o"));
            bench.assert_watched("./a.out");
        }
    });
}

#[test]
fn a_precompiled_header_is_used() {
    with_each_compiler(|bench| {
        bench.write("common.h", "#define PRECOMPILED\n");
        bench.write("user.c", "#ifndef PRECOMPILED\n#error\n#endif\nint x;\n");
        bench.shell("unrace cc -O2 -x c-header common.h -o common.h.gch");
        let used = if bench.is_gcc() { "-include common.h" } else { "-include-pch common.h.gch" };
        if bench.is_gcc() {
            bench.write("common.h", "");
        }
        bench.shell(&format!("unrace cc -O2 -Werror -Winvalid-pch {used} -c user.c"));
    });
}

#[test]
fn the_user_may_turn_off_debug_information_and_watching() {
    with_each_compiler(|bench| {
        assert!(!bench.shell("unrace cc -g0 -S counter.c -o -").contains(".debug_info"));
        assert!(!bench.shell("unrace cc -fno-sanitize=thread -S counter.c -o -").contains("tsan"));
    });
}

#[test]
fn annotations_compile_without_clangs_runtime_package() {
    let bench = Bench::new("clang-22");
    bench.write(
        "annotated.c",
        "#include <sanitizer/tsan_interface.h>\n\
         int main(int count, char **words) { __tsan_release(words); return count - 1; }\n",
    );
    bench.shell("unrace cc -resource-dir=$PWD/bin -nostdinc -Wall -Werror -MD annotated.c -o annotated && ./annotated");
    assert!(bench.shell("cat annotated.d").contains(".cache/unrace/"));
}
