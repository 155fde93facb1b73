//! The phrases that text and SARIF share.

use crate::{Event, Finding, Lock, Memory, Place, Shared, Target, Thread, ThreadKind};
use std::collections::HashMap;
use unrace_model::{Action, Address, Certainty, FindingKind, LockMode, SharedKind, ThreadId};

/// How many threads, locks or variables a phrase names before it counts the rest.
const NAMED: usize = 6;

pub fn counted(count: u64, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        _ if noun.ends_with('s') => format!("{count} {noun}es"),
        _ => format!("{count} {noun}s"),
    }
}

/// "a, b and c", or past `limit`, "a, b and 7 more".
pub fn listed(items: impl ExactSizeIterator<Item = String>, limit: usize, word: &str) -> String {
    let others = items.len().saturating_sub(limit);
    let mut items: Vec<_> = items.take(if others > 1 { limit } else { usize::MAX }).collect();
    items.extend((others > 1).then(|| format!("{others} more")));
    match items.as_slice() {
        [others @ .., last] if !others.is_empty() => format!("{} {word} {last}", others.join(", ")),
        _ => items.concat(),
    }
}

/// "data race on `counter`".
pub fn title(finding: &Finding) -> String {
    format!("{}{}", finding.kind.in_words(), rest_of_title(finding))
}

pub fn rest_of_title(finding: &Finding) -> String {
    let mut rest = subject(finding).map(|subject| format!(" on {subject}")).unwrap_or_default();
    let certainty = match finding.certainty {
        Certainty::Observed => None,
        Certainty::Predicted => Some("predicted".to_owned()),
        Certainty::Suspected => Some("suspected".to_owned()),
    };
    let source = finding.is_from_plugin().then(|| format!("plug-in {}", finding.analyser));
    let remarks: Vec<_> = certainty.into_iter().chain(source).collect();
    if !remarks.is_empty() {
        rest += &format!(" ({})", remarks.join(", "));
    }
    rest
}

/// What the finding is about: `account.balance`, "a heap block of 16 bytes", or a cycle of locks.
pub fn subject(finding: &Finding) -> Option<String> {
    let (names, mut places) = (Names::of(finding), finding.subjects());
    let noun = match finding.kind {
        FindingKind::LockOrder | FindingKind::Misuse => "lock",
        FindingKind::Deadlock => "object",
        _ => "memory",
    };
    // Each wait tells what it is for, and a list of addresses adds nothing to that.
    places.retain(|place| place.name.is_some() || !finding.is_hang());
    let mut all = places.iter().map(|place| names.place(place, noun));
    match (finding.kind, places.first()) {
        (FindingKind::DataRace, Some(place)) => Some(names.memory(place)),
        (FindingKind::DataRace, None) if !finding.is_from_plugin() => Some("unknown memory".into()),
        (FindingKind::LockOrder, Some(first)) if places.len() > 1 => {
            let mut cycle: Vec<_> = all.by_ref().take(2 * NAMED).collect();
            cycle.extend((all.len() > 0).then(|| format!("{} more", all.len())));
            Some(format!("{} -> {}", cycle.join(" -> "), names.place(first, noun)))
        }
        (_, Some(_)) => Some(listed(all, NAMED, "and")),
        (_, None) => {
            let mut functions = Vec::new();
            for event in finding.events.iter().filter(|event| event.action == Action::Call) {
                if let Some(Target::Function { name, .. }) = &event.target {
                    let name = format!("`{}`", short_function(name));
                    functions.extend((!functions.contains(&name)).then_some(name));
                }
            }
            (!functions.is_empty()).then(|| listed(functions.into_iter(), NAMED, "and"))
        }
    }
}

/// What threads and objects are called within one finding.
pub struct Names<'a> {
    threads: HashMap<ThreadId, &'a Thread>,
    /// No address for a name that several objects have, as the locks of two heap blocks do.
    owners: HashMap<&'a str, Option<Address>>,
    spans_processes: bool,
}

impl<'a> Names<'a> {
    pub fn of(finding: &'a Finding) -> Self {
        Self::new(&finding.threads, &finding.events)
    }

