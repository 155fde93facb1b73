use crate::{Bench, with_each_compiler};

#[test]
fn a_library_loaded_at_run_time_is_watched_under_every_linker() {
    with_each_compiler(|bench| {
        bench.shell("ln -s $(command -v ld.lld-22) bin/ld.lld");
        bench.shell("unrace cc -O1 -fPIC -c main.c loader.c counter.c");
        for linker in ["bfd", "gold", "lld"] {
            let link =
                format!("unrace cc -Bbin -fuse-ld={linker} -Wl,--gc-sections,--fatal-warnings");
            bench.shell(&format!("{link} -shared -Wl,-z,defs counter.o -o libcounter.so"));
            bench.shell(&format!("{link} -pthread main.o loader.o"));
            bench.assert_watched("./a.out");
        }
    });
}

#[test]
fn partial_links_and_archives_get_no_runtime_of_their_own() {
    with_each_compiler(|bench| {
        bench.shell("unrace cc -r main.c -o part.o && unrace cc -c counter.c && ar rc libcounter.a counter.o");
        bench.shell("unrace cc -fsanitize=thread part.o -L. -lcounter -ltsan");
        assert!(!bench.shell("readelf -d a.out").contains("tsan"));
        bench.assert_watched("./a.out");
    });
}

#[test]
fn a_malloc_in_the_users_archive_wins() {
    with_each_compiler(|bench| {
        bench.write(
            "heap.c",
            "_Alignas(16) static char heap[1 << 20]; static unsigned long used;\n\
             void *malloc(unsigned long size) { return heap + (used += 2 * size); }\n\
             void free(void *block) { (void)block; }\n",
        );
        bench.write("user.c", "#include <stdlib.h>\nint main(void) { return !malloc(1); }\n");
        bench.shell("unrace cc -c heap.c && ar rc libheap.a heap.o && unrace cc user.c libheap.a");
        assert!(bench.shell("nm a.out").contains(" T malloc\n"));
    });
}

#[test]
fn a_static_cxx_library_links() {
    with_each_compiler(|bench| {
        bench.shell("unrace c++ -O2 -static-libstdc++ -static-libgcc greeting.cc && ./a.out");
    });
}

#[test]
fn the_linkers_dependency_file_names_only_files_that_last() {
    with_each_compiler(|bench| {
        bench.shell("unrace cc -c main.c counter.c");
        bench.shell("unrace cc main.o counter.o -Wl,--dependency-file=link.d");
        let rules = bench.shell("cat link.d");
        assert!(rules.contains("counter.o") && !rules.contains("unrace_"), "{rules}");
    });
}

#[test]
fn unrace_may_live_at_an_odd_path() {
    let bench = Bench::new("gcc");
    bench.shell("mkdir 'a, b' && cp -L bin/unrace 'a, b' && 'a, b/unrace' cc main.c counter.c");
    bench.assert_watched("./a.out");
    assert_eq!(bench.try_shell("./a.out race").status.code(), Some(crate::FOUND));
}
