//! Rewrites the LLVM IR that clang has optimised and instrumented, just before code generation.
//!
//! It inlines the same-epoch check, so that the register allocator sees each call as a rare branch.
//! It also adds the accesses that clang's pass skips, drops those that are sure to be repeats, and
//! checks a loop's sweep over an array as a range.
//! It works on text, because a plug-in would have to be built for each release of LLVM.

mod accesses;
mod checks;
mod entries;
mod function;
mod linear;
mod locals;
mod repeats;
mod steps;
mod sweeps;
mod syntax;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use checks::Writer;

#[derive(Clone, Copy)]
pub struct Options {
    /// Pointless at -O0, where every value goes through memory at a branch.
    pub inline: bool,
    /// Neither repeats are dropped, nor sweeps made one check.
    pub checks_every_access: bool,
    /// Older passes ask whether a field's address escapes, when they should ask it of the whole local.
    pub add_fields_of_locals: bool,
}

/// The place in the source that each debug location names. Unrolling makes several for one place.
struct Sources<'a>(HashMap<&'a str, &'a str>);

impl<'a> Sources<'a> {
    fn of(lines: &[&'a str]) -> Self {
        let locations = lines.iter().filter_map(|line| line.split_once(" = !DILocation("));
        Self(
            locations
                .map(|(name, place)| {
                    (name, place.split(", atomGroup").next().unwrap_or(place).trim_end_matches(')'))
                })
                .collect(),
        )
    }

    fn place(&self, location: &'a str) -> &'a str {
        self.0.get(location.trim_start_matches(", !dbg ")).copied().unwrap_or(location)
    }
}

pub fn rewrite(module: &str, options: Options) -> String {
    let lines: Vec<&str> = module.lines().collect();
    let watched_attributes: HashSet<&str> = lines
        .iter()
        .filter_map(|line| line.strip_prefix("attributes ")?.split_once(" = "))
        .filter_map(|(group, list)| list.contains(" sanitize_thread ").then_some(group))
        .collect();

    let sources = Sources::of(&lines);
    let prologue = entries::prologue(&lines);
    let mut writer = Writer::default();
    let mut declared = HashSet::new();
    let mut rest = &lines[..];
    while let Some((&line, following)) = rest.split_first() {
        writer.line(entries::with_nop(line, &prologue).as_deref().unwrap_or(line));
        rest = following;
        if line.starts_with("declare ") || line.starts_with("define ") {
            declared.extend(line.split_once('@').and_then(|(_, name)| name.split('(').next()));
        }
        if line.starts_with("define ") {
            let is_watched = line.split(' ').any(|word| watched_attributes.contains(word));
            let body;
            (body, rest) = rest.split_at(rest.iter().position(|&line| line == "}").unwrap_or(0));
            function::rewrite(body, is_watched, options, &sources, &mut writer);
        }
    }
    for (name, declaration) in std::mem::take(&mut writer.needs) {
        if !declared.contains(name.as_str()) {
            writer.line(&declaration);
        }
    }
    writer.text
}
