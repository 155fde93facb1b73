//! Rewrites the body of one function.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use super::accesses::{self, Access};
use super::checks::Writer;
use super::linear::Definitions;
use super::locals::{Locals, Place};
use super::sweeps::{self, Loop};
use super::syntax::{self, Call, Instruction};
use super::{Options, Sources};

/// Bounds the work of looking for repeats, which would otherwise be quadratic in long functions.
const MOST_REMEMBERED: usize = 64;

#[derive(Clone)]
enum Step<'a> {
    /// The start of a block.
    Label(&'a str),
    Check(Access<'a>),
    CheckLanes(accesses::MaskedAccess<'a>),
    /// The first and the last thing in a loop with sweeps.
    CountRounds(Rc<Loop<'a>>),
    CheckSweeps(Rc<Loop<'a>>),
    Prefetch(&'a str),
    Caught,
    Exit,
    Keep,
}

pub fn rewrite<'a>(
    body: &[&'a str],
    is_watched: bool,
    options: Options,
    sources: &Sources<'a>,
    writer: &mut Writer<'a>,
) {
    let mut steps = plan(body, is_watched, options);
    // The pass gives no frame to a function in which it saw neither an access nor a call.
    let needs_frame =
        steps.iter().any(|(step, _)| matches!(step, Step::Check(_) | Step::CheckLanes(_)))
            && !body.iter().any(|line| line.contains("@__tsan_func_entry("));
    if options.inline {
        steps = with_sweeps(steps, body, sources);
    }
    let start = writer.text.len();
    let mut must_enter = needs_frame;
    let mut block = None;
    let mut last_pieces = HashMap::new();
    for (step, line) in steps {
        writer.location = syntax::debug_location(line);
        if must_enter && !matches!(step, Step::Label(_)) {
            writer.enter_function();
            must_enter = false;
        }
        match step {
            Step::Label(name) => {
                last_pieces.insert(block.replace(name), writer.split_block.take());
                writer.line(line);
            }
            Step::Check(access) => writer.check(access, options.inline),
            Step::CheckLanes(access) => writer.check_lanes(&access),
            Step::CountRounds(found) => writer.count_rounds(&found),
            Step::CheckSweeps(found) => writer.check_sweeps(&found),
            Step::Prefetch(address) => writer.prefetch(address),
            Step::Caught => writer.note_catch(),
            Step::Exit => writer.exit_function(),
            Step::Keep => {
                if needs_frame && line.starts_with("  ret ") {
                    writer.exit_function();
                }
                writer.line(line);
            }
        }
    }
    last_pieces.insert(block, writer.split_block.take());
    let rewritten = writer.text.split_off(start);
    for line in rewritten.lines() {
        if line.contains(" = phi ") {
            writer.line(&repair_phi(line, &last_pieces));
        } else {
            writer.line(line);
        }
    }
}

/// What to write for each line. An access is left out if it is sure to repeat an earlier one in the
/// same epoch: only straight code lies between them, and nothing in it could synchronise.
fn plan<'a>(body: &[&'a str], is_watched: bool, options: Options) -> Vec<(Step<'a>, &'a str)> {
    let locals = Locals::of(body);
    let mut steps = Vec::with_capacity(body.len());
    let mut labels = HashSet::new();
    let mut block = None;
    let mut checked: Vec<Access> = Vec::new();
    let mut checked_at_end: HashMap<Option<&str>, Vec<Access>> = HashMap::new();
    if body.first().is_some_and(|line| syntax::label(line).is_none()) {
        labels.extend(body.iter().filter_map(|line| syntax::label(line)));
    }
    for &line in body {
        if let Some(name) = syntax::label(line) {
            checked_at_end.insert(block.replace(name), checked);
            let only_predecessor = line.split_once("; preds = %").map(|(_, list)| list);
            let inherited = only_predecessor.filter(|list| !list.contains(',')).and_then(|name| {
                let is_unnamed_entry = !labels.is_empty() && !labels.contains(name);
                checked_at_end.get(&(!is_unnamed_entry).then_some(name))
            });
            checked = inherited.cloned().unwrap_or_default();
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
        for access in found {
            if !checked.contains(&access) && !checked.contains(&Access { writes: true, ..access }) {
                if checked.len() == MOST_REMEMBERED {
                    checked.remove(0);
                }
                checked.push(access);
                steps.push((Step::Check(access), line));
            }
        }
        if marked.is_some() {
            continue;
        }
        if instruction.is_atomic() || call.as_ref().is_some_and(may_synchronise) {
            checked.clear();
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

/// Replaces the checks in each loop that a check of a range can stand for.
fn with_sweeps<'a>(
    steps: Vec<(Step<'a>, &'a str)>,
    body: &[&'a str],
    sources: &Sources<'a>,
) -> Vec<(Step<'a>, &'a str)> {
    let definitions = std::cell::LazyCell::new(|| Definitions::of(body));
    let find = |block: &[(Step<'a>, &'a str)]| {
        let (Step::Label(label), heading) = block[0] else { return None };
        syntax::local_names(heading).any(|predecessor| predecessor[1..] == *label).then_some(())?;
        let (mut lines, mut accesses) = (Vec::new(), Vec::new());
        for &(ref step, line) in &block[1..] {
            let instruction = Instruction::parse(line);
            match *step {
                Step::Check(access) => accesses.push((access, line)),
                Step::Keep
                    if instruction.is_atomic()
                        || instruction.call().as_ref().is_some_and(may_synchronise) =>
                {
                    return None;
                }
                Step::Keep if !line.is_empty() && !line.trim_start().starts_with("#dbg") => {
                    lines.push(line)
                }
                _ => {}
            }
        }
        sweeps::find(label, &lines, &accesses, &definitions, |location| sources.place(location))
            .zip(lines.pop())
    };
    let mut rewritten = Vec::with_capacity(steps.len());
    for block in steps.chunk_by(|_, (next, _)| !matches!(next, Step::Label(_))) {
        let Some((found, branch)) = find(block) else {
            rewritten.extend_from_slice(block);
            continue;
        };
        let (found, mut checks) = (Rc::new(found), 0..);
        rewritten.extend([block[0].clone(), (Step::CountRounds(found.clone()), "")]);
        for (step, line) in &block[1..] {
            if std::ptr::eq(*line, branch) {
                rewritten.push((Step::CheckSweeps(found.clone()), branch));
            }
            let index = matches!(step, Step::Check(_)).then(|| checks.next()).flatten();
            if !found
                .sweeps
                .iter()
                .any(|sweep| index.is_some_and(|index| sweep.members.contains(&index)))
            {
                rewritten.push((step.clone(), line));
            }
        }
    }
    rewritten
}

fn may_synchronise(call: &Call) -> bool {
    !call.callee.starts_with("@llvm.")
        || ["@llvm.x86.", "@llvm.coro.", "@llvm.eh."]
            .iter()
            .any(|kind| call.callee.starts_with(kind))
}

/// Control now leaves a block from its last piece. `None` stands for the unnamed entry block.
fn repair_phi(line: &str, last_pieces: &HashMap<Option<&str>, Option<String>>) -> String {
    let repair = |incoming: &str| {
        let (value, block) = incoming.strip_suffix(" ]")?.rsplit_once(", %")?;
        let piece = last_pieces.get(&Some(block)).or(last_pieces.get(&None))?.as_ref()?;
        Some(format!("{value}, %{piece} ]"))
    };
    line.split_inclusive(" ]").map(|part| repair(part).unwrap_or_else(|| part.into())).collect()
}
