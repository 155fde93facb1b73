//! The first stage: from the addresses of a raw finding to names.

mod memory;

use crate::settings::path_in;
use crate::source::{Sources, tidy_path};
use crate::symbols::{Image, ModuleFiles, Symbols};
use crate::system::{is_our_runtime, is_start_up, is_system_code};
use crate::{Command, Event, Finding, Frame, Lock, Origin, Stack, Thread, ThreadKind};
use memory::Accesses;
use std::collections::HashMap;
use std::rc::Rc;
use unrace_model::{
    Action, Address, Module, Process, Provenance, RawEvent, RawFinding, RawLock, RawStack,
    RawThread, ThreadOrigin,
};

#[derive(Default)]
pub struct Resolver {
    symbols: Symbols,
    sources: Sources,
}

impl Resolver {
    pub fn resolve(&mut self, raw: &RawFinding, process: &Process) -> Finding {
        let mut view = View {
            symbols: &mut self.symbols,
            sources: &mut self.sources,
            process,
            files: ModuleFiles::of(process),
            images: HashMap::new(),
        };
        let events: Vec<_> = raw.events.iter().map(|event| view.event(event)).collect();
        // Freeing a block names none of its fields.
        let uses = events.iter().filter(|event| event.action != Action::Free);
        let accesses = Accesses {
            stacks: uses.clone().map(|event| &event.stack).collect(),
            extent: uses.filter_map(|event| event.size).min().unwrap_or(1),
        };
        let (variable, location) =
            raw.location.as_ref().map(|at| view.location(at, &accesses)).unzip();
        let mut threads: Vec<_> = raw.threads.iter().map(|thread| view.thread(thread)).collect();
        threads.sort_by_key(|thread| std::cmp::Reverse(thread.id));
        let command = process.command.iter().map(|word| String::from_utf8_lossy(word).into_owned());
        Finding {
            kind: raw.kind,
            analyser: raw.analyser.clone(),
            certainty: raw.certainty,
            variable: variable.flatten(),
            count: 1,
            location,
            events,
            threads,
            processes: vec![Command { id: process.id, command: command.collect() }],
        }
    }
}

/// The address space of one process, as one message describes it.
struct View<'a> {
    symbols: &'a mut Symbols,
    sources: &'a mut Sources,
    process: &'a Process,
    files: ModuleFiles<'a>,
    images: HashMap<&'a [u8], Option<Rc<Image>>>,
}

impl<'a> View<'a> {
    fn module_at(&self, address: Address) -> Option<&'a Module> {
        self.process.modules.iter().find(|module| (module.start..module.end).contains(&address))
    }

    fn image(&mut self, module: &'a Module) -> Option<Rc<Image>> {
        let open = || self.symbols.image(&self.files.path(module));
        self.images.entry(&module.path).or_insert_with(open).clone()
    }

    fn path(&self, module: &Module) -> String {
        tidy_path(&path_in(self.process, &module.path).to_string_lossy())
    }

    fn event(&mut self, raw: &RawEvent) -> Event {
        Event {
            action: raw.action,
            // The allocator may free more bytes than the program asked for.
            size: raw.size.filter(|_| raw.action != Action::Free),
            process: self.process.id,
            thread: raw.thread,
            stack: self.stack(&raw.stack),
            locks: raw.locks.iter().map(|lock| self.lock(lock)).collect(),
        }
    }

    fn lock(&mut self, raw: &RawLock) -> Lock {
        let stack = self.stack(&raw.acquired);
        let accesses = Accesses { stacks: vec![&stack], extent: 1 };
        Lock {
            name: raw.location.as_ref().and_then(|at| self.location(at, &accesses).0),
            address: raw.location.as_ref().map(|at| at.address),
            mode: raw.mode,
            stack,
        }
    }

    fn thread(&mut self, raw: &RawThread) -> Thread {
        let (kind, created) = match &raw.origin {
            ThreadOrigin::Main => (ThreadKind::Main, None),
            ThreadOrigin::Spawned(by) => (ThreadKind::Thread, Some(self.origin(by))),
            ThreadOrigin::Fiber(by) => (ThreadKind::Fiber, Some(self.origin(by))),
            ThreadOrigin::Library => (ThreadKind::Library, None),
        };
        Thread { id: raw.id, name: raw.name.clone(), kind, created }
    }

    fn origin(&mut self, raw: &Provenance) -> Origin {
        Origin { thread: raw.thread, stack: self.stack(&raw.stack) }
    }

    fn stack(&mut self, raw: &RawStack) -> Stack {
        let mut frames: Vec<_> = raw.frames.iter().flat_map(|&pc| self.frames(pc)).collect();
        if let Some(outermost) = frames.iter().rposition(|frame| !is_start_up(frame)) {
            frames.truncate(outermost + 1);
        }
        if let Some(function) = raw.intercepted.clone() {
            let function = Some(function);
            frames
                .insert(0, Frame { function, intercepted: true, system: true, ..Frame::default() });
        }
        Stack { frames, truncated: raw.truncated }
    }

    fn frames(&mut self, return_address: Address) -> Vec<Frame> {
        let call = Address(return_address.0.wrapping_sub(1));
        let Some(module) = self.module_at(call) else {
            return vec![Frame { offset: Some(return_address), ..Frame::default() }];
        };
        let pc = call.0.wrapping_sub(module.bias.0);
        let mut frames =
            self.image(module).map_or(vec![Frame::default()], |image| image.frames(pc));
        if frames.last().and_then(|frame| frame.function.as_deref()).is_some_and(is_our_runtime) {
            return Vec::new();
        }
        let path = self.path(module);
        for frame in &mut frames {
            frame.module = Some(path.clone());
            frame.offset = Some(Address(pc.wrapping_add(1)));
            frame.system = is_system_code(frame);
        }
        frames
    }
}
