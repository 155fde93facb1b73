//! How often FastTrack and AtomRace each find a race, with no noise and under each kind.

use crate::builds::{GCC, UNRACE};
use crate::machine::{self, output_of};
use crate::{BENCH_FOLDER, compile, table};
use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Args, value_parser};
use serde::Deserialize;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

/// Each program in `racy`, and the variable of its one race.
const PROGRAMS: [(&str, &str); 7] = [
    ("counter", "pages"),
    ("lazy", "salt"),
    ("flag", "should_stop"),
    ("audit", "balance"),
    ("handover", "job.priority"),
    ("rare_order", "version"),
    ("rare_window", "table"),
];
const ANALYSERS: [&str; 2] = ["FastTrack", "AtomRace"];

/// A heading, and options for `unrace run`.
type Noise = (&'static str, &'static str);
const SLEEP: Noise = ("sleep", "--noise sleep");
const ADAPTIVE: Noise = ("adaptive", "--noise adaptive");
const KINDS: [Noise; 6] = [
    ("none", ""),
    SLEEP,
    ("yield", "--noise yield"),
    ("busy", "--noise busy"),
    ("inverse", "--noise inverse"),
    ADAPTIVE,
];
/// Tells what adaptive noise gains by its aim from what more and longer delays gain anywhere.
const STRONG_SLEEP: Noise =
    ("strong sleep", "--noise sleep --noise-frequency 50 --noise-strength 20ms");

#[derive(Args)]
pub struct Options {
    /// Programs to run [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    #[arg(value_parser = PossibleValuesParser::new(PROGRAMS.map(|(name, _)| name)))]
    programs: Vec<String>,
    /// Runs for each figure
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    /// The unrace to measure [default: target/release/unrace]
    #[arg(long, value_name = "FILE")]
    unrace: Option<PathBuf>,
}

#[derive(Deserialize)]
struct Report {
    findings: Vec<Finding>,
    incomplete: Vec<serde_json::Value>,
}

#[derive(Deserialize)]
struct Finding {
    variable: Option<String>,
    seeds: Vec<u64>,
}

/// The runs of one program under one analyser and one noise.
#[derive(Clone, Copy)]
struct Series {
    runs: u32,
    finds: u32,
    time: Duration,
}

pub fn run(options: &Options, out: &Path) -> Result<()> {
    compile::install_unrace(options.unrace.as_deref(), out)?;
    let is_chosen =
        |name: &str| options.programs.is_empty() || options.programs.iter().any(|it| it == name);

    let headings = || ["program"].into_iter().chain(KINDS.map(|(heading, _)| heading));
    let mut shares = ANALYSERS.map(|_| vec![headings().map(String::from).collect::<Vec<_>>()]);
    let headings = ["program", "analyser", "noise", "runs that find it", "a run", "a find"];
    let mut rare = vec![headings.map(String::from).to_vec()];
    for (name, variable) in PROGRAMS.into_iter().filter(|(name, _)| is_chosen(name)) {
        let program = out.join(format!("racy-{name}"));
        let mut build = Command::new(out.join(UNRACE));
        output_of(compile_as(build.arg("cc").env("UNRACE_CC", GCC.c), name, &program))?;
        for (analyser, shares) in ANALYSERS.into_iter().zip(&mut shares) {
            let mut row = vec![name.to_owned()];
            let is_rare = name.starts_with("rare");
            for noise in KINDS.into_iter().chain(is_rare.then_some(STRONG_SLEEP)) {
                let series = measure(out, &program, variable, analyser, noise, options.runs)
                    .with_context(|| format!("{name} failed under {analyser} and {}", noise.0))?;
                eprintln!(
                    "{name} {analyser} {}: {} in {:.1?}",
                    noise.0,
                    series.share(),
                    series.time
                );
                row.extend(KINDS.contains(&noise).then(|| series.share()));
                if is_rare && [SLEEP, ADAPTIVE, STRONG_SLEEP].contains(&noise) {
                    let labels = [name, analyser, noise.0].map(String::from);
                    rare.push([labels, series.figures()].concat());
                }
            }
            shares.push(row);
        }
    }

    for (analyser, shares) in ANALYSERS.into_iter().zip(&shares) {
        print!("{}", table::render(&format!("Runs in which {analyser} finds the race"), shares));
    }
    if rare.len() > 1 {
        print!("{}", table::render("Adaptive noise against sleep, on the rare bugs", &rare));
    }
    println!(
        "- Machine: {}.\n\
         - Compiler: {}; flags `{}`.\n\
         - Each figure is one `unrace run --runs {}`, with one analyser and the default frequency \
         and strength. Adaptive noise starts each with no knowledge.\n\
         - Strong sleep is `{}`.\n\
         - Times are wall time, `unrace run` included.",
        machine::describe()?,
        machine::version_of(GCC.c)?,
        compile::FLAGS,
        options.runs,
        STRONG_SLEEP.1,
    );
    Ok(())
}

