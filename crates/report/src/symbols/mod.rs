//! Names for addresses, from ELF and DWARF. A file is opened only when a finding points into it.

mod demangle;
mod die;
mod dwarf;
mod elf;
mod fields;
mod heap;
mod image;
mod index;
mod locals;
mod types;
mod words;

pub use elf::Space;
pub use fields::Usage;
pub use heap::{Contents, Line, Named};
pub use image::{Image, Variable};
pub use words::Words;

use crate::settings::path_in;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::Rc;
use unrace_model::{Module, Process};

/// Enough for one program and its libraries, however many programs a test suite runs.
const CACHED_IMAGES: usize = 64;

#[derive(Default)]
pub struct Symbols {
    /// The most recently used comes last.
    images: Vec<(FileVersion, Rc<Image>)>,
}

/// Tells a rebuilt file from the one it replaced.
#[derive(PartialEq, Eq)]
struct FileVersion {
    device: u64,
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

impl Symbols {
    pub fn image(&mut self, module: &Module, process: &Process) -> Option<Rc<Image>> {
        let path = replaced_file(module, process).unwrap_or_else(|| path_in(process, &module.path));
        let file = fs::metadata(&path).ok()?;
        let version = FileVersion {
            device: file.dev(),
            inode: file.ino(),
            size: file.size(),
            changed: (file.ctime(), file.ctime_nsec()),
        };
        let image = match self.images.iter().position(|(known, _)| *known == version) {
            Some(index) => self.images.remove(index).1,
            None => Rc::new(Image::open(&path)?),
        };
        if self.images.len() == CACHED_IMAGES {
            self.images.remove(0);
        }
        self.images.push((version, image.clone()));
        Some(image)
    }
}

/// Where the module's file is, if it was deleted or rebuilt while the process runs. Only root may
/// open a library that way, but no names are better than those of another build.
fn replaced_file(module: &Module, process: &Process) -> Option<PathBuf> {
    let folder = PathBuf::from(format!("/proc/{}", process.id.0));
    let maps = fs::read(folder.join("maps")).ok()?;
    let maps = String::from_utf8_lossy(&maps);
    let start = format!("{:08x}-", module.start.0 & !0xfff);
    let line =
        maps.lines().find(|line| line.starts_with(&start) && line.ends_with(" (deleted)"))?;
    Some(match process.modules.first() == Some(module) {
        true => folder.join("exe"),
        false => folder.join("map_files").join(line.split(' ').next()?.trim_start_matches('0')),
    })
}
