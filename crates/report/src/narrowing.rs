//! The code that the user has picked out by name: for watching, and for noise.

use crate::Frame;
use crate::suppressions::pattern_matches;
use crate::system::file_name;
use serde::Serialize;
use unrace_model::Question;

#[derive(Clone, Debug, Default)]
pub struct Narrowing {
    pub(crate) patterns: Vec<Pattern>,
    has_watched: bool,
    has_dropped: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Pattern {
    pub option: Purpose,
    pub pattern: String,
    /// Some code that was asked about has this name.
    pub matched: bool,
}

/// Each is named after its option.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Purpose {
    Only,
    Exclude,
    NoiseIn,
}

impl Narrowing {
    pub fn add(&mut self, option: Purpose, patterns: &[String]) {
        let new = |text: &String| Pattern { option, pattern: text.clone(), matched: false };
        self.patterns.extend(patterns.iter().map(new));
    }

    /// `frames` are those of one address, innermost first. The first of the user's own decides, so
    /// inlining changes nothing. With none, the caller must.
    pub(crate) fn answer(&mut self, question: Question, frames: &[Frame]) -> Option<bool> {
        let is_rest_watched = self.patterns.iter().all(|pattern| pattern.option != Purpose::Only);
        let own = frames.iter().find(|frame| !frame.system);
        Some(match question {
            Question::IsTheUsers => own.is_some().then_some(true)?,
            Question::IsNoisy => self.names(Purpose::NoiseIn, own?),
            Question::IsWatched => {
                let is_excluded = self.names(Purpose::Exclude, own?);
                let is_watched =
                    (self.names(Purpose::Only, own?) || is_rest_watched) && !is_excluded;
                self.has_watched |= is_watched;
                self.has_dropped |= !is_watched;
                is_watched
            }
        })
    }

    pub(crate) fn has_dropped_everything(&self) -> bool {
        self.has_dropped && !self.has_watched
    }

    fn names(&mut self, purpose: Purpose, frame: &Frame) -> bool {
        let function = frame.function.as_deref();
        let without_parameters = function.and_then(|name| Some(name.rsplit_once('(')?.0));
        let paths = [&frame.file, &frame.file_as_compiled, &frame.module];
        let paths = paths.into_iter().flatten().flat_map(|path| [path, file_name(path)]);
        let names: Vec<_> = function.into_iter().chain(without_parameters).chain(paths).collect();
        let mut is_named = false;
        for pattern in self.patterns.iter_mut().filter(|pattern| pattern.option == purpose) {
            if names.iter().any(|name| pattern_matches(&pattern.pattern, name)) {
                (pattern.matched, is_named) = (true, true);
            }
        }
        is_named
    }
}
