//! Where text goes. A failed write never stops the run: the exit status and JSON still tell.

use super::Palette;
use super::palette::Role;
use std::env;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

type MakeRoom = dyn Fn(&mut dyn FnMut()) + Send + Sync;

static MAKE_ROOM: OnceLock<Box<MakeRoom>> = OnceLock::new();

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Console {
    #[default]
    Stderr,
    Stdout,
    File(PathBuf),
}

impl Console {
    /// For whatever else draws on the terminal: `make_room` is to call what it is given, which prints.
    pub fn share_terminal(make_room: impl Fn(&mut dyn FnMut()) + Send + Sync + 'static) {
        MAKE_ROOM.get_or_init(|| Box::new(make_room));
    }

    /// Writes in one piece, so that the program's own output does not cut into the text.
    pub fn print(&self, mut text: impl FnMut(Palette) -> String) {
        match self {
            Self::Stderr => with_room(&mut || drop(write_to(io::stderr(), &mut text))),
            Self::Stdout => with_room(&mut || drop(write_to(io::stdout(), &mut text))),
            Self::File(path) => {
                if let Err(cause) = open_log(path).and_then(|log| write_to(log, &mut text)) {
                    Self::Stderr.error(&format!("cannot write to {}: {cause}", path.display()));
                    with_room(&mut || drop(write_to(io::stderr(), &mut text)));
                }
            }
        }
    }

    pub fn note(&self, message: &str) {
        self.print(|palette| palette.paint(Role::Faint, &format!("unrace: {message}")) + "\n");
    }

    pub fn error(&self, message: &dyn Display) {
        self.print(|palette| {
            let label = palette.paint(Role::Alarm, "unrace: error:");
            format!("{label} {}\n", palette.paint(Role::Plain, &message.to_string()))
        });
    }
}

fn with_room(print: &mut dyn FnMut()) {
    match MAKE_ROOM.get() {
        Some(make_room) => make_room(print),
        None => print(),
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
