//! The options of `unrace run`: one file, and one flattened struct, for each subject.

mod analysers;
mod noise;
mod reports;

use crate::failure::Failure;
use std::path::PathBuf;
use unrace_model::Settings;

// clap makes a group of each struct, so no two of them may share a name.
#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub analysers: analysers::AnalyserOptions,
    #[command(flatten)]
    pub noise: noise::NoiseOptions,
    #[command(flatten)]
    pub reports: reports::ReportOptions,
}

impl Options {
    /// What the options ask of each watched process.
    pub fn settings(&self) -> Result<Settings, Failure> {
        let mut settings = Settings::default();
        self.analysers.apply(&mut settings);
        self.noise.apply(&mut settings);
        Ok(settings)
    }

    /// The files that the options read, which no report may overwrite.
    pub fn inputs(&self) -> Vec<PathBuf> {
        [&self.reports.suppressions].into_iter().flatten().cloned().collect()
    }
}
