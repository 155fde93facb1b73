//! What the summary says about filters, and about patterns that named nothing.

use crate::{Pattern, Purpose};

/// Each line, with its label.
pub fn remarks(patterns: &[Pattern]) -> impl Iterator<Item = (&'static str, String)> {
    let list = |wanted: fn(&Pattern) -> bool| {
        let options: Vec<_> = patterns.iter().filter(|it| wanted(it)).map(as_option).collect();
        (!options.is_empty()).then(|| options.join(" "))
    };
    let filters = list(|pattern| pattern.option != Purpose::NoiseIn);
    let filters = filters.map(|list| ("filtered:", format!("accesses were watched under {list}")));
    let idle = list(|pattern| !pattern.matched);
    let idle = idle
        .map(|list| ("no match:", format!("{list} named no code that threads ran side by side")));
    filters.into_iter().chain(idle)
}

fn as_option(pattern: &Pattern) -> String {
    let option = match pattern.option {
        Purpose::Only => "--only",
        Purpose::Exclude => "--exclude",
        Purpose::NoiseIn => "--noise-in",
    };
    format!("{option} '{}'", pattern.pattern)
}
