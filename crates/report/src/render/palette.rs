//! Colour. Every name and source line passes through here, which also keeps it from steering the
//! terminal.

use anstyle::{AnsiColor, Style};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Palette {
    Plain,
    Colour,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Plain,
    Alarm,
    Warning,
    Success,
    Heading,
    Place,
    Faint,
}

impl Palette {
    pub(crate) fn paint(self, role: Role, text: &str) -> String {
        let style = match role {
            _ if self == Self::Plain => Style::new(),
            Role::Plain => Style::new(),
            Role::Alarm => AnsiColor::Red.on_default().bold(),
            Role::Warning => AnsiColor::Yellow.on_default().bold(),
            Role::Success => AnsiColor::Green.on_default().bold(),
            Role::Heading => Style::new().bold(),
            Role::Place => AnsiColor::Cyan.on_default(),
            Role::Faint => Style::new().dimmed(),
        };
        format!("{style}{}{style:#}", neutralise(text))
    }
}

/// Spells out control characters, and those that reverse the direction of text.
pub fn neutralise(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}
