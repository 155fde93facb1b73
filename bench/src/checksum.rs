//! Holds all runs of a workload to one result, so that a wrong run is never measured.

use anyhow::{Context, Result, bail, ensure};
use std::process::ExitStatus;

#[derive(Default)]
pub struct Checksum {
    /// The label and the checksum of the first run.
    first: Option<(String, String)>,
}

impl Checksum {
    pub fn check(&mut self, label: &str, status: ExitStatus, output: &str) -> Result<()> {
        match status.code() {
            Some(0) => {}
            Some(66) => bail!("the tool reported a finding"),
            Some(67) => bail!("the tool's analysis was incomplete"),
            _ => bail!("it ended with {status}"),
        }
        let checksum = output.trim().strip_prefix("checksum ");
        let checksum = checksum.with_context(|| format!("it printed no checksum: {output:?}"))?;
        let (first, expected) = self.first.get_or_insert((label.to_owned(), checksum.to_owned()));
        ensure!(
            checksum == expected,
            "its checksum is {checksum:?}, but {first} gave {expected:?}"
        );
        Ok(())
    }
}
