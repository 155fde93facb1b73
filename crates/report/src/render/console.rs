//! Where text goes. A failed write never stops the run: the exit status and JSON still tell.

use super::Palette;
use super::palette::Role;
use std::env;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Console {
    #[default]
    Stderr,
    Stdout,
    File(PathBuf),
}

impl Console {
    /// Writes in one piece, so that the program's own output does not cut into the text.
    pub fn print(&self, mut text: impl FnMut(Palette) -> String) {
        match self {
            Self::Stderr => drop(write_to(io::stderr(), text)),
            Self::Stdout => drop(write_to(io::stdout(), text)),
            Self::File(path) => {
                if let Err(cause) = open_log(path).and_then(|log| write_to(log, &mut text)) {
                    Self::Stderr.error(&format!("cannot write to {}: {cause}", path.display()));
                    drop(write_to(io::stderr(), text));
                }
            }
        }
    }

    pub fn error(&self, message: &dyn Display) {
        self.print(|palette| {
            let label = palette.paint(Role::Alarm, "unrace: error:");
            format!("{label} {}\n", palette.paint(Role::Plain, &message.to_string()))
        });
    }
}

fn open_log(path: &Path) -> io::Result<File> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    File::options().create(true).append(true).open(path)
}

fn write_to(
    mut stream: impl Write + IsTerminal,
    mut text: impl FnMut(Palette) -> String,
) -> io::Result<()> {
    let is_refused = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
        || env::var_os("TERM").is_some_and(|terminal| terminal == "dumb");
    let palette =
        if stream.is_terminal() && !is_refused { Palette::Colour } else { Palette::Plain };
    stream.write_all(text(palette).as_bytes())?;
    stream.flush()
}
