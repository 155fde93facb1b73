//! Which delays shake the program's schedule.

use clap::builder::NonEmptyStringValueParser;
use std::time::Duration;
use unrace_model::{AnalyserName, Experience, Noise, NoiseKind, Place, Settings};

const GREATEST_STRENGTH: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Noise")]
pub struct NoiseOptions {
    /// Delay threads at random, to bring about rare schedules
    #[arg(long, value_name = "KIND", ignore_case = true)]
    noise: Option<Kind>,
    /// The chance of a delay at the first visits to a site; it falls after them [default: 10,
    /// adaptive: 50]
    #[arg(long, value_name = "PERCENT", value_parser = frequency, requires = "noise")]
    noise_frequency: Option<f64>,
    /// The longest delay, as in 500us or 20ms [default: 1ms, adaptive: 1s]
    #[arg(long, value_name = "TIME", value_parser = strength, requires = "noise")]
    noise_strength: Option<Duration>,
    /// The events to delay, separated by commas [default: all]
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        ignore_case = true,
        requires = "noise"
    )]
    noise_at: Vec<Events>,
    /// Delay only in the functions, files or libraries that match (may be repeated)
    #[arg(long, value_name = "PATTERN", value_parser = NonEmptyStringValueParser::new(), requires = "noise")]
    pub noise_in: Vec<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// The thread sleeps
    Sleep,
    /// It offers its core to others
    Yield,
    /// It spins, and keeps its core
    Busy,
    /// It goes on, and all other threads stop
    Inverse,
    /// It sleeps where earlier runs saw threads share something: use it with --runs
    Adaptive,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Events {
    #[value(alias = "read")]
    Reads,
    #[value(alias = "write")]
    Writes,
    #[value(aliases = ["synchronisation", "synchronization"])]
    Sync,
}

impl NoiseOptions {
    pub fn apply(&self, settings: &mut Settings) {
        let events = match self.noise_at.as_slice() {
            [] => clap::ValueEnum::value_variants(),
            named => named,
        };
        let places = events.iter().map(|events| match events {
            Events::Reads => Place::Read,
            Events::Writes => Place::Write,
            Events::Sync => Place::Synchronisation,
        });
        let (frequency, milliseconds) = match self.noise {
            Some(Kind::Adaptive) => (0.5, 1000),
            _ => (0.1, 1),
        };
        settings.noise = self.noise.map(|kind| Noise {
            kind: match kind {
                Kind::Sleep => NoiseKind::Sleep,
                Kind::Yield => NoiseKind::Yield,
                Kind::Busy => NoiseKind::Busy,
                Kind::Inverse => NoiseKind::Inverse,
                Kind::Adaptive => NoiseKind::Adaptive,
            },
            frequency: self.noise_frequency.unwrap_or(frequency),
            strength: self.noise_strength.unwrap_or(Duration::from_millis(milliseconds)),
            places: places.collect(),
            is_narrowed: !self.noise_in.is_empty(),
            experience: Experience::default(),
        });
    }
}

/// Gives the adaptive noise of run `number`, counted from 1, what the earlier runs have seen.
pub fn adapt(settings: &mut Settings, number: u64, experience: Experience) {
    let Some(noise) = settings.noise.as_mut().filter(|noise| noise.kind == NoiseKind::Adaptive)
    else {
        return;
    };
    noise.experience = experience;
    // A run with no stalls shows how long the program takes, and so how long a stall must be.
    if number % 8 == 3 {
        noise.experience.lifetime = Duration::ZERO;
    }
    // Looking for sharing takes every access through the stream, and soon finds little that is new.
    settings.analysers.retain(|&name| name != AnalyserName::SharedSites);
    settings.analysers.extend(number.is_power_of_two().then_some(AnalyserName::SharedSites));
}

fn frequency(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim().trim_end_matches('%').trim().parse::<f64>().ok();
    let share = percent.map(|percent| percent / 100.0).filter(|&share| share > 0.0 && share <= 1.0);
    share.ok_or("give a percentage above 0 and up to 100, as in 25 or 0.5")
}

fn strength(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim().to_lowercase();
    let units = [("us", 1e-6), ("µs", 1e-6), ("ms", 1e-3), ("s", 1.0)];
    let seconds = units.iter().find_map(|(unit, scale)| {
        Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale)
    });
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|length| !length.is_zero() && *length <= GREATEST_STRENGTH)
        .ok_or("give a time above 0 and up to 1s, with its unit, as in 500us or 20ms")
}