    pub fn new(threads: &'a [Thread], events: &'a [Event]) -> Self {
        let mut owners = HashMap::new();
        for place in events.iter().filter_map(|event| event.target.as_ref()?.place()) {
            if let Some(name) = &place.name {
                let address = Some(place.location.address);
                let owner = owners.entry(name.as_str()).or_insert(address);
                *owner = address.filter(|_| *owner == address);
            }
        }
        let spans_processes = threads.iter().any(|thread| thread.process != threads[0].process);
        Self {
            threads: threads.iter().map(|thread| (thread.id, thread)).collect(),
            owners,
            spans_processes,
        }
    }

    pub fn thread(&self, id: ThreadId) -> String {
        let known = self.threads.get(&id);
        let label = match known.map(|thread| thread.kind) {
            Some(ThreadKind::Main) => "the main thread".to_owned(),
            Some(ThreadKind::Fiber) => format!("fiber {}", id.0),
            _ => format!("thread {}", id.0),
        };
        let name = known.and_then(|thread| thread.name.as_ref());
        let label = name.map(|name| format!("{label} \"{name}\"")).unwrap_or(label);
        self.process_of(id).map(|process| format!("{label} of {process}")).unwrap_or(label)
    }

    /// "process 4711 (server)", where there is more than one.
    pub fn process_of(&self, id: ThreadId) -> Option<String> {
        let thread = self.threads.get(&id).filter(|_| self.spans_processes)?;
        Some(match thread.program.as_str() {
            "" => format!("process {}", thread.process.0),
            program => format!("process {} ({program})", thread.process.0),
        })
    }

    /// "threads 1, 2 and 5".
    pub fn threads(&self, ids: &[ThreadId]) -> String {
        let mut ids = ids.to_vec();
        ids.sort_unstable();
        let labels: Vec<_> = ids.iter().map(|&id| self.thread(id)).collect();
        let numbers: Option<Vec<_>> =
            labels.iter().map(|label| Some(label.strip_prefix("thread ")?.to_owned())).collect();
        match numbers {
            Some(numbers) if ids.len() > 1 && !self.spans_processes => {
                format!("threads {}", listed(numbers.into_iter(), NAMED, "and"))
            }
            _ => listed(labels.into_iter(), NAMED, "and"),
        }
    }

    /// `noun` says what it is, if it has no name.
    pub fn place(&self, place: &Place, noun: &str) -> String {
        let address = place.location.address.0;
        match place.name.as_deref() {
            Some(name) if self.owners.get(name) == Some(&None) => {
                format!("`{name}` ({address:#x})")
            }
            Some(name) => format!("`{name}`"),
            None => format!("the {noun} at {address:#x}"),
        }
    }

    pub fn target(&self, target: &Target) -> String {
        let with_noun = |place: &Place, noun| match place.name {
            Some(_) => format!("the {noun} {}", self.place(place, noun)),
            None => self.place(place, noun),
        };
        match target {
            Target::Memory(place) => self.place(place, "memory"),
            Target::Lock { place, .. } => self.place(place, "lock"),
            Target::Condition(place) => with_noun(place, "condition variable"),
            Target::Semaphore(place) => with_noun(place, "semaphore"),
            Target::Barrier(place) => with_noun(place, "barrier"),
            Target::Futex(place) => with_noun(place, "futex"),
            Target::Thread { thread } => self.thread(*thread),
            Target::Child { process: Some(id) } => format!("process {}", id.0),
            Target::Child { process: None } => "a child process".to_owned(),
            Target::FileLock { path } if path.is_empty() => "a lock on a file".to_owned(),
            Target::FileLock { path } => format!("a lock on `{path}`"),
            Target::Function { name, arguments } => format!("`{}`", call(name, arguments)),
        }
    }

    /// The subject of a race, whose address would only distract.
    fn memory(&self, place: &Place) -> String {
        if let Some(name) = &place.name {
            return format!("`{name}`");
        }
        match &place.location.memory {
            Memory::Heap(block) => format!("a heap block of {}", counted(block.size, "byte")),
            Memory::Mapping(block) => match &block.shared {
                Some(shared) => shared_object(shared),
                None => format!("a mapping of {}", counted(block.size, "byte")),
            },
            Memory::Stack { thread, .. } => format!("the stack of {}", self.thread(*thread)),
            Memory::ThreadLocal { thread, .. } => {
                format!("a thread-local variable of {}", self.thread(*thread))
            }
            Memory::Global { .. } => "a global variable".to_owned(),
            Memory::Unknown => format!("address {:#x}", place.location.address.0),
        }
    }
}

