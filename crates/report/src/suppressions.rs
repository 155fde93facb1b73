//! ThreadSanitizer's suppression files, matched as compiler-rt's `tsan_suppressions.cpp` does.
//!
//! We also read what it would refuse or silently never match: a byte-order mark, UTF-16, a type in
//! capitals, spaces round the colon. We refuse an empty pattern, which there hides every race.

use crate::source::decode;
use crate::{Finding, Frame, InputError, Memory, Stack};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use unrace_model::FindingKind;

const LARGEST_FILE: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Race,
    RaceTop,
    Mutex,
    Thread,
    Signal,
    Deadlock,
    CalledFromLib,
}

const KINDS: [(&str, Kind); 7] = [
    ("race", Kind::Race),
    ("race_top", Kind::RaceTop),
    ("mutex", Kind::Mutex),
    ("thread", Kind::Thread),
    ("signal", Kind::Signal),
    ("deadlock", Kind::Deadlock),
    ("called_from_lib", Kind::CalledFromLib),
];

#[derive(Clone, Debug, Default)]
pub struct Suppressions {
    rules: Vec<(Kind, String)>,
}

impl Suppressions {
    pub fn add_file(&mut self, path: &Path) -> Result<(), InputError> {
        let name = path.display();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
            .map_err(|cause| {
                InputError(format!("cannot read suppressions from {name}: {cause}"))
            })?;
        if bytes.len() as u64 > LARGEST_FILE {
            let limit = LARGEST_FILE >> 20;
            return Err(InputError(format!(
                "{name} is over {limit} MiB: is it a suppression file?"
            )));
        }
        self.add_text(&name.to_string(), &bytes)
    }

    /// `origin` names the text in errors.
    pub fn add_text(&mut self, origin: &str, text: &[u8]) -> Result<(), InputError> {
        for (line, number) in decode(text).lines().map(str::trim).zip(1..) {
            if !line.is_empty() && !line.starts_with('#') {
                let at_line = |cause| InputError(format!("{origin}:{number}: {cause}"));
                self.rules.push(parse_rule(line).map_err(at_line)?);
            }
        }
        Ok(())
    }

    pub fn hides(&self, finding: &Finding) -> bool {
        match finding.kind {
            FindingKind::DataRace => {
                finding.events.iter().any(|event| self.hides_access(&event.stack))
                    || finding.location.as_ref().is_some_and(|at| self.hides_global(&at.memory))
            }
            _ => false,
        }
    }

    fn hides_access(&self, stack: &Stack) -> bool {
        let called_from = match stack.frames.as_slice() {
            [callee, caller, ..] if callee.intercepted => caller.module.as_deref(),
            _ => None,
        };
        stack.frames.iter().any(|frame| self.matches_frame(Kind::Race, frame))
            || stack.frames.first().is_some_and(|top| self.matches_frame(Kind::RaceTop, top))
            || called_from.is_some_and(|module| self.matches(Kind::CalledFromLib, module))
    }

    fn hides_global(&self, memory: &Memory) -> bool {
        let Memory::Global { module, object: Some(object) } = memory else { return false };
        let names = [Some(&object.name), object.symbol.as_ref(), Some(module)];
        names.into_iter().flatten().any(|name| self.matches(Kind::Race, name))
    }

    fn matches_frame(&self, kind: Kind, frame: &Frame) -> bool {
        let names = [&frame.function, &frame.file, &frame.file_as_compiled, &frame.module];
        // Rules copied from ThreadSanitizer's reports call these by the name of its stand-in.
        let stand_in = frame
            .function
            .as_deref()
            .filter(|name| frame.intercepted && ["memcpy", "memmove", "memset"].contains(name));
        names.into_iter().flatten().any(|name| self.matches(kind, name))
            || stand_in.is_some_and(|name| self.matches(kind, &format!("__tsan_{name}")))
    }

    fn matches(&self, wanted: Kind, name: &str) -> bool {
        self.rules.iter().any(|(kind, pattern)| *kind == wanted && pattern_matches(pattern, name))
    }
}

fn parse_rule(line: &str) -> Result<(Kind, String), String> {
    let shown = |text: &str| text.chars().take(60).collect::<String>();
    let Some((name, pattern)) = line.split_once(':') else {
        return Err(format!(
            "`{}` has no type: write TYPE:PATTERN, as in `race:my_function`",
            shown(line)
        ));
    };
    let (name, pattern) = (name.trim(), pattern.trim());
    let Some(&(name, kind)) = KINDS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
    else {
        let known = KINDS.map(|(known, _)| known).join(", ");
        return Err(format!("unknown suppression type `{}`: use one of {known}", shown(name)));
    };
    if pattern.is_empty() {
        return Err(format!("`{name}:` has no pattern: add one, or `*` to match everything"));
    }
    if pattern.contains(char::REPLACEMENT_CHARACTER) {
        return Err("the pattern is not UTF-8: save the file as UTF-8".to_owned());
    }
    Ok((kind, pattern.to_owned()))
}

/// A pattern matches anywhere in a name. `*` is any text, `^` the start and `$` the end. As in
/// ThreadSanitizer, each piece takes its first occurrence for good, and what follows `$` is ignored.
fn pattern_matches(pattern: &str, name: &str) -> bool {
    let (at_start, pattern) =
        pattern.strip_prefix('^').map_or((false, pattern), |rest| (true, rest));
    let (at_end, pattern) =
        pattern.split_once('$').map_or((false, pattern), |(head, _)| (true, head));
    let mut rest = name;
    for (index, piece) in pattern.split('*').enumerate() {
        match rest.find(piece) {
            Some(found) if found == 0 || index > 0 || !at_start => {
                rest = &rest[found + piece.len()..]
            }
            _ => return false,
        }
    }
    !name.is_empty() && (!at_end || rest.is_empty() || pattern.ends_with('*'))
}

#[cfg(test)]
mod tests {
    use super::pattern_matches;

    #[test]
    fn patterns_match_as_in_threadsanitizer() {
        let matching = [
            ("queue", "my_queue_push"),
            ("^my_", "my_queue"),
            ("push$", "queue_push"),
            ("^push$", "push"),
            ("q*_p*h", "my_queue_push"),
            ("^*push", "queue_push"),
            ("queue*$", "queue_push"),
            ("*", "x"),
            ("push$ignored", "push"),
            ("a^b", "a^b"),
        ];
        let other = [
            ("Queue", "queue"),
            ("^queue", "my_queue"),
            ("queue$", "queue_push"),
            ("push*queue", "queue_push"),
            ("*", ""),
            ("^$", "x"),
            ("q.eue", "queue"),
            ("ab$", "abab"),
        ];
        for (pattern, name) in matching {
            assert!(pattern_matches(pattern, name), "{pattern} should match {name}");
        }
        for (pattern, name) in other {
            assert!(!pattern_matches(pattern, name), "{pattern} should not match {name}");
        }
    }
}
