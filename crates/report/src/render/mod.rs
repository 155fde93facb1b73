//! The forms of a report: text for people, JSON for scripts, SARIF for code-scanning services.

mod console;
mod json;
mod palette;
mod sarif;
mod snippet;
mod text;
mod wording;

pub use console::Console;
pub use json::json;
pub use palette::Palette;
pub use sarif::sarif;
pub use text::Text;
