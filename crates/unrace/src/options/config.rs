//! Which file holds further options. [`crate::config`] acts on these before the others are parsed.

use std::path::PathBuf;

#[derive(clap::Args)]
#[command(next_help_heading = "Configuration")]
pub struct ConfigOptions {
    /// Read options from FILE [default: unrace.toml, here or above, up to the repository's root]
    #[arg(long, value_name = "FILE", overrides_with = "config")]
    pub config: Option<PathBuf>,
    /// Read no unrace.toml
    #[arg(long, conflicts_with = "config")]
    pub no_config: bool,
    /// Ignore these keys of that file, separated by commas
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub unset: Vec<String>,
}
