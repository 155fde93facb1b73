use crate::{text, with_each_compiler};

#[test]
fn make() {
    with_each_compiler(|bench| {
        bench.shell("make -f plain.mk CC='unrace cc' CFLAGS=-O2");
        bench.assert_watched("./program");
    });
}

#[test]
fn cmake_and_ctest() {
    with_each_compiler(|bench| {
        bench.shell("CC='unrace cc' CXX=unrace-c++ cmake -G Ninja -B build && ninja -C build");
        assert!(bench.shell("ninja -C build").contains("no work to do"));
        bench.shell("build/greeting");
        bench.assert_watched("build/program");
        let tests = bench.try_shell("cd build && ctest --output-on-failure");
        assert!(!tests.status.success() && text(&tests.stdout).contains("counter.c:5"));
    });
}

#[test]
fn meson() {
    with_each_compiler(|bench| {
        bench.shell("CC='unrace cc' meson setup build && ninja -C build");
        bench.assert_watched("build/program");
    });
}

#[test]
fn autotools_and_libtool() {
    let generated = crate::Bench::new("gcc");
    generated.shell("autoreconf --install");
    let source = generated.path("").display().to_string();
    with_each_compiler(|bench| {
        bench.shell(&format!(
            "mkdir build && cd build && '{source}'configure CC='unrace cc' && make"
        ));
        bench.assert_watched("env LD_LIBRARY_PATH=build/.libs build/.libs/program");
    });
}
