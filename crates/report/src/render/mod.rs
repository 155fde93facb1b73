//! The forms of a report: text for people, JSON for scripts, SARIF for code-scanning services.

mod background;
mod console;
mod json;
mod log;
mod narrowing;
mod palette;
mod rules;
mod sarif;
mod snippet;
mod statistics;
mod story;
mod summary;
mod text;
mod wording;

pub use console::Console;
pub use json::json;
pub(crate) use log::LOG_HEADING;
pub use palette::Palette;
pub(crate) use palette::Role;
pub use sarif::sarif;
pub use text::Text;
pub(crate) use wording::listed;
