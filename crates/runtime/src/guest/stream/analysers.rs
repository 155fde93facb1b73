//! The analysers that the settings ask for, besides those that the runtime has tuned forms of.

use alloc::{boxed::Box, vec::Vec};
use unrace_detect::event_log::EventLog;
use unrace_detect::sharing::SharedSites;
use unrace_detect::statistics::Statistics;
use unrace_detect::{Analyser, AtomRace, Atomicity, Contracts};
use unrace_model::{AnalyserName, Settings};

/// Called at start-up, and again in the child of a `fork`.
pub fn chosen(settings: &Settings) -> Vec<Box<dyn Analyser>> {
    let named = settings.analysers.iter().filter_map(|name| -> Option<Box<dyn Analyser>> {
        match name {
            AnalyserName::FastTrack | AnalyserName::Goodlock => None,
            AnalyserName::Events => Some(Box::<EventLog>::default()),
            AnalyserName::Statistics => Some(Box::<Statistics>::default()),
            AnalyserName::SharedSites => Some(Box::<SharedSites>::default()),
            AnalyserName::AtomRace => Some(Box::<AtomRace>::default()),
            AnalyserName::Atomicity => Some(Box::<Atomicity>::default()),
        }
    });
    let mut chosen: Vec<_> = named.collect();
    if !settings.contracts.is_empty() {
        chosen.push(Box::new(Contracts::new(&settings.contracts)));
    }
    chosen.extend(crate::guest::plugins::analyser());
    chosen
}
