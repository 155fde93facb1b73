//! Contracts: calls that no other thread's may come between.

use crate::failure::Failure;
use std::path::PathBuf;
use unrace_model::Settings;
use unrace_report::{add_contracts, read_text};

const LARGEST_FILE_IN_MIB: u64 = 1;

#[derive(clap::Args)]
#[command(next_help_heading = "Analysis")]
pub struct ContractOptions {
    /// Also check the rules in FILE, such as `has(q, x) take(q, x) <- take(q, _)` (may be repeated)
    #[arg(long, value_name = "FILE")]
    pub contract: Vec<PathBuf>,
}

impl ContractOptions {
    pub fn apply(&self, settings: &mut Settings) -> Result<(), Failure> {
        for path in &self.contract {
            let text = read_text(path, "contracts", LARGEST_FILE_IN_MIB)?;
            add_contracts(&path.display().to_string(), &text, settings)?;
        }
        Ok(())
    }
}
