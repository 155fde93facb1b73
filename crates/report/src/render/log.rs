//! A line of the log of every event.

use super::palette::neutralise;
use super::{Text, wording};
use crate::{Event, Memory, Place, Target};
use unrace_model::LogEntry;

pub const LOG_HEADING: &str =
    "# process thread  event     object                            place\n";

impl Text {
    /// `event` is that of the entry, with names.
    pub(crate) fn log_line(&self, entry: &LogEntry, event: &Event) -> String {
        let address = |place: &Place| format!("{:#x}", place.location.address.0);
        let mut object = match &event.target {
            Some(Target::Thread { thread }) => format!("thread {}", thread.0),
            Some(Target::Function { name, .. }) if entry.operation == "return" => {
                wording::short_function(name)
            }
            Some(Target::Function { name, arguments }) => wording::call(name, arguments),
            target => match target.as_ref().and_then(Target::place) {
                Some(place) => match (&place.name, &place.location.memory) {
                    // A block is named after its type, which others have too.
                    (Some(name), Memory::Heap(_) | Memory::Mapping(_)) => {
                        format!("{name} at {}", address(place))
                    }
                    (Some(name), _) => name.clone(),
                    (None, _) => address(place),
                },
                None => String::new(),
            },
        };
        let size = event.size.map(|size| wording::counted(size, "byte"));
        let remarks: Vec<_> = size.into_iter().chain(entry.remark.clone()).collect();
        if !remarks.is_empty() {
            object += &format!(" ({})", remarks.join(", "));
        }
        let site = event.stack.site().filter(|site| !site.intercepted);
        let mut place =
            site.map(|site| self.frame(site, super::Palette::Plain)).unwrap_or_default();
        if let Some(callee) = event.stack.frames.first().filter(|frame| frame.intercepted) {
            let comma = if place.is_empty() { "" } else { ", " };
            place +=
                &format!("{comma}in {}", neutralise(callee.function.as_deref().unwrap_or("??")));
        }
        let (operation, object) = (neutralise(&entry.operation), neutralise(object.trim_start()));
        let line = format!(
            "{:>9} {:>6}  {operation:<8}  {object:<32}  {place}",
            event.process.0, event.thread.0
        );
        format!("{}\n", line.trim_end())
    }
}
