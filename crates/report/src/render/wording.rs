//! The phrases that text and SARIF share.

use crate::{Block, Event, Finding, Lock, Memory, Origin, Stack, ThreadKind};
use unrace_model::{Action, FindingKind, LockMode, ThreadId};

pub fn counted(count: u64, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        _ if noun.ends_with('s') => format!("{count} {noun}es"),
        _ => format!("{count} {noun}s"),
    }
}

pub fn kind(kind: FindingKind) -> &'static str {
    kind.in_words()
}

/// What the finding is about: `account.balance`, or "a heap block of 16 bytes".
pub fn subject(finding: &Finding) -> String {
    if let Some(variable) = &finding.variable {
        return format!("`{variable}`");
    }
    let Some(location) = &finding.location else { return "unknown memory".to_owned() };
    match &location.memory {
        Memory::Heap(block) => format!("a heap block of {}", counted(block.size, "byte")),
        Memory::Mapping(block) => format!("a mapping of {}", counted(block.size, "byte")),
        Memory::Stack { thread: owner, .. } => format!("the stack of {}", thread(finding, *owner)),
        Memory::ThreadLocal { thread: owner, .. } => {
            format!("a thread-local variable of {}", thread(finding, *owner))
        }
        Memory::Global { .. } => "a global variable".to_owned(),
        Memory::Unknown => format!("address {:#x}", location.address.0),
    }
}

pub fn thread(finding: &Finding, id: ThreadId) -> String {
    let known = finding.thread(id);
    let label = match known.map(|thread| thread.kind) {
        Some(ThreadKind::Main) => "the main thread".to_owned(),
        Some(ThreadKind::Fiber) => format!("fiber {}", id.0),
        _ => format!("thread {}", id.0),
    };
    match known.and_then(|thread| thread.name.as_ref()) {
        Some(name) => format!("{label} \"{name}\""),
        None => label,
    }
}

/// "Earlier write of 8 bytes by thread 1, holding `lock`".
pub fn access(finding: &Finding, index: usize) -> String {
    let event = &finding.events[index];
    let action = match event.action {
        Action::Read => "read",
        Action::Write => "write",
        Action::AtomicRead => "atomic read",
        Action::AtomicWrite => "atomic write",
        Action::Free => "free",
        Action::Hold => "hold",
        Action::Lock => "lock",
        Action::Unlock => "unlock",
        Action::Destroy => "destroy",
        Action::Wait => "wait",
        Action::Exit => "exit",
        Action::Call => "call",
        Action::Run => "run",
    };
    let when = if index == 0 { "" } else { "earlier " };
    let size = event.size.map(|size| format!(" of {}", counted(size, "byte"))).unwrap_or_default();
    let by = thread(finding, event.thread);
    capitalised(&format!("{when}{action}{size} by {by}, holding {}", held(event)))
}

fn held(event: &Event) -> String {
    match event.locks.iter().map(lock).collect::<Vec<_>>().as_slice() {
        [] => "no lock".to_owned(),
        [only] => only.clone(),
        [others @ .., last] => format!("{} and {last}", others.join(", ")),
    }
}

fn lock(lock: &Lock) -> String {
    let name = match (&lock.name, lock.address) {
        (Some(name), _) => format!("`{name}`"),
        (None, Some(address)) => format!("the lock at {:#x}", address.0),
        (None, None) => "a lock".to_owned(),
    };
    if lock.mode == LockMode::Shared { format!("{name} for reading") } else { name }
}

/// The stacks that explain a finding, each under its heading: memory, then locks, then threads.
pub fn background(finding: &Finding) -> Vec<(String, &Stack)> {
    let mut stacks = Vec::new();
    match finding.location.as_ref().map(|location| &location.memory) {
        Some(Memory::Heap(block)) => stacks.push(made(finding, block, "heap block", "allocated")),
        Some(Memory::Mapping(block)) => stacks.push(made(finding, block, "mapping", "made")),
        _ => {}
    }
    for event in &finding.events {
        for held in &event.locks {
            let heading = format!("{} took {}", thread(finding, event.thread), lock(held));
            stacks.push((capitalised(&heading), &held.stack));
        }
    }
    for child in &finding.threads {
        if let Some(Origin { thread: parent, stack }) = &child.created {
            let (child, parent) = (thread(finding, child.id), thread(finding, *parent));
            stacks.push((capitalised(&format!("{child} was created by {parent}")), stack));
        }
    }
    stacks
}

fn made<'a>(finding: &Finding, block: &'a Block, noun: &str, verb: &str) -> (String, &'a Stack) {
    let holds = block.type_name.as_ref().map(|name| format!(" (`{name}`)")).unwrap_or_default();
    let heading = format!(
        "The memory is at offset {} in a {noun} of {}{holds}, {verb} by {}",
        block.offset,
        counted(block.size, "byte"),
        thread(finding, block.allocated.thread),
    );
    (heading, &block.allocated.stack)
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
