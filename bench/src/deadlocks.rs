//! What looking for deadlocks adds to the cost of the lock-heavy workload.

use crate::builds::Build;
use crate::measure::{self, Cost};
use crate::{compile, machine, workloads};
use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use std::path::{Path, PathBuf};
use std::process::Command;

const WORKLOAD: &str = "locks";
const MOST_ADDED: f64 = 10.0;
/// Each with the workload's arguments.
const ORDERS: [(&str, &[&str]); 2] =
    [("by address", &["4"]), ("scrambled", &["4", "threads", "scrambled"])];
/// The options of `unrace run`, without and with the search.
const MODES: [&[&str]; 2] = [&["--detect=fasttrack", "--let-hang"], &[]];

#[derive(Args)]
pub struct Options {
    /// Runs of each program; the median counts
    #[arg(long, default_value_t = 21, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// The unrace to measure [default: target/release/unrace]
    #[arg(long, value_name = "FILE")]
    unrace: Option<PathBuf>,
}

pub fn run(options: &Options, out: &Path) -> Result<()> {
    compile::install_unrace(options.unrace.as_deref(), out)?;
    let chosen: Vec<_> =
        workloads::ALL.iter().copied().filter(|it| it.name() == WORKLOAD).collect();
    compile::build(out, &[Build::UnraceClang], &chosen, false)?;

    let mut table = String::from(
        "| locks taken | races only | with Goodlock and hangs | added | memory, without and with |\n\
         |---|--:|--:|--:|--:|\n",
    );
    for (order, arguments) in ORDERS {
        let mut costs = [Vec::new(), Vec::new()];
        for round in 0..options.rounds as usize {
            for mode in [round % 2, 1 - round % 2] {
                let cost = run_once(out, MODES[mode], arguments)
                    .with_context(|| format!("{order} failed"))?;
                costs[mode].push(cost);
            }
        }
        // The two runs of a round are neighbours in time, so their ratio is steadier than either.
        let pairs = costs[0].iter().zip(&costs[1]);
        let ratios = pairs.map(|(without, with)| with.cpu_seconds / without.cpu_seconds);
        let added = (measure::median(ratios) - 1.0) * 100.0;
        let [without, with] = costs.map(|costs| Cost::median(&costs));
        table += &format!(
            "| {order} | {:.2} s | {:.2} s | {added:.1}%{} | {:.0} and {:.0} MiB |\n",
            without.cpu_seconds,
            with.cpu_seconds,
            if added > MOST_ADDED { " (target missed)" } else { "" },
            without.peak_mib,
            with.peak_mib,
        );
    }
    println!(
        "{table}\n- Machine: {}.\n\
         - CPU time, the median of {} rounds. `added` is the median of each round's ratio; the \
         target is at most {MOST_ADDED}%.\n\
         - Races only is `{}`.\n",
        machine::describe()?,
        options.rounds,
        MODES[0].join(" "),
    );
    Ok(())
}

fn run_once(out: &Path, mode: &[&str], arguments: &[&str]) -> Result<Cost> {
    let mut command = Command::new(out.join(crate::builds::UNRACE));
    command.args(["run", "--no-config"]).args(mode).arg("--");
    command.arg(out.join(Build::UnraceClang.program(WORKLOAD))).args(arguments);
    command.env_remove("TSAN_OPTIONS");
    let run = measure::run(command)?;
    ensure!(run.status.success(), "it ended with {}", run.status);
    run.cost(true)
}
