//! Names the memory that a finding or a lock is at.

use super::View;
use crate::symbols::{Contents, Image, Line, Named, Space, Usage, Variable, Words};
use crate::{Block, Location, Memory, Shared, Stack};
use std::rc::Rc;
use unrace_model::{Address, Module, Provenance, RawLocation, RawShared, Region, StackFrame};

/// The code that touched the memory.
pub struct Accesses<'a> {
    pub stacks: Vec<&'a Stack>,
    /// The size of the smallest access.
    pub extent: u64,
}

/// The innermost line of the user's code in a stack.
struct Site {
    image: Rc<Image>,
    pc: u64,
    inline_depth: usize,
    words: Words,
}

impl Site {
    fn line(&self) -> Line<'_> {
        Line { scopes: self.image.scopes(self.pc, self.inline_depth), words: self.words.clone() }
    }
}

impl<'a> View<'a> {
    /// Returns the name of the variable and field too.
    pub(super) fn location(
        &mut self,
        raw: &RawLocation,
        accesses: &Accesses,
    ) -> (Option<String>, Location) {
        let address = raw.address;
        let sites: Vec<_> = accesses.stacks.iter().filter_map(|stack| self.site(stack)).collect();
        let usage = Usage {
            extent: accesses.extent,
            lines: sites.iter().map(|site| site.words.clone()).collect(),
        };
        let parts =
            |variable: Option<Variable>| variable.map(|found| (found.path, found.object)).unzip();
        let (name, memory) = match &raw.region {
            Region::Heap { start, size, allocated } => {
                let offset = address.0.wrapping_sub(start.0);
                let (name, block) = self.block((offset, *size), allocated, None, &sites, &usage);
                (name, Memory::Heap(block))
            }
            Region::Mapping { start, size, mapped, shared } => {
                let offset = address.0.wrapping_sub(start.0);
                let (name, block) =
                    self.block((offset, *size), mapped, shared.as_ref(), &sites, &usage);
                (name, Memory::Mapping(block))
            }
            Region::Stack { owner, frame } => {
                let function = frame.and_then(|frame| self.frames(frame.pc).pop()?.function);
                let (name, object) =
                    parts(frame.and_then(|frame| self.local(frame, address, accesses, &usage)));
                (name, Memory::Stack { thread: *owner, function, object })
            }
            Region::ThreadLocal { owner, module_bias, offset } => {
                let module = self.process.modules.iter().find(|module| module.bias == *module_bias);
                let variable = module.and_then(|module| {
                    self.static_in(module, Space::ThreadLocal, *offset, accesses, &usage)
                });
                let (name, object) = parts(variable);
                (name, Memory::ThreadLocal { thread: *owner, object })
            }
            Region::Other => match self.module_at(address) {
                Some(module) => {
                    let in_file = address.0.wrapping_sub(module.bias.0);
                    let (name, object) =
                        parts(self.static_in(module, Space::Module, in_file, accesses, &usage));
                    (name, Memory::Global { module: self.path(module), object })
                }
                None => (None, Memory::Unknown),
            },
        };
        (name, Location { address, memory })
    }

    fn static_in(
        &mut self,
        module: &'a Module,
        space: Space,
        address: u64,
        accesses: &Accesses,
        usage: &Usage,
    ) -> Option<Variable> {
        self.image(module)?.static_at(space, address, usage, &self.running_in(module, accesses))
    }

    fn local(
        &mut self,
        frame: StackFrame,
        address: Address,
        accesses: &Accesses,
        usage: &Usage,
    ) -> Option<Variable> {
        let module = self.module_at(frame.pc)?;
        let pc = frame.pc.0.wrapping_sub(module.bias.0).wrapping_sub(1);
        self.image(module)?.local_at(
            frame,
            pc,
            address.0,
            usage,
            &self.running_in(module, accesses),
        )
    }

    /// The addresses in the module's file of the calls that led to the accesses.
    fn running_in(&self, module: &Module, accesses: &Accesses) -> Vec<u64> {
        let path = Some(self.path(module));
        let frames = accesses.stacks.iter().flat_map(|stack| &stack.frames);
        frames
            .filter(|frame| frame.module == path)
            .filter_map(|frame| frame.offset?.0.checked_sub(1))
            .collect()
    }

    fn block(
        &mut self,
        (offset, size): (u64, u64),
        by: &Provenance,
        shared: Option<&RawShared>,
        accesses: &[Site],
        usage: &Usage,
    ) -> (Option<String>, Block) {
        let allocated = self.origin(by);
        let allocation = self.site(&allocated.stack);
        let header = shared_pointer_header(&allocated.stack);
        let asked =
            shared.map(|shared| shared.length).filter(|&length| offset < length).unwrap_or(size);
        let named =
            offset.checked_sub(header).zip(asked.checked_sub(header)).and_then(|(offset, size)| {
                let accesses: Vec<_> = accesses.iter().map(Site::line).collect();
                let contents = Contents {
                    size,
                    offset,
                    is_shared_object: header > 0,
                    is_shared_memory: shared.is_some(),
                };
                contents.name(allocation.as_ref().map(Site::line).as_ref(), &accesses, usage)
            });
        let (name, type_name) =
            named.map(|Named { variable, type_name }| (variable, type_name)).unzip();
        let shared = shared.map(|RawShared { kind, name, offset, .. }| {
            let name = String::from_utf8_lossy(name);
            let name = Some(name.trim_end_matches(" (deleted)").to_owned())
                .filter(|name| !name.is_empty());
            Shared { kind: *kind, name, offset: *offset }
        });
        (name, Block { size, offset, type_name: type_name.flatten(), allocated, shared })
    }

    fn site(&mut self, stack: &Stack) -> Option<Site> {
        let outwards = &stack.frames[stack.site_index()?..];
        let frame = &outwards[0];
        let module =
            self.process.modules.iter().find(|module| Some(self.path(module)) == frame.module)?;
        Some(Site {
            image: self.image(module)?,
            pc: frame.offset?.0.checked_sub(1)?,
            inline_depth: outwards.iter().take_while(|frame| frame.inlined).count(),
            words: Words::at(&self.sources.lines(frame.file.as_ref()?), frame.line?),
        })
    }
}

/// `make_shared` puts the reference counts before the object.
fn shared_pointer_header(allocation: &Stack) -> u64 {
    let library = allocation.frames.iter().take_while(|frame| frame.system);
    let mut functions = library.filter_map(|frame| frame.function.as_deref());
    match functions.find(|name| name.contains("make_shared<") || name.contains("allocate_shared<"))
    {
        Some(libcxx) if libcxx.contains("std::__1::") => 24,
        Some(_) => 16,
        None => 0,
    }
}
