//! What explains a finding besides its events: its memory, the locks held, and its threads.

use super::story::Groups;
use super::wording::{self, Names, capitalised, counted};
use crate::{Block, Finding, Memory, Object, Origin, Place, Stack, Target, Thread, ThreadKind};
use unrace_model::{Action, FindingKind, ThreadId};

/// A cycle or a hang may have thousands of locks; this many are explained.
const EXPLAINED_PLACES: usize = 8;

fn explained(finding: &Finding) -> impl Iterator<Item = &Place> {
    finding.subjects().into_iter().take(EXPLAINED_PLACES)
}

/// Each stack under its heading.
pub fn stacks(finding: &Finding) -> Vec<(String, &Stack)> {
    let names = Names::of(finding);
    let mut stacks = Groups::<(String, &Stack), ()>::default();
    for place in explained(finding) {
        let (block, noun, verb) = match &place.location.memory {
            Memory::Heap(block) => (block, "heap block", "allocated"),
            Memory::Mapping(block) => (block, "mapping", "made"),
            _ => continue,
        };
        let Block { size, offset, type_name, allocated, shared } = block;
        // One element of an array explains the others.
        if stacks.all.iter().any(|((_, known), ())| *known == &allocated.stack) {
            continue;
        }
        let holds = type_name.as_ref().map(|name| format!(" (`{name}`)")).unwrap_or_default();
        let position = match shared {
            Some(shared) => format!("{} of {},", shared.offset, wording::shared_object(shared)),
            None => offset.to_string(),
        };
        let heading = format!(
            "{} is at offset {position} in a {noun} of {}{holds}, {verb} by {}",
            the_memory(finding, &names, place),
            counted(*size, "byte"),
            names.thread(allocated.thread),
        );
        stacks.get((heading, &allocated.stack));
    }
    let is_about_locks = matches!(finding.kind, FindingKind::LockOrder | FindingKind::Deadlock);
    let is_told = |stack: &Stack| {
        finding.events.iter().any(|event| event.action == Action::Hold && event.stack == *stack)
    };
    for event in finding.events.iter().filter(|_| !is_about_locks) {
        for held in event.locks.iter().filter(|held| !is_told(&held.stack)) {
            let heading = format!("{} took {}", names.thread(event.thread), wording::lock(held));
            stacks.get((capitalised(&heading), &held.stack));
        }
    }
    let mut stacks: Vec<_> = stacks.all.into_iter().map(|(stack, ())| stack).collect();
    stacks.extend(creations(&names, &finding.threads, finding.kind != FindingKind::DataRace));
    stacks
}

pub fn creations<'a>(
    names: &Names,
    threads: &'a [Thread],
    siblings_together: bool,
) -> Vec<(String, &'a Stack)> {
    let mut families = Groups::<_, Vec<ThreadId>>::default();
    for child in threads {
        if let Some(Origin { thread: parent, stack }) = &child.created {
            let is_process = child.kind == ThreadKind::Main;
            let alone = (!siblings_together).then_some(child.id);
            families.get((*parent, stack, is_process, alone)).push(child.id);
        }
    }
    let heading = |parent, is_process, children: &[ThreadId]| {
        let (was, parent) =
            (if children.len() == 1 { "was" } else { "were" }, names.thread(parent));
        // A process that executes another program is its own parent.
        let process =
            |&id: &ThreadId| names.process_of(id).unwrap_or_else(|| "the program".to_owned());
        capitalised(&match is_process {
            true => format!(
                "{} {was} started by {parent}",
                wording::listed(children.iter().map(process), EXPLAINED_PLACES, "and")
            ),
            false => format!("{} {was} created by {parent}", names.threads(children)),
        })
    };
    let told = |((parent, stack, is_process, _), children): (_, Vec<_>)| {
        (heading(parent, is_process, &children), stack)
    };
    families.all.into_iter().map(told).collect()
}

/// Says what kind of variable each place is in, unless it is an allocated block.
pub fn variables(finding: &Finding, path: impl Fn(&str) -> String) -> Vec<String> {
    let names = Names::of(finding);
    let mut sentences = Groups::<_, ()>::default();
    for sentence in explained(finding).filter_map(|place| variable(finding, &names, place, &path)) {
        sentences.get(sentence);
    }
    sentences.all.into_iter().map(|(sentence, ())| sentence).collect()
}

fn variable(
    finding: &Finding,
    names: &Names,
    place: &Place,
    path: impl Fn(&str) -> String,
) -> Option<String> {
    let memory = the_memory(finding, names, place);
    let (object, noun, whose) = match &place.location.memory {
        Memory::Global { module, object: None } => {
            return Some(format!("{memory} belongs to {}", path(module)));
        }
        Memory::Stack { thread, function: Some(function), object: None } => {
            let (function, owner) = (wording::short_function(function), names.thread(*thread));
            return Some(format!("{memory} is in the frame of {function} in {owner}"));
        }
        Memory::Global { object, .. } => (object, "global", String::new()),
        Memory::ThreadLocal { thread, object } => {
            (object, "thread-local", format!(" in {}", names.thread(*thread)))
        }
        Memory::Stack { thread, object, .. } => {
            (object, "local", format!(" on the stack of {}", names.thread(*thread)))
        }
        Memory::Heap(_) | Memory::Mapping(_) | Memory::Unknown => return None,
    };
    let Object { name, size, offset, file, line, .. } = object.as_ref()?;
    let mut text = format!("`{name}` is a {noun} variable of {}{whose}", counted(*size, "byte"));
    if let (Some(file), Some(line)) = (file, line) {
        text += &format!(", declared at {}:{line}", path(file));
    }
    if *offset > 0 && place.name.as_ref() == Some(name) {
        let what = if finding.kind == FindingKind::DataRace { "race" } else { "part meant" };
        text += &format!("; the {what} is at offset {offset}");
    }
    Some(text)
}

/// How a sentence about a place begins.
fn the_memory(finding: &Finding, names: &Names, place: &Place) -> String {
    let is_here = |target: &&Target| {
        target.place().is_some_and(|other| other.location.address == place.location.address)
    };
    match finding.events.iter().filter_map(|event| event.target.as_ref()).find(is_here) {
        _ if finding.kind == FindingKind::DataRace => "The memory".to_owned(),
        Some(target) => capitalised(&names.target(target)),
        None => capitalised(&names.place(place, "memory")),
    }
}
