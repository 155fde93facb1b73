//! What the runs so far have shown, kept for the adaptive noise of later ones.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};
use unrace_model::{Address, Experience, ModuleSites, Process};

#[derive(Default)]
pub struct Learner {
    /// By module and offset, because each run may load a module elsewhere.
    shared_sites: BTreeMap<Vec<u8>, BTreeSet<u64>>,
    started: Option<Instant>,
    fastest: Option<Duration>,
}

impl Learner {
    pub fn begin_run(&mut self) {
        self.started = Some(Instant::now());
    }

    pub fn add_shared_site(&mut self, site: Address, process: &Process) {
        let mut modules = process.modules.iter();
        if let Some(module) = modules.find(|module| (module.start..module.end).contains(&site)) {
            let offset = site.0.wrapping_sub(module.bias.0);
            self.shared_sites.entry(module.path.clone()).or_default().insert(offset);
        }
    }

    /// A run that failed may have stopped early, so its time counts only if there is no other.
    pub fn end_run(&mut self, processes: usize, has_failed: bool) {
        let time = self.started.and_then(|start| start.elapsed().checked_div(processes as u32));
        if !has_failed || self.fastest.is_none() {
            self.fastest = self.fastest.into_iter().chain(time).min();
        }
    }

    pub fn experience(&self) -> Experience {
        let sites = |(path, offsets): (&Vec<u8>, &BTreeSet<u64>)| ModuleSites {
            path: path.clone(),
            offsets: offsets.iter().copied().collect(),
        };
        Experience {
            shared_sites: self.shared_sites.iter().map(sites).collect(),
            lifetime: self.fastest.unwrap_or_default(),
        }
    }
}
