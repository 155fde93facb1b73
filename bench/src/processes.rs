//! The cost of watching processes that share memory: beside threads, in great numbers, and with a
//! huge mapping.

use crate::builds::Build;
use crate::checkpoints::{self, Checkpoint};
use crate::checksum::Checksum;
use crate::measure::{self, median};
use crate::races::chosen;
use crate::{compile, machine, table, workloads};
use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use std::path::{Path, PathBuf};

const MOST_RATIO: f64 = 1.5;
const WORKERS: &str = "4";
const TEAMS: [&str; 2] = ["threads", "processes"];
const WATCHED: [Build; 2] = [Build::UnraceClang, Build::UnraceGcc];
/// Where the time goes to the kernel and the runtime, one compiler stands for both.
const BESIDE_NATIVE: [Build; 2] = [Build::Native, Build::UnraceClang];
/// Each with its further arguments.
const WORKLOADS: [(&str, &[&str]); 5] =
    [("stencil", &["60"]), ("locks", &[]), ("table", &[]), ("queue", &[]), ("index", &[])];
const FAMILIES: [(&str, [&str; 3]); 5] = [
    ("forked, waited for", ["1", "fork", "wait"]),
    ("forked, SIGCHLD ignored", ["1", "fork", "ignore"]),
    ("exec, waited for", ["1", "exec", "wait"]),
    ("exec, SIGCHLD ignored", ["1", "exec", "ignore"]),
    ("forked, 64 at once", ["64", "fork", "wait"]),
];
const MAPPINGS: [(&str, u64); 2] = [("a page", 4096), ("a terabyte", 1 << 40)];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// The same workloads on threads and on processes
    Workloads,
    /// Many short children
    Children,
    /// A terabyte that is mapped but not touched
    Mapping,
}

#[derive(Args)]
pub struct Options {
    /// Parts to run [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    parts: Vec<Part>,
    /// Runs of each program but `children`; the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// Thousands of short children in a run
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=1000))]
    thousands: u32,
    /// Keep objects that an older unrace compiled: right when only the runtime changed
    #[arg(long)]
    relink_only: bool,
    /// The unrace to measure [default: target/release/unrace]
    #[arg(long, value_name = "FILE")]
    unrace: Option<PathBuf>,
}

pub fn run(options: &Options, out: &Path) -> Result<()> {
    compile::install_unrace(options.unrace.as_deref(), out)?;
    let builds = [Build::Native, Build::UnraceClang, Build::UnraceGcc];
    compile::build(out, &builds, workloads::ON_PROCESSES, options.relink_only)?;
    for part in chosen(&options.parts) {
        let table = match part {
            Part::Workloads => beside_threads(options.rounds as usize, out)?,
            Part::Children => many_children(options.thousands * 1000, out)?,
            Part::Mapping => huge_mapping(options.rounds as usize, out)?,
        };
        print!("{table}");
    }
    println!(
        "- Machine: {}.\n\
         - Rounds: {}, interleaved; each figure is a median. The children are run once.\n\
         - Workloads: CPU time of the whole tree, `unrace run` included, with {WORKERS} workers.\n\
         - Children and mappings: time on the clock, built by clang. Memory is the most at any \
         checkpoint: the run's shared file, and the proportional resident size and page tables of \
         every process, `unrace run` included.\n",
        machine::describe()?,
        options.rounds,
    );
    Ok(())
}

