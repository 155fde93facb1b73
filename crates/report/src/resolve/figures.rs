//! Names the sites, variables and locks that the statistics have counted.

use super::memory::Accesses;
use super::{Resolver, View};
use crate::statistics::Named;
use crate::{Memory, Stack};
use unrace_model::{Figures, Process, RawFigures, RawSubject};

impl Resolver {
    pub(crate) fn figures(&mut self, raw: &RawFigures, process: &Process) -> Figures<Named, Named> {
        let mut view = self.view(process);
        let sites = raw.sites.iter().map(|(site, count)| (site_of(&view.stack(site)), *count));
        let sites = sites.collect();
        let [variables, locks] = [&raw.variables, &raw.locks].map(|subjects| {
            subjects.iter().map(|(subject, uses)| (view.counted(subject), *uses)).collect()
        });
        Figures { events: raw.events.clone(), sites, variables, locks }
    }
}

impl View<'_> {
    fn counted(&mut self, raw: &RawSubject) -> Named {
        let stack = self.stack(&raw.stack);
        let accesses = Accesses { stacks: vec![&stack], extent: raw.size };
        let (name, location) = self.location(&raw.location, &accesses);
        let name = name.as_deref().map(without_indices);
        match location.memory {
            Memory::Global { object: Some(object), .. }
            | Memory::ThreadLocal { object: Some(object), .. }
            | Memory::Stack { object: Some(object), .. } => {
                Named { name, file: object.file, line: object.line }
            }
            Memory::Heap(block) | Memory::Mapping(block) => {
                Named { name, ..site_of(&block.allocated.stack) }
            }
            _ => Named { name, ..site_of(&stack) },
        }
    }
}

fn site_of(stack: &Stack) -> Named {
    let frame = stack.site().cloned().unwrap_or_default();
    Named { name: frame.function, file: frame.file.or(frame.module), line: frame.line }
}

/// The elements of an array count as one: `table[3].next` becomes `table[].next`.
fn without_indices(name: &str) -> String {
    let pieces = name.split('[').enumerate().map(|(number, piece)| {
        let rest = piece.trim_start_matches(|character: char| character.is_ascii_digit());
        if number > 0 && rest.starts_with(']') { rest } else { piece }
    });
    pieces.collect::<Vec<_>>().join("[")
}
