//! Which analysers run.

use unrace_model::{AnalyserName, Settings};

#[derive(clap::Args)]
#[command(next_help_heading = "Analysis")]
pub struct AnalyserOptions {
    /// The analysers to run, separated by commas (hangs and misuse of locks need none)
    #[arg(long, value_name = "LIST", value_delimiter = ',', ignore_case = true)]
    #[arg(default_value = "fasttrack,goodlock")]
    pub detect: Vec<Analyser>,
    /// Do not look for real hangs, so that a debugger can be attached to one
    #[arg(long)]
    pub let_hang: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Analyser {
    /// Data races, by happens-before
    Fasttrack,
    /// Orders of locks that could deadlock
    #[value(alias = "lock-order")]
    Goodlock,
    /// Events by kind, hottest sites, shared variables and contended locks
    Statistics,
    /// A line for every event, on standard error or in the file of --event-log
    Events,
    /// Data races caught in the act (use with --noise)
    Atomrace,
    /// Critical sections that split what should be one step (a heuristic)
    Atomicity,
}

impl AnalyserOptions {
    pub fn apply(&self, settings: &mut Settings) {
        settings.lets_hang = self.let_hang;
        settings.analysers.clear();
        for analyser in &self.detect {
            let name = match analyser {
                Analyser::Fasttrack => AnalyserName::FastTrack,
                Analyser::Goodlock => AnalyserName::Goodlock,
                Analyser::Statistics => AnalyserName::Statistics,
                Analyser::Events => AnalyserName::Events,
                Analyser::Atomrace => AnalyserName::AtomRace,
                Analyser::Atomicity => AnalyserName::Atomicity,
            };
            if !settings.detects(name) {
                settings.analysers.push(name);
            }
        }
    }
}
