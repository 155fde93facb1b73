//! `unrace cc` and `unrace c++`, as build tools use them, with each compiler.

mod build_systems;
mod command_line;
mod coverage;
mod linking;
mod refusals;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

const UNRACE: &str = env!("CARGO_BIN_EXE_unrace");
const COMPILERS: [&str; 3] = ["gcc", "clang-19", "clang-22"];
const FOUND: i32 = 66;

/// A folder with the test programs in it, and a compiler to build them with.
struct Bench {
    root: tempfile::TempDir,
    compiler: &'static str,
}

fn with_each_compiler(test: impl Fn(&Bench)) {
    for compiler in COMPILERS {
        println!("with {compiler}");
        let bench = Bench::new(compiler);
        test(&bench);
        let litter =
            fs::read_dir(bench.path("tmp")).unwrap().map(|entry| entry.unwrap().file_name());
        assert_eq!(litter.collect::<Vec<_>>(), [""; 0], "temporary files remain");
    }
}

impl Bench {
    fn new(compiler: &'static str) -> Self {
        let bench = Bench { root: tempfile::tempdir().unwrap(), compiler };
        let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/wrapper/fixtures");
        for entry in fs::read_dir(fixtures).unwrap().map(Result::unwrap) {
            fs::copy(entry.path(), bench.path(entry.file_name())).unwrap();
        }
        for folder in ["bin", "tmp"] {
            fs::create_dir(bench.path(folder)).unwrap();
        }
        for name in ["bin/unrace", "bin/unrace-cc", "bin/unrace-c++"] {
            std::os::unix::fs::symlink(UNRACE, bench.path(name)).unwrap();
        }
        bench
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    fn is_gcc(&self) -> bool {
        self.compiler == "gcc"
    }

    /// In the script, `$UNRACE_CC` is the plain compiler.
    fn try_shell(&self, script: &str) -> Output {
        let path = format!("{}:{}", self.path("bin").display(), std::env::var("PATH").unwrap());
        let cxx = self.compiler.replace("clang", "clang++").replace("gcc", "g++");
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", script]).current_dir(&self.root).env_clear();
        shell.env("PATH", path).env("HOME", self.root.path()).env("TMPDIR", self.path("tmp"));
        shell.env("UNRACE_CC", self.compiler).env("UNRACE_CXX", cxx).output().unwrap()
    }

    /// Returns standard output.
    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let output = self.try_shell(script);
        let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
        assert!(output.status.success(), "{script}\n{stdout}{stderr}");
        stdout
    }

    /// The program, built from `main.c` and `counter.c`, must race only when it is told to.
    #[track_caller]
    fn assert_watched(&self, program: &str) {
        assert_eq!(self.shell(&format!("unrace run -- {program}")), "2\n");
        let racy = self.try_shell(&format!("unrace run -- {program} race"));
        let report = text(&racy.stderr);
        assert_eq!(racy.status.code(), Some(FOUND), "{report}");
        assert!(report.contains("counter.c:5"), "{report}");
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
