//! Builds workloads through ninja, which knows what is out of date and uses every core.
//!
//! Sources are reached by links in the output folder, so no path in the plan needs quoting.

use crate::BENCH_FOLDER;
use crate::builds::{Build, CLANG, GCC, UNRACE};
use crate::libraries::Downloads;
use crate::machine::output_of;
use crate::workloads::{self, Workload};
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

pub const FLAGS: &str = "-O2 -g -pthread";

const RULES: &str = "\
rule compile
  command = $driver $flags -MD -MF $out.d -c $in -o $out
  depfile = $out.d
  deps = gcc
  description = $out
rule link
  command = $driver $flags $in -o $out
  description = $out
";

/// Copies unrace into `out`, unless the copy there is the same. Its date then says when it last
/// really changed, and a cargo build cannot replace it in the middle of a run.
pub fn install_unrace(named: Option<&Path>, out: &Path) -> Result<()> {
    let default = crate::default_target().join("release/unrace");
    let unrace = named.unwrap_or(&default);
    ensure!(unrace.is_file(), "{unrace:?} does not exist: run `make build`, or pass --unrace");
    output_of(
        Command::new("install").args(["--compare", "-D", "--"]).arg(unrace).arg(out.join(UNRACE)),
    )?;
    Ok(())
}

/// With `relink_only`, objects that an older unrace compiled count as up to date.
pub fn build(out: &Path, builds: &[Build], chosen: &[Workload], relink_only: bool) -> Result<()> {
    // The plan always covers everything, because ninja forgets what it knew about the rest.
    let mut plan = String::new();
    for program in link_sources(out)? {
        for &build in Build::value_variants() {
            program.plan(&mut plan, build, relink_only)?;
        }
    }
    let targets = builds.iter().flat_map(|build| chosen.iter().map(|it| build.program(it.name())));
    ninja(out, &plan, targets)
}

pub fn lint(out: &Path) -> Result<()> {
    let mut plan = String::new();
    for Program { workload, main, .. } in link_sources(out)? {
        for compiler in [CLANG, GCC] {
            let driver = compiler.driver(workload.is_cxx());
            let edge = format!("{}/{}.o: compile {}", compiler.c, workload.name(), main.path);
            step(&mut plan, &edge, driver, &format!("{} -Wall -Wextra -Werror", main.flags))?;
        }
    }
    ninja(out, &plan, [])
}

struct Source {
    path: String,
    flags: String,
}

struct Program {
    workload: Workload,
    main: Source,
    library: Vec<Source>,
}

impl Program {
    fn plan(&self, plan: &mut String, build: Build, relink_only: bool) -> Result<()> {
        let driver = build.driver(self.workload.is_cxx());
        let on_unrace = if build.uses_unrace() { format!(" | {UNRACE}") } else { String::new() };
        let objects_on_unrace = if relink_only { "" } else { &on_unrace };
        let program = build.program(self.workload.name());
        let mut link = format!("{program}: link");
        for Source { path, flags } in self.library.iter().chain([&self.main]) {
            let object = format!("{program}.objects/{path}.o");
            step(plan, &format!("{object}: compile {path}{objects_on_unrace}"), &driver, flags)?;
            write!(link, " {object}")?;
        }
        step(plan, &(link + &on_unrace), &driver, "")
    }
}

fn step(plan: &mut String, edge: &str, driver: &str, flags: &str) -> Result<()> {
    Ok(writeln!(plan, "build {edge}\n  driver = {driver}\n  flags = {FLAGS} {flags}")?)
}

fn link_sources(out: &Path) -> Result<Vec<Program>> {
    fs::create_dir_all(out).with_context(|| format!("cannot create {out:?}"))?;
    link(&Path::new(BENCH_FOLDER).join("workloads"), &out.join("workloads"))?;
    let downloads = Downloads::fetch()?;
    let mut programs = Vec::new();
    let others = workloads::ON_PROCESSES.iter().filter(|other| !workloads::ALL.contains(other));
    for &workload in workloads::ALL.iter().chain(others) {
        let mut flags = String::from(if workload.is_cxx() { "-std=c++17" } else { "-std=gnu17" });
        let mut sources = Vec::new();
        if let Some(library) = workload.library {
            let package = downloads.package(library)?;
            // The version is in the name because the files of a newer one need not be newer.
            let root = format!("{}-{}", library.package, package.version);
            link(&package.folder(library), &out.join(&root))?;
            write!(flags, " -isystem {root}")?;
            for file in library.files(&out.join(&root))? {
                sources
                    .push(Source { path: format!("{root}/{file}"), flags: library.flags.into() });
            }
        }
        let main = Source { path: format!("workloads/{}", workload.source), flags };
        programs.push(Program { workload, main, library: sources });
    }
    Ok(programs)
}

fn link(original: &Path, link: &Path) -> Result<()> {
    if link.is_symlink() {
        fs::remove_file(link)?;
    }
    std::os::unix::fs::symlink(original, link).with_context(|| format!("cannot create {link:?}"))
}

fn ninja(out: &Path, plan: &str, targets: impl IntoIterator<Item = String>) -> Result<()> {
    fs::write(out.join("build.ninja"), format!("{RULES}{plan}"))?;
    let status = Command::new("ninja")
        .args(targets)
        .current_dir(out)
        .stdout(io::stderr())
        .status()
        .context("cannot run ninja: install ninja-build")?;
    ensure!(status.success(), "the workloads did not compile");
    Ok(())
}