pub fn shared_object(shared: &Shared) -> String {
    match (shared.kind, shared.name.as_deref()) {
        (SharedKind::SystemV, Some(id)) => format!("System V segment {id}"),
        (SharedKind::File, Some(path)) => match path.strip_prefix("/memfd:") {
            Some(name) => format!("the memfd \"{name}\""),
            None => format!("the file {path}"),
        },
        (SharedKind::Anonymous, _) => "anonymous shared memory".to_owned(),
        (_, None) => "shared memory".to_owned(),
    }
}

/// `remove(0x55d0c8a042a0, 7)`.
pub fn call(name: &str, arguments: &[u64]) -> String {
    let arguments: Vec<_> = arguments.iter().copied().map(value).collect();
    format!("{}({})", short_function(name), arguments.join(", "))
}

/// Types are not known, so what is small is taken for a number, and the rest for an address.
pub fn value(word: u64) -> String {
    i32::try_from(word as i64).map_or(format!("{word:#x}"), |number| number.to_string())
}

pub fn held(event: &Event) -> String {
    match event.locks.len() {
        0 => "no lock".to_owned(),
        _ => listed(event.locks.iter().map(lock), usize::MAX, "and"),
    }
}

pub fn lock(lock: &Lock) -> String {
    let name = match (&lock.name, lock.address) {
        (Some(name), _) => format!("`{name}`"),
        (None, Some(address)) => format!("the lock at {:#x}", address.0),
        (None, None) => "a lock".to_owned(),
    };
    if lock.mode == LockMode::Shared { format!("{name} for reading") } else { name }
}

pub fn capitalised(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().into_iter().flat_map(char::to_uppercase).chain(characters).collect()
}

/// Shortens a long C++ name by leaving out template arguments, and then parameters.
pub fn short_function(name: &str) -> String {
    const LONGEST: usize = 60;
    // In Rust's `<Type as Trait>::method`, the brackets hold what matters.
    if name.starts_with('<') {
        return name.to_owned();
    }
    let mut name = name.to_owned();
    for brackets in [['<', '>'], ['(', ')']] {
        if name.len() > LONGEST {
            name = elide(&name, brackets).unwrap_or(name);
        }
    }
    name
}

/// Nothing if the brackets do not pair up.
fn elide(name: &str, [open, close]: [char; 2]) -> Option<String> {
    let (mut short, mut inner) = (String::new(), String::new());
    let mut depth = 0_u32;
    for character in name.chars() {
        let names_operator = depth == 0
            && open == '<'
            && short.trim_end_matches(['<', '>', '-', '=']).ends_with("operator");
        if character == close && !names_operator {
            depth = depth.checked_sub(1)?;
            if depth == 0 {
                let is_kept = inner.len() <= 3 || inner == "anonymous namespace";
                short.push_str(if is_kept { &inner } else { "..." });
                inner.clear();
            }
        }
        if depth == 0 { &mut short } else { &mut inner }.push(character);
        depth += u32::from(character == open && !names_operator);
    }
    (depth == 0).then_some(short)
}

#[cfg(test)]
mod tests {
    use super::short_function;

    #[test]
    fn long_names_lose_their_arguments_but_not_their_operator() {
        let vector = "std::vector<unsigned long, std::allocator<unsigned long> >";
        let short = |tail: &str| short_function(&format!("{vector}::{tail}"));
        assert_eq!(short("push_back(int const&)"), "std::vector<...>::push_back(int const&)");
        assert_eq!(short("operator<<(int)"), "std::vector<...>::operator<<(int)");
        assert_eq!(short("operator->()"), "std::vector<...>::operator->()");
        assert_eq!(short_function("Box<long>::put(long)"), "Box<long>::put(long)");
    }
}
