//! The sites at which runs have seen sharing, kept for the adaptive noise of later ones.

use std::collections::{BTreeMap, BTreeSet};
use unrace_model::{Address, ModuleSites, Process};

/// By module and offset, because each run may load a module elsewhere.
#[derive(Default)]
pub struct SharedSites(BTreeMap<Vec<u8>, BTreeSet<u64>>);

impl SharedSites {
    pub fn add(&mut self, site: Address, process: &Process) {
        let mut modules = process.modules.iter();
        if let Some(module) = modules.find(|module| (module.start..module.end).contains(&site)) {
            let offset = site.0.wrapping_sub(module.bias.0);
            self.0.entry(module.path.clone()).or_default().insert(offset);
        }
    }

    pub fn all(&self) -> Vec<ModuleSites> {
        let sites = |(path, offsets): (&Vec<u8>, &BTreeSet<u64>)| ModuleSites {
            path: path.clone(),
            offsets: offsets.iter().copied().collect(),
        };
        self.0.iter().map(sites).collect()
    }
}
