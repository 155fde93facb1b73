//! Finds the accesses with which a loop sweeps over an array, so that one check of a range can stand
//! for many rounds (after BigFoot: Rhodes, Flanagan and Freund, PLDI 2017).
//!
//! The loop must be one block that cannot synchronise, and must know how many rounds it has left.
//! Each access is then sure to happen, and in the present epoch, so checking it early changes nothing.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use super::Sources;
use super::accesses::{Access, Size};
use super::linear::{Definitions, Linear};
use super::steps::{Line, Step, blocks};
use super::syntax::{self, Instruction};

pub struct Loop<'a> {
    pub label: &'a str,
    /// The blocks that lead into the loop, once for each edge.
    pub entries: Vec<&'a str>,
    pub end: End<'a>,
    pub sweeps: Vec<Sweep<'a>>,
}

/// The loop goes on until `counter`, which moves by `step`, equals `limit`.
pub struct End<'a> {
    pub kind: &'a str,
    pub counter: &'a str,
    pub limit: &'a str,
    pub step: i64,
    /// Or, with this, for as long as that comparison says it is below `limit`.
    pub while_below: Option<&'a str>,
}

/// In each round, `length` bytes from `first`, which then moves by `stride` and leaves no gap.
pub struct Sweep<'a> {
    pub first: Access<'a>,
    pub length: i64,
    pub stride: i64,
    pub location: &'a str,
    /// Which of the loop's accesses it stands for.
    pub members: Vec<usize>,
}

/// Replaces the checks in each loop that a check of a range can stand for.
pub fn check_as_ranges<'a>(
    steps: Vec<Line<'a>>,
    body: &[&'a str],
    sources: &Sources<'a>,
) -> Vec<Line<'a>> {
    let definitions = std::cell::LazyCell::new(|| Definitions::of(body));
    let find = |block: &[Line<'a>]| {
        let (Step::Label(label), heading) = block[0] else { return None };
        syntax::local_names(heading).any(|predecessor| predecessor[1..] == *label).then_some(())?;
        let (mut lines, mut accesses) = (Vec::new(), Vec::new());
        for &(ref step, line) in &block[1..] {
            match *step {
                Step::Check(access) => accesses.push((access, line)),
                Step::MaySynchronise => return None,
                Step::Keep if !line.is_empty() && !line.trim_start().starts_with("#dbg") => {
                    lines.push(line)
                }
                _ => {}
            }
        }
        find_loop(label, &lines, &accesses, &definitions, |location| sources.place(location))
            .zip(lines.pop())
    };
    let mut rewritten = Vec::with_capacity(steps.len());
    for block in blocks(&steps) {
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

/// `lines` are the block after its label, and `accesses` its checks with their lines. Accesses are
/// only joined if `source_of` gives their locations the same answer.
fn find_loop<'a>(
    label: &'a str,
    lines: &[&'a str],
    accesses: &[(Access<'a>, &'a str)],
    definitions: &Definitions<'a>,
    source_of: impl Fn(&'a str) -> &'a str,
) -> Option<Loop<'a>> {
    let instructions: Vec<_> = lines.iter().map(|line| Instruction::parse(line)).collect();
    let motion = Motion::of(label, &instructions, definitions);
    let end = motion.end(label, instructions.last()?)?;
    let phi = instructions.first().filter(|first| first.opcode == "phi")?;
    let entries = phi.incoming().map(|(_, block)| block).filter(|&block| block != label).collect();

    let mut groups: BTreeMap<_, Vec<(i64, i64, usize)>> = BTreeMap::new();
    for (index, &(access, line)) in accesses.iter().enumerate() {
        let address = definitions.linear(access.address);
        if let (Some(stride), Size::Bytes(size @ 1..=64)) = (motion.stride(&address), access.size) {
            let key =
                (source_of(syntax::debug_location(line)), access.effect, stride, address.terms);
            groups.entry(key).or_default().push((address.constant, size as i64, index));
        }
    }
    let mut sweeps: Vec<_> = groups
        .into_iter()
        .filter_map(|((_, _, stride, _), mut parts)| {
            parts.sort_unstable();
            let (start, _, first) = parts[0];
            let join = |end: i64, &(offset, size, _): &(i64, i64, usize)| {
                (offset <= end).then(|| end.max(offset.saturating_add(size)))
            };
            let length = parts.iter().try_fold(start, join)? - start;
            let (first, line) = accesses[first];
            let members = parts.iter().map(|&(_, _, index)| index).collect();
            let location = syntax::debug_location(line);
            (stride != 0 && stride.unsigned_abs() <= length as u64).then_some(Sweep {
                first,
                length,
                stride,
                location,
                members,
            })
        })
        .collect();
    sweeps.sort_by_key(|sweep| sweep.members.iter().copied().min());
    (!sweeps.is_empty()).then_some(Loop { label, entries, end, sweeps })
}

/// How values change from one round to the next.
struct Motion<'a, 'b> {
    definitions: &'b Definitions<'a>,
    defined_inside: HashSet<&'a str>,
    steps: HashMap<&'a str, i64>,
}

impl<'a, 'b> Motion<'a, 'b> {
    fn of(label: &str, instructions: &[Instruction<'a>], definitions: &'b Definitions<'a>) -> Self {
        let step_of = |phi: &Instruction<'a>| {
            let (next, _) = phi.incoming().find(|&(_, block)| block == label)?;
            let step =
                definitions.linear(next).plus(Linear::opaque(phi.result?), -1).as_constant()?;
            Some((phi.result?, step))
        };
        Self {
            definitions,
            defined_inside: instructions
                .iter()
                .filter_map(|instruction| instruction.result)
                .collect(),
            steps: instructions
                .iter()
                .filter(|instruction| instruction.opcode == "phi")
                .filter_map(step_of)
                .collect(),
        }
    }

    fn stride(&self, value: &Linear) -> Option<i64> {
        value.terms.iter().try_fold(0_i64, |stride, (term, &times)| match self.steps.get(term) {
            Some(step) => stride.checked_add(step.checked_mul(times)?),
            None => (!self.defined_inside.contains(term)).then_some(stride),
        })
    }

    fn end(&self, label: &str, branch: &Instruction<'a>) -> Option<End<'a>> {
        let operands = syntax::operands(branch.rest);
        let (true, [condition, if_true, if_false, ..]) = (branch.opcode == "br", &operands[..])
        else {
            return None;
        };
        let goes_on =
            [if_true, if_false].map(|target| target.strip_prefix("label %") == Some(label));
        let condition = condition.strip_prefix("i1 ")?;
        let comparison = self
            .definitions
            .instruction(condition)
            .filter(|definition| definition.opcode == "icmp")?;
        let predicate = comparison.rest.trim_start_matches("samesign ").split(' ').next()?;
        let (kind, left, right) = comparison.scalar_operands()?;
        let [left_step, right_step] =
            [left, right].map(|side| self.stride(&self.definitions.linear(side)));
        let (counter, limit, step, below) = match (left_step?, right_step?) {
            (0, 0) => return None,
            (step, 0) => (left, right, step, "lt"),
            (0, step) => (right, left, step, "gt"),
            _ => return None,
        };
        let while_below = match (predicate, goes_on) {
            ("eq", [false, true]) | ("ne", [true, false]) => None,
            (_, [true, false]) if predicate.ends_with(below) && step > 0 => Some(condition),
            _ => return None,
        };
        (["i32", "i64", "ptr"].contains(&kind) && i32::try_from(step).is_ok()).then_some(End {
            kind,
            counter,
            limit,
            step,
            while_below,
        })
    }
}
