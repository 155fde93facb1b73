//! Which code is watched.

use clap::builder::NonEmptyStringValueParser;
use unrace_model::{Filters, Settings};

#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
pub struct FilterOptions {
    /// Watch accesses only in the functions, files or libraries that match (may be repeated)
    #[arg(long, value_name = "PATTERN", value_parser = NonEmptyStringValueParser::new())]
    pub only: Vec<String>,
    /// Watch no accesses in the functions, files or libraries that match (may be repeated)
    #[arg(long, value_name = "PATTERN", value_parser = NonEmptyStringValueParser::new())]
    pub exclude: Vec<String>,
}

impl FilterOptions {
    pub fn apply(&self, settings: &mut Settings) {
        let is_any = !self.only.is_empty() || !self.exclude.is_empty();
        settings.filters = is_any.then_some(Filters { watches_the_rest: self.only.is_empty() });
    }
}