pub fn lint(compiler: &str) -> Result<()> {
    PROGRAMS.into_iter().try_for_each(|(name, _)| {
        let mut command = Command::new(compiler);
        command.args(["-c", "-Wall", "-Wextra", "-Werror"]);
        output_of(compile_as(&mut command, name, Path::new("/dev/null"))).map(drop)
    })
}

fn compile_as<'a>(compiler: &'a mut Command, name: &str, output: &Path) -> &'a mut Command {
    let source = Path::new(BENCH_FOLDER).join(format!("racy/{name}.c"));
    compiler.args(compile::FLAGS.split(' ')).arg(source).arg("-o").arg(output)
}

fn measure(
    out: &Path,
    program: &Path,
    variable: &str,
    analyser: &str,
    (_, noise): Noise,
    runs: u32,
) -> Result<Series> {
    let mut command = Command::new(out.join(UNRACE));
    let line = format!("run --json /dev/stdout --detect {analyser} --runs {runs} {noise} --");
    command.args(line.split_whitespace()).arg(program).current_dir(out);
    let start = Instant::now();
    let output = command.output()?;
    let time = start.elapsed();
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(matches!(output.status.code(), Some(0 | 66)), "{}:\n{errors}", output.status);
    let report = serde_json::from_slice(&output.stdout).context("its report cannot be read")?;
    Ok(Series { runs, finds: finds(&report, variable)?, time })
}

/// One race may be several findings, each with its own pair of lines.
fn finds(report: &Report, variable: &str) -> Result<u32> {
    ensure!(report.incomplete.is_empty(), "the analysis was incomplete: {:?}", report.incomplete);
    let mut seeds = BTreeSet::<u64>::new();
    for finding in &report.findings {
        let found = finding.variable.as_deref();
        ensure!(found == Some(variable), "it reported {found:?}, which has no race");
        seeds.extend(&finding.seeds);
    }
    Ok(seeds.len() as u32)
}

impl Series {
    fn share(self) -> String {
        format!("{:.0}%", 100.0 * f64::from(self.finds) / f64::from(self.runs))
    }

    /// The share, and the time for each run and for each find.
    fn figures(self) -> [String; 3] {
        let each = |count| match self.time.checked_div(count) {
            Some(time) => format!("{:.0} ms", time.as_secs_f64() * 1e3),
            None => format!("over {:.0} ms", self.time.as_secs_f64() * 1e3),
        };
        [self.share(), each(self.runs), each(self.finds)]
    }
}

#[cfg(test)]
mod tests {
    use super::finds;

    #[test]
    fn a_run_counts_once_and_only_for_the_known_race() {
        let report = r#"{ "incomplete": [], "findings": [
            { "variable": "salt", "seeds": [1, 2] }, { "variable": "salt", "seeds": [2, 3] }] }"#;
        let report = serde_json::from_str(report).unwrap();
        assert_eq!(finds(&report, "salt").unwrap(), 3);
        assert!(finds(&report, "pages").is_err());
    }
}
