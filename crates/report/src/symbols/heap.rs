//! What a heap block holds. DWARF does not say, so we ask which pointers and types the source lines
//! of the allocation and the accesses name. A wrong name is worse than none, so a type is taken only
//! if it fits the block, an access names the field that it has at the offset, and no other type
//! passes the same tests.

use super::die::Die;
use super::fields::{Field, Usage, VTABLE_POINTER, field_at, is_internal};
use super::words::Words;
use std::collections::{BTreeSet, HashSet};

/// The members through which `vector`, `unique_ptr` and `shared_ptr` point at their contents.
const OWNING_POINTERS: &[&str] =
    &["_M_start", "_M_ptr", "_M_head_impl", "__begin_", "__ptr_", "__value_"];

/// A line of the user's source.
pub struct Line<'a> {
    /// Its function and the blocks in it.
    pub scopes: Vec<Die<'a>>,
    pub words: Words,
}

pub struct Contents {
    pub size: u64,
    pub offset: u64,
    /// From `make_shared`, which rounds the size of its one object up.
    pub is_shared_object: bool,
    /// Programs ask for whole pages of that, and put a header or an array first.
    pub is_shared_memory: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Named {
    pub variable: String,
    pub type_name: Option<String>,
}

struct Pointee<'a> {
    type_: Die<'a>,
    /// The variable or member that points to it; none for a type that the line names itself.
    pointer: Option<String>,
}

impl Contents {
    pub fn name(
        &self,
        allocation: Option<&Line>,
        accesses: &[Line],
        usage: &Usage,
    ) -> Option<Named> {
        let mut names = BTreeSet::new();
        if let Some(line) = allocation {
            let receives = |pointee: &Pointee| {
                pointee.pointer.as_ref().is_none_or(|name| line.words.ends_at(name))
            };
            let received: Vec<_> = pointees(line).into_iter().filter(receives).collect();
            if self.is_at_vtable_pointer(&received, usage) {
                return Some(Named { variable: VTABLE_POINTER.to_owned(), type_name: None });
            }
            names.extend(received.iter().filter_map(|pointee| self.as_allocated(pointee, usage)));
        }
        if names.is_empty() {
            let used = accesses.iter().flat_map(pointees);
            names.extend(used.filter_map(|pointee| self.as_accessed(&pointee, usage)));
        }
        names.pop_first().filter(|_| names.is_empty())
    }

    fn is_just(&self, size: u64) -> bool {
        self.size == size
            || (self.is_shared_object && size.checked_next_multiple_of(8) == Some(self.size))
    }

    /// No line names this field, so every type that fits has to agree on it.
    fn is_at_vtable_pointer(&self, received: &[Pointee], usage: &Usage) -> bool {
        let fits = |pointee: &&Pointee| pointee.type_.size().is_some_and(|size| self.is_just(size));
        let mut fitting = received.iter().filter(fits).peekable();
        fitting.peek().is_some()
            && fitting.all(|pointee| {
                field_at(&pointee.type_, self.offset, usage).path.ends_with(VTABLE_POINTER)
            })
    }

    /// The allocation names this type, so the block may also be an array of it.
    fn as_allocated(&self, Pointee { type_, pointer }: &Pointee, usage: &Usage) -> Option<Named> {
        let bare = type_.bare();
        let size = bare.size().filter(|&size| size > 0 && size <= self.size)?;
        let is_flexible = || bare.members().last().is_some_and(|last| last.bytes.end == u64::MAX);
        let is_single = self.is_just(size) || (bare.is_record() && is_flexible());
        if !is_single
            && (self.is_shared_object
                || !self.size.is_multiple_of(size)
                || may_have_cookie(&bare, size))
        {
            return None;
        }
        let (index, offset) = if is_single {
            (None, self.offset)
        } else {
            (Some(self.offset / size), self.offset % size)
        };
        let field = field_at(type_, offset, usage);
        let index = index.map(|index| format!("[{index}]")).unwrap_or_default();
        let element = type_name(type_);
        let variable = if field.names.is_empty() {
            let pointer = pointer.as_ref().filter(|name| usage.mentions(name))?;
            let is_element =
                !bare.is_record() && (size == 1 || size == usage.extent || bare.is_array());
            let star = if is_single && field.path.is_empty() { "*" } else { "" };
            let index = if is_single && !field.path.is_empty() { "[0]" } else { &index };
            is_element.then(|| format!("{star}{pointer}{index}{}", field.path))?
        } else {
            field.names.last().filter(|name| usage.mentions(name))?;
            match &element {
                Some(element) => format!("{element}{index}{}", field.path),
                None => self.through_pointer(pointer.as_deref(), &index, &field.path)?,
            }
        };
        let length = if is_single { String::new() } else { format!("[{}]", self.size / size) };
        Some(Named { variable, type_name: element.map(|element| element + &length) })
    }

