//! A function's body as the steps that we write for it.

use std::rc::Rc;

use super::Options;
use super::accesses::{self, Access};
use super::locals::{Locals, Place};
use super::sweeps::Loop;
use super::syntax::{self, Call, Instruction};

#[derive(Clone)]
pub enum Step<'a> {
    /// The start of a block.
    Label(&'a str),
    Check(Access<'a>),
    CheckLanes(accesses::MaskedAccess<'a>),
    /// The first and the last thing in a loop with sweeps.
    CountRounds(Rc<Loop<'a>>),
    CheckSweeps(Rc<Loop<'a>>),
    /// Nothing to write: the line after it may end the epoch.
    MaySynchronise,
    Prefetch(&'a str),
    Caught,
    Exit,
    Keep,
}

/// A step, with the line of the input that it comes from.
pub type Line<'a> = (Step<'a>, &'a str);

pub fn blocks<'a, 'b>(lines: &'b [Line<'a>]) -> impl Iterator<Item = &'b [Line<'a>]> {
    lines.chunk_by(|_, (next, _)| !matches!(next, Step::Label(_)))
}

/// What to write for each line, with a check for every access.
pub fn plan<'a>(body: &[&'a str], is_watched: bool, options: Options) -> Vec<Line<'a>> {
    let locals = Locals::of(body);
    let mut steps = Vec::with_capacity(body.len());
    for &line in body {
        if let Some(name) = syntax::label(line) {
            steps.push((Step::Label(name), line));
            continue;
        }
        let instruction = Instruction::parse(line);
        let call = instruction.call();
        // An `invoke` is the program's own call of the runtime, and ends its block.
        let marked =
            call.as_ref().filter(|_| instruction.opcode != "invoke").and_then(accesses::marked);
        let mut found = Vec::from_iter(marked);
        if is_watched {
            found.extend(accesses::missed_transfer(
                &instruction,
                &locals,
                options.add_fields_of_locals,
            ));
            let copied = call.iter().flat_map(accesses::copied_arguments);
            found.extend(
                copied.filter(|access| locals.place(access.address) != Place::PrivateLocal),
            );
            let masked = call.as_ref().and_then(accesses::masked);
            steps.extend(masked.map(|access| (Step::CheckLanes(access), line)));
        }
        steps.extend(found.into_iter().map(|access| (Step::Check(access), line)));
        if marked.is_some() {
            continue;
        }
        if instruction.is_atomic() || call.as_ref().is_some_and(may_synchronise) {
            steps.push((Step::MaySynchronise, line));
        }
        match call.map(|call| (call.callee, call.arguments)) {
            Some(("@__tsan_func_exit", _)) => steps.push((Step::Exit, line)),
            Some(("@__cxa_begin_catch", _)) => {
                steps.extend([(Step::Caught, line), (Step::Keep, line)])
            }
            Some(("@llvm.prefetch.p0", arguments)) if is_watched => {
                steps.extend([
                    (Step::Prefetch(syntax::value_of(arguments[0])), line),
                    (Step::Keep, line),
                ]);
            }
            _ => steps.push((Step::Keep, line)),
        }
    }
    steps
}

fn may_synchronise(call: &Call) -> bool {
    !call.callee.starts_with("@llvm.")
        || ["@llvm.x86.", "@llvm.coro.", "@llvm.eh."]
            .iter()
            .any(|kind| call.callee.starts_with(kind))
}
