//! The report that people read.

use super::palette::{Palette, Role};
use super::snippet::snippet;
use super::wording::{self, capitalised, counted};
use crate::source::Sources;
use crate::system::file_name;
use crate::{Finding, Frame, Memory, Object, Report, Stack, ThreadKind, Verdict};
use std::path::{Path, PathBuf};

pub struct Text {
    /// Paths under this folder are shown relative to it.
    base: PathBuf,
    sources: Sources,
}

impl Default for Text {
    fn default() -> Self {
        Self { base: std::env::current_dir().unwrap_or_default(), sources: Sources::default() }
    }
}

impl Text {
    pub fn finding(&mut self, finding: &Finding, palette: Palette) -> String {
        let title = palette.paint(Role::Alarm, &format!("unrace: {}", wording::kind(finding.kind)));
        let subject = palette.paint(Role::Heading, &format!("on {}", wording::subject(finding)));
        let mut paragraphs = vec![vec![format!("{title} {subject}")]];

        for (index, event) in finding.events.iter().enumerate() {
            let heading = palette.paint(Role::Heading, &wording::access(finding, index));
            paragraphs.push(self.stack(&heading, &event.stack, true, palette));
        }
        let sentence = |text: String| vec![format!("  {}.", palette.paint(Role::Plain, &text))];
        paragraphs.extend(self.variable(finding).map(sentence));
        for (heading, stack) in wording::background(finding) {
            paragraphs.push(self.stack(
                &palette.paint(Role::Plain, &heading),
                stack,
                false,
                palette,
            ));
        }
        for thread in finding.threads.iter().filter(|thread| thread.kind == ThreadKind::Library) {
            let thread = capitalised(&wording::thread(finding, thread.id));
            paragraphs.push(sentence(format!("{thread} was started inside a library")));
        }
        let mut closing = Vec::new();
        for process in &finding.processes {
            let line = format!("In process {}: {}", process.id.0, command_line(&process.command));
            closing.push(format!("  {}", palette.paint(Role::Faint, &line)));
        }
        let mut sites = finding.events.iter().filter_map(|event| event.stack.site());
        if sites.any(|site| site.file.is_none()) {
            closing.push("  Compile with -g, and do not strip, to see source lines.".to_owned());
        }
        paragraphs.push(closing);
        paragraphs.iter().map(|lines| lines.join("\n") + "\n\n").collect()
    }

    /// The verdict, a line for each bug, and whatever was not watched.
    pub fn summary(&self, report: &Report, palette: Palette) -> String {
        let bugs = counted(report.findings.len() as u64, "data race");
        let (role, verdict) = match report.verdict() {
            Verdict::Found => (Role::Alarm, format!("found {bugs}")),
            Verdict::Incomplete => {
                (Role::Warning, "nothing found, but the run is incomplete".into())
            }
            Verdict::Clean => (Role::Success, "no data race found".into()),
        };
        let mut headline = palette.paint(role, &format!("unrace: {verdict}"));
        if report.stats.processes > 1 {
            headline += &format!(" in {}", counted(report.stats.processes as u64, "process"));
        }
        if report.stats.suppressed > 0 {
            headline += &format!(" ({} suppressed)", report.stats.suppressed);
        }
        let mut lines = vec![headline];
        lines.extend(report.findings.iter().map(|finding| self.summary_line(finding, palette)));
        let warn = |label: &str, text: &str| {
            format!(
                "  {} {}",
                palette.paint(Role::Warning, label),
                palette.paint(Role::Plain, text)
            )
        };
        lines.extend(report.incomplete.iter().map(|why| warn("incomplete:", &format!("{why}."))));
        if !report.unwatched.is_empty() {
            let names: Vec<_> = report.unwatched.iter().map(|path| file_name(path)).collect();
            lines.push(warn(
                "not watched:",
                &format!("{} (not built by `unrace cc`)", names.join(", ")),
            ));
        }
        lines.join("\n") + "\n"
    }

    fn summary_line(&self, finding: &Finding, palette: Palette) -> String {
        let sites = finding.events.iter().filter_map(|event| event.stack.site());
        let mut places: Vec<_> = sites
            .filter_map(|site| self.place(site))
            .map(|place| palette.paint(Role::Place, &place))
            .collect();
        places.dedup();
        let subject = palette.paint(Role::Plain, &wording::subject(finding));
        let times =
            if finding.count == 1 { "once".to_owned() } else { counted(finding.count, "time") };
        format!("  {subject} at {}, seen {times}", places.join(" and "))
    }

