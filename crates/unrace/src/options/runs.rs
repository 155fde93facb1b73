//! How often the program runs, and for how long.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

#[derive(clap::Args)]
#[command(next_help_heading = "Runs")]
pub struct RunOptions {
    /// Run the program N times, each with a seed of its own, and merge the findings [default: 1]
    #[arg(long, value_name = "N", value_parser = count, allow_negative_numbers = true)]
    runs: Option<u64>,
    /// The seed of the first run's noise; the later seeds follow from it [default: a random one]
    #[arg(long, value_name = "N", value_parser = seed, allow_negative_numbers = true)]
    seed: Option<u64>,
    /// End a run that takes longer, and show every thread's stack (as in 30, 1.5s, 2m; 0: no limit)
    #[arg(long, value_name = "TIME", value_parser = duration, allow_negative_numbers = true)]
    timeout: Option<Duration>,
    /// How long to wait for processes that outlive the program (as in 0, 30s or forever) [default:
    /// for daemons until they end, for others 5s]
    #[arg(long, value_name = "TIME", value_parser = linger, allow_negative_numbers = true)]
    pub linger: Option<Linger>,
    /// Draw no progress bar, and leave the terminal to the program
    #[arg(long)]
    pub no_progress: bool,
}

#[derive(Clone, Copy)]
pub enum Linger {
    For(Duration),
    Forever,
}

impl RunOptions {
    pub fn count(&self) -> u64 {
        self.runs.unwrap_or(1)
    }

    pub fn asks_for_seeds(&self) -> bool {
        self.runs.is_some() || self.seed.is_some()
    }

    /// Seeds of our choice have 32 bits, so that they are short and every JSON reader keeps them.
    /// The step is a linear congruence of full period: none comes twice.
    pub fn seeds(&self) -> impl Iterator<Item = u64> {
        let first = self.seed.unwrap_or_else(|| RandomState::new().hash_one(0) >> 32);
        let next = |&seed: &u64| (seed as u32).wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        std::iter::successors(Some(first), move |seed| Some(next(seed).into()))
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.timeout.filter(|limit| !limit.is_zero())
    }
}

fn count(text: &str) -> Result<u64, &'static str> {
    let count = text.trim().parse::<u32>().ok().filter(|&count| count > 0);
    count.map(u64::from).ok_or("give a whole number from 1 to 4294967295")
}

fn seed(text: &str) -> Result<u64, &'static str> {
    text.trim()
        .parse()
        .map_err(|_| "give a whole number that is not negative, as a report shows it")
}

fn linger(text: &str) -> Result<Linger, String> {
    if text.trim().eq_ignore_ascii_case("forever") {
        return Ok(Linger::Forever);
    }
    duration(text).map(Linger::For).map_err(|advice| format!("{advice}, or `forever`"))
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let text = text.trim().to_lowercase();
    let units = [("", 1.0), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("min", 60.0), ("h", 3600.0)];
    let seconds = units.iter().find_map(|(unit, scale)| {
        Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale)
    });
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|&length| length <= YEAR)
        .ok_or("give seconds, or a number and ms, s, m or h, as in 30, 1.5s or 2m (up to a year)")
}

#[cfg(test)]
mod tests {
    use super::duration;

    #[test]
    fn durations_have_an_optional_unit() {
        for (text, milliseconds) in
            [("30", 30_000), ("1.5s", 1500), ("2m", 120_000), ("250 MS", 250), ("1h", 3_600_000)]
        {
            assert_eq!(duration(text).unwrap().as_millis(), milliseconds, "{text}");
        }
        for text in ["", "s", "-1", "1,5", "2d", "inf", "nan", "1e30"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
