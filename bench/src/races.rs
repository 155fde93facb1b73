//! The cost of watching race-free C and C++ programs for races and deadlocks.

use crate::builds::Build;
use crate::checksum::Checksum;
use crate::measure::{self, Cost};
use crate::table::{Results, Row};
use crate::workloads::{self, Workload};
use crate::{compile, machine};
use anyhow::{Context, Result};
use clap::{Args, ValueEnum, value_parser};
use std::path::{Path, PathBuf};

#[derive(Args)]
pub struct Options {
    /// Workloads to run [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    workloads: Vec<Workload>,
    /// Builds to compare [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    builds: Vec<Build>,
    /// Runs of each program; the median counts
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// Worker threads in each program
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=64))]
    threads: u32,
    /// Keep objects that an older unrace compiled: right when only the runtime changed
    #[arg(long)]
    relink_only: bool,
    /// The unrace to measure [default: target/release/unrace]
    #[arg(long, value_name = "FILE")]
    unrace: Option<PathBuf>,
}

pub fn run(options: &Options, out: &Path) -> Result<()> {
    let (workloads, builds) = (chosen(&options.workloads), chosen(&options.builds));
    if builds.iter().any(|build| build.uses_unrace()) {
        compile::install_unrace(options.unrace.as_deref(), out)?;
    }
    compile::build(out, &builds, &workloads, options.relink_only)?;

    let mut trials: Vec<_> = workloads.iter().map(|&it| Trial::new(it, builds.len())).collect();
    for round in 0..options.rounds as usize {
        for trial in &mut trials {
            let name = trial.workload.name();
            let mut progress = format!("round {}/{}  {name:<10}", round + 1, options.rounds);
            // Builds take turns to go first, so that none always follows the same neighbour.
            for column in (0..builds.len()).map(|turn| (turn + round) % builds.len()) {
                let build = builds[column];
                let cost = trial
                    .run(build, out, options.threads)
                    .with_context(|| format!("{name} failed in the {build} build"))?;
                trial.costs[column].push(cost);
                progress += &format!("  {build} {:.2} s", cost.cpu_seconds);
            }
            eprintln!("{progress}");
        }
    }

    let method = method(options, &builds)?;
    let rows = trials.iter().map(Trial::row).collect();
    let has_every_workload = workloads.len() == workloads::ALL.len();
    print!("{}{method}", Results { builds, rows, has_every_workload }.markdown());
    Ok(())
}

/// The named values in their usual order and once each, or all if none is named.
pub fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter();
    all.filter(|value| named.is_empty() || named.contains(value)).cloned().collect()
}

/// The runs of one workload.
struct Trial {
    workload: Workload,
    checksum: Checksum,
    /// For each build, one cost a round.
    costs: Vec<Vec<Cost>>,
}

impl Trial {
    fn new(workload: Workload, builds: usize) -> Self {
        Self { workload, checksum: Checksum::default(), costs: vec![Vec::new(); builds] }
    }

    fn run(&mut self, build: Build, out: &Path, threads: u32) -> Result<Cost> {
        let mut command = build.command(out, self.workload.name());
        command.arg(threads.to_string());
        let run = measure::run(command)?;
        self.checksum.check(&build.to_string(), run.status, &run.output)?;
        run.cost(build.uses_unrace())
    }

    fn row(&self) -> Row {
        let costs = self.costs.iter().map(|costs| Cost::median(costs)).collect();
        Row { name: self.workload.name(), costs }
    }
}

fn method(options: &Options, builds: &[Build]) -> Result<String> {
    let mut compilers: Vec<_> = builds.iter().map(|build| build.compiler().c).collect();
    compilers.dedup();
    let versions: Vec<_> = compilers.into_iter().map(machine::version_of).collect::<Result<_>>()?;
    let Options { rounds, threads, .. } = options;
    Ok(format!(
        "- Machine: {}.\n\
         - Compilers: {}; flags `{}`. Every build but unrace-gcc uses clang.\n\
         - Rounds: {rounds}, interleaved; each figure is a median. Worker threads: {threads}.\n\
         - CPU time is user plus system time of the whole process tree, `unrace run` included.\n\
         - Memory is the peak resident size of the largest process. For unrace, the peak of the \
         `unrace run` process (sampled every {:?}) is added, so pages that the two share count twice.\n\
         - Both tools run with their defaults, so both look for races and for orders of locks.\n",
        machine::describe()?,
        versions.join("; "),
        compile::FLAGS,
        measure::SAMPLE_INTERVAL,
    ))
}