    /// Says what kind of variable the memory is, unless it is an allocated block.
    fn variable(&self, finding: &Finding) -> Option<String> {
        let owner = |id| wording::thread(finding, id);
        let (object, noun, whose) = match &finding.location.as_ref()?.memory {
            Memory::Global { module, object: None } => {
                return Some(format!("The memory belongs to {}", self.path(module)));
            }
            Memory::Stack { thread, function: Some(function), object: None } => {
                let function = wording::short_function(function);
                return Some(format!(
                    "The memory is in the frame of {function} in {}",
                    owner(*thread)
                ));
            }
            Memory::Global { object, .. } => (object, "global", String::new()),
            Memory::ThreadLocal { thread, object } => {
                (object, "thread-local", format!(" in {}", owner(*thread)))
            }
            Memory::Stack { thread, object, .. } => {
                (object, "local", format!(" on the stack of {}", owner(*thread)))
            }
            Memory::Heap(_) | Memory::Mapping(_) | Memory::Unknown => return None,
        };
        let Object { name, size, offset, file, line, .. } = object.as_ref()?;
        let mut text =
            format!("`{name}` is a {noun} variable of {}{whose}", counted(*size, "byte"));
        if let (Some(file), Some(line)) = (file, line) {
            text += &format!(", declared at {}:{line}", self.path(file));
        }
        if *offset > 0 && finding.variable.as_ref() == Some(name) {
            text += &format!("; the race is at offset {offset}");
        }
        Some(text)
    }

    /// An access is shown with its source and every frame. Other stacks start where the user's code
    /// called the library.
    fn stack(
        &mut self,
        heading: &str,
        stack: &Stack,
        is_access: bool,
        palette: Palette,
    ) -> Vec<String> {
        let Some(site) = stack.site_index() else {
            return vec![format!("  {heading}, at an unknown place.")];
        };
        let first = if is_access { 0 } else { site.saturating_sub(1) };
        let last_own = stack.frames.iter().rposition(|frame| !frame.system);
        let end = last_own.map_or(stack.frames.len(), |last| last + 1);
        let faint = |text: String| format!("    {}", palette.paint(Role::Faint, &text));

        let mut lines = vec![format!("  {heading}:")];
        let mut index = first;
        for recursion in stack.frames[first..end].chunk_by(PartialEq::eq) {
            let frame = &recursion[0];
            lines.push(format!("    {}", self.frame(frame, palette)));
            if is_access
                && index == site
                && let (Some(file), Some(line)) = (&frame.file, frame.line)
            {
                let source = snippet(&self.sources.lines(file), line, palette);
                lines.extend(source.iter().map(|line| format!("      {line}")));
            }
            if recursion.len() > 1 {
                lines.push(faint(format!(
                    "... the same frame {}",
                    counted(recursion.len() as u64 - 1, "more time")
                )));
            }
            index += recursion.len();
        }
        if stack.truncated {
            lines.push(faint("... deeper calls than unrace records".to_owned()));
        } else if end < stack.frames.len() {
            let hidden = counted((stack.frames.len() - end) as u64, "library frame");
            lines.push(faint(format!("... {hidden}")));
        }
        lines
    }

    fn frame(&self, frame: &Frame, palette: Palette) -> String {
        let (name_role, place_role) =
            if frame.system { (Role::Faint, Role::Faint) } else { (Role::Plain, Role::Place) };
        let name = frame.function.as_deref().map_or("??".to_owned(), wording::short_function);
        let name = palette.paint(name_role, &name);
        match self.place(frame) {
            Some(place) => {
                format!(
                    "{name} {} {}",
                    palette.paint(Role::Faint, "at"),
                    palette.paint(place_role, &place)
                )
            }
            None => name,
        }
    }

    fn place(&self, frame: &Frame) -> Option<String> {
        match (&frame.file, frame.line, &frame.module, frame.offset) {
            (Some(file), Some(line), ..) => Some(format!("{}:{line}", self.path(file))),
            (Some(file), None, ..) => Some(self.path(file)),
            (None, _, Some(module), Some(offset)) => {
                Some(format!("{}+{:#x}", file_name(module), offset.0))
            }
            (None, _, _, address) => address.map(|address| format!("{:#x}", address.0)),
        }
    }

    fn path(&self, path: &str) -> String {
        let base = self.base.to_string_lossy();
        let relative = Path::new(path).strip_prefix(&*base).ok().filter(|_| base != "/");
        relative.map_or(path.to_owned(), |relative| relative.display().to_string())
    }
}

fn command_line(words: &[String]) -> String {
    const LONGEST: usize = 120;
    let line = words.join(" ");
    match line.char_indices().nth(LONGEST) {
        Some((cut, _)) => format!("{}...", &line[..cut]),
        None => line,
    }
}
