//! One executable or library. Addresses here are those of its file.

use super::demangle::demangle;
use super::elf::{Elf, Reader, Space, SymbolTable};
use crate::source::tidy_path;
use crate::{Frame, Object};
use std::convert::Infallible;
use std::path::Path;

pub struct Image {
    symbols: SymbolTable,
    lines: Option<addr2line::Context<Reader>>,
}

impl Image {
    pub fn open(path: &Path) -> Option<Self> {
        let elf = Elf::open(path)?;
        let _ = elf.section_address(".eh_frame");
        let debug = elf.separate_debug_file(path).unwrap_or(elf);
        let Ok(dwarf) = gimli::Dwarf::load(|id| Ok::<_, Infallible>(debug.section(id.name())));
        Some(Self {
            symbols: debug.symbol_table(),
            lines: addr2line::Context::from_dwarf(dwarf).ok(),
        })
    }

    /// At least one frame; inlined ones come first.
    pub fn frames(&self, pc: u64) -> Vec<Frame> {
        let mut frames = Vec::new();
        let mut found =
            self.lines.as_ref().and_then(|lines| lines.find_frames(pc).skip_all_loads().ok());
        while let Some(Ok(Some(frame))) = found.as_mut().map(addr2line::FrameIter::next) {
            let place = frame.location.as_ref();
            frames.push(Frame {
                function: frame.function.and_then(|name| Some(demangle(&name.raw_name().ok()?))),
                file: place.and_then(|place| place.file).map(tidy_path),
                line: place.and_then(|place| place.line),
                inlined: true,
                ..Frame::default()
            });
        }
        let mut outermost = frames.pop().unwrap_or_default();
        outermost.inlined = false;
        let symbol = self.symbols.containing(Space::Module, pc);
        outermost.function = outermost.function.or(symbol.map(|symbol| demangle(&symbol.name)));
        frames.push(outermost);
        frames
    }

    pub fn symbol(&self, space: Space, address: u64) -> Option<Object> {
        let symbol = self.symbols.containing(space, address)?;
        let name = demangle(&symbol.name);
        let offset = address - symbol.address;
        Some(Object {
            symbol: Some(name.clone()),
            name,
            size: symbol.size,
            offset,
            file: None,
            line: None,
        })
    }
}