fn beside_threads(rounds: usize, out: &Path) -> Result<String> {
    let target = format!("at most {MOST_RATIO}×");
    let mut lines = vec![cells(["workload", "threads", "processes", "ratio", &target])];
    for (name, arguments) in WORKLOADS {
        let mut checksum = Checksum::default();
        for build in WATCHED {
            let mut seconds = [Vec::new(), Vec::new()];
            for team in turns(rounds) {
                let label = format!("{build} on {}", TEAMS[team]);
                let mut command = build.command(out, name);
                command.args([WORKERS, TEAMS[team]]).args(arguments);
                let run = measure::run(command)?;
                checksum
                    .check(&label, run.status, &run.output)
                    .with_context(|| format!("{name} failed in {label}"))?;
                eprintln!("{name:<8} {label} {:.2} s", run.cpu_seconds);
                seconds[team].push(run.cpu_seconds);
            }
            // The two runs of a round are neighbours in time, so their ratio is steadier than either.
            let pairs = seconds[0].iter().zip(&seconds[1]);
            let ratio = median(pairs.map(|(threads, processes)| processes / threads));
            let [threads, processes] = seconds.map(|seconds| format!("{:.2} s", median(seconds)));
            let verdict = if ratio <= MOST_RATIO { "met" } else { "missed" };
            let name = format!("{name}, {}", build.compiler().c);
            lines.push(cells([&name, &threads, &processes, &format!("{ratio:.2}×"), verdict]));
        }
    }
    Ok(table::render("Processes beside threads, both under unrace", &lines))
}

fn many_children(total: u32, out: &Path) -> Result<String> {
    let mut lines = vec![cells(["children", "native", "unrace", "native memory", "unrace memory"])];
    let mut checksum = Checksum::default();
    for (family, arguments) in FAMILIES {
        let (mut times, mut peaks) = (Vec::new(), Vec::new());
        for build in BESIDE_NATIVE {
            let total = total.to_string();
            let arguments = [&[total.as_str()], &arguments[..]].concat();
            let [first, last] = first_and_last(build, out, "children", &arguments, &mut checksum)?;
            eprintln!("{family:<24} {build} {:.2} s", last.seconds);
            times.push(format!("{:.2} and {:.2} s", first.seconds, last.seconds));
            peaks.push(format!("{:.1} and {:.1} MiB", first.peak_mib, last.peak_mib));
        }
        lines.push([cells([family]), times, peaks].concat());
    }
    Ok(table::render(&format!("Short children, after {} and after {total}", total / 10), &lines))
}

fn huge_mapping(rounds: usize, out: &Path) -> Result<String> {
    let mut lines = vec![cells(["mapping", "native", "unrace", "native memory", "unrace memory"])];
    let mut checksum = Checksum::default();
    let mut ends: [[Vec<Checkpoint>; 2]; 2] = Default::default();
    for row in turns(rounds) {
        for (column, build) in BESIDE_NATIVE.into_iter().enumerate() {
            let size = MAPPINGS[row].1.to_string();
            let [_, end] = first_and_last(build, out, "untouched", &[&size], &mut checksum)?;
            ends[row][column].push(end);
        }
    }
    for ((name, _), ends) in MAPPINGS.iter().zip(&ends) {
        let medians = |figure: fn(&Checkpoint) -> f64| {
            ends.iter().map(move |ends| median(ends.iter().map(figure)))
        };
        let times = medians(|end| end.seconds).map(|seconds| format!("{seconds:.3} s"));
        let peaks = medians(|end| end.peak_mib).map(|mib| format!("{mib:.1} MiB"));
        lines.push([name.to_string()].into_iter().chain(times).chain(peaks).collect());
    }
    Ok(table::render("100 children that each map a file and touch its two ends", &lines))
}

/// The first checkpoint of a run, and its end.
fn first_and_last(
    build: Build,
    out: &Path,
    name: &str,
    arguments: &[&str],
    checksum: &mut Checksum,
) -> Result<[Checkpoint; 2]> {
    let mut command = build.command(out, name);
    command.args(arguments);
    let run = checkpoints::run(command)?;
    checksum
        .check(&build.to_string(), run.status, &run.output)
        .with_context(|| format!("{name} {} failed in the {build} build", arguments.join(" ")))?;
    ensure!(run.checkpoints.len() > 1, "{name} reached no checkpoint");
    Ok([run.checkpoints[0], run.checkpoints[run.checkpoints.len() - 1]])
}

/// 0 and 1 in each round. They take turns to go first.
fn turns(rounds: usize) -> impl Iterator<Item = usize> {
    (0..rounds).flat_map(|round| [round % 2, 1 - round % 2])
}

fn cells<const N: usize>(texts: [&str; N]) -> Vec<String> {
    texts.map(String::from).to_vec()
}