    /// Only an access names this type. A pointer field would not do, as the race may be behind it.
    fn as_accessed(&self, Pointee { type_, pointer }: &Pointee, usage: &Usage) -> Option<Named> {
        let may_be_header = self.is_shared_memory && type_.bare().is_record();
        let fits = |&size: &u64| {
            self.is_just(size) || (size < self.size && (may_be_header || is_open_ended(type_)))
        };
        let size = type_.size().filter(fits)?;
        let is_first = self.offset < size || is_open_ended(type_);
        let offset = match is_first {
            true => self.offset,
            false => self.offset.checked_rem(size).filter(|_| self.size.is_multiple_of(size))?,
        };
        let Field { path, names, is_exact_number, is_exact_object } =
            field_at(type_, offset, usage);
        let is_exact = is_exact_number || (is_exact_object && self.is_shared_memory);
        let field = names.last()?;
        let name = type_name(type_);
        let variable = name.as_ref().map(|name| format!("{name}{path}"));
        let variable = variable.or_else(|| self.through_pointer(pointer.as_deref(), "", &path))?;
        (is_exact && usage.lines.iter().all(|line| line.has(field)))
            .then_some(Named { variable, type_name: name.filter(|_| is_first) })
    }

    /// `shared->counter`, for the struct without a name that is often laid over shared memory.
    fn through_pointer(&self, pointer: Option<&str>, index: &str, path: &str) -> Option<String> {
        let pointer = pointer.filter(|_| self.is_shared_memory)?;
        Some(match index {
            "" => format!("{pointer}->{}", path.strip_prefix('.')?),
            _ => format!("{pointer}{index}{path}"),
        })
    }
}

/// Whether a struct ends in a flexible array, or in the array of one that older code uses for it.
fn is_open_ended(type_: &Die) -> bool {
    let last = type_.bare().members().pop().map(|member| member.type_.bare());
    last.is_some_and(|last| last.is_array() && matches!(last.dimensions()[..], [None | Some(1)]))
}

/// `new[]` puts a count before elements that have a destructor, which small ones could hide.
fn may_have_cookie(element: &Die, size: u64) -> bool {
    size <= 8
        && element
            .children()
            .iter()
            .any(|child| child.name().is_some_and(|name| name.starts_with('~')))
}

fn type_name(type_: &Die) -> Option<String> {
    // A record's own name, unlike its typedefs, is the same wherever it is used.
    let names = type_.aliases().filter(|alias| alias.name().is_some());
    names.last()?.qualified_name()
}

/// The types that the line names, and those that it can reach through the pointers that it names.
fn pointees<'a>(line: &Line<'a>) -> Vec<Pointee<'a>> {
    let mut found = Vec::new();
    let mut pending = Vec::new();
    let locals = line.scopes.iter().flat_map(Die::lineage).flat_map(|scope| scope.children());
    let locals = locals
        .filter(|die| matches!(die.tag(), gimli::DW_TAG_variable | gimli::DW_TAG_formal_parameter));
    let globals = line
        .scopes
        .first()
        .into_iter()
        .flat_map(|unit| line.words.iter().flat_map(|word| unit.named(word)));
    for die in locals.chain(globals) {
        let is_type = die.is_record() || die.tag() == gimli::DW_TAG_typedef;
        match die.name() {
            // In `job->title`, `job` is a variable, even if a struct has that name too.
            Some(name) if is_type && line.words.ends_at(without_arguments(&name)) => {
                found.push(Pointee { type_: die, pointer: None })
            }
            Some(name) if !is_type && (is_implicit(&name) || line.words.has(&name)) => {
                pending.extend(die.type_().map(|type_| (type_, name, true)));
            }
            _ => {}
        }
    }

    let mut seen = HashSet::new();
    while let Some((type_, name, is_followed)) = pending.pop() {
        let bare = type_.bare();
        if !seen.insert((bare.identity(), name.clone(), is_followed)) {
            continue;
        }
        if bare.is_record() {
            for member in bare.members() {
                // gcc calls a lambda's captures `__name`.
                let own_name = member.name.as_deref().map(|name| name.trim_start_matches("__"));
                match (own_name, member.name.as_deref()) {
                    (Some(own), _) if is_implicit(own) || line.words.has(own) => {
                        pending.push((member.type_, own.to_owned(), true));
                    }
                    (_, Some(other)) if !is_internal(other) => {}
                    (_, internal) => {
                        let owns = internal.is_some_and(|name| OWNING_POINTERS.contains(&name));
                        pending.push((member.type_, name.clone(), owns));
                    }
                }
            }
        } else if let Some(target) =
            bare.type_().filter(|_| is_followed && (bare.is_pointer() || bare.is_array()))
        {
            if bare.is_pointer() {
                found.push(Pointee { type_: target.clone(), pointer: Some(name.clone()) });
            }
            pending.push((target, name, true));
        }
    }
    found
}

fn without_arguments(template: &str) -> &str {
    template.split_once('<').map_or(template, |(name, _)| name)
}

fn is_implicit(name: &str) -> bool {
    name == "this" || name == "__closure"
}
