use crate::{Bench, text, with_each_compiler};

#[track_caller]
fn assert_refused(bench: &Bench, script: &str, cause: &str) {
    let output = bench.try_shell(script);
    let message = text(&output.stderr);
    assert!(!output.status.success() && message.contains(cause), "{script}: {message}");
    assert!(!bench.path("a.out").exists());
}

#[test]
fn options_that_cannot_work_are_named() {
    with_each_compiler(|bench| {
        for option in ["-static", "-static-pie", "-m32", "-fsanitize=address"] {
            assert_refused(bench, &format!("unrace cc {option} main.c counter.c"), "remove -");
        }
        if !bench.is_gcc() {
            let script = "unrace cc -fsanitize=undefined main.c counter.c";
            assert_refused(bench, script, "-fsanitize-trap");
        }
        assert_refused(bench, "echo @self > self; unrace cc @self", "name itself");
    });
}

#[test]
fn unfit_compilers_are_named() {
    let bench = Bench::new("gcc");
    bench.write("bin/old", "#!/bin/sh\necho 'gcc version 11.4.0' >&2\n");
    bench.write("bin/cc", "#!/bin/sh\nexec unrace cc \"$@\"\n");
    bench.shell("chmod +x bin/old bin/cc");
    for (compiler, cause) in [
        ("old", "gcc 11 is too old"),
        ("true", "neither gcc nor clang"),
        ("absent", "Set UNRACE_CC"),
        ("'unrace cc'", "leads back to unrace"),
        ("", "leads back to unrace"),
    ] {
        assert_refused(&bench, &format!("UNRACE_CC={compiler} unrace cc main.c"), cause);
    }
}

#[test]
fn an_interrupted_compile_ends_by_the_signal_and_leaves_nothing() {
    with_each_compiler(|bench| {
        // Opening the pipe waits for the compiler to open it too; closing it lets a straggler end.
        let script =
            "mkfifo slow.c; unrace cc -c slow.c & exec 3> slow.c; kill $!; wait $! || echo $?";
        assert_eq!(bench.shell(script), "143\n");
    });
}
