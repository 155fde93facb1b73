//! Drops each check that is sure to repeat an earlier one in the same epoch: on every path to it, a
//! check of the same access came after the last thing that could synchronise (after RedCard:
//! Flanagan and Freund, ECOOP 2013).

use std::collections::HashMap;

use super::accesses::Access;
use super::steps::{Line, Step, blocks};

/// Bounds the work, which would otherwise be quadratic in long functions.
const MOST_REMEMBERED: usize = 64;

type Checked<'a> = Vec<Access<'a>>;

pub fn drop_repeats<'a>(lines: &[Line<'a>]) -> Vec<Line<'a>> {
    let blocks: Vec<_> = blocks(lines).collect();
    let predecessors = predecessors(&blocks);
    // A block that has not been visited yet rules nothing out. From then on, its set only shrinks.
    let mut at_end: Vec<Option<Checked>> = vec![None; blocks.len()];
    let at_start = |at_end: &[Option<Checked<'a>>], block: usize| {
        let known = predecessors[block].iter().filter_map(|&other| at_end[other].clone());
        known.reduce(|so_far, other| common(so_far, &other)).unwrap_or_default()
    };
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (number, block) in blocks.iter().enumerate() {
            let mut checked = at_start(&at_end, number);
            block.iter().for_each(|(step, _)| _ = is_needed(step, &mut checked));
            let old = at_end[number].take();
            let old_count = old.as_ref().map(Vec::len);
            let new = old.map_or(checked.clone(), |old| common(old, &checked));
            has_changed |= old_count != Some(new.len());
            at_end[number] = Some(new);
        }
    }
    let needed = blocks.iter().enumerate().flat_map(|(number, block)| {
        let mut checked = at_start(&at_end, number);
        block.iter().filter(move |(step, _)| is_needed(step, &mut checked))
    });
    needed.cloned().collect()
}

fn is_needed<'a>(step: &Step<'a>, checked: &mut Checked<'a>) -> bool {
    match *step {
        Step::Check(access) if covers(checked, access) => return false,
        Step::Check(access) => {
            if checked.len() == MOST_REMEMBERED {
                checked.remove(0);
            }
            checked.push(access);
        }
        Step::MaySynchronise => checked.clear(),
        _ => {}
    }
    true
}

fn covers(checked: &Checked, access: Access) -> bool {
    checked.iter().any(|earlier| {
        (earlier.address, earlier.size) == (access.address, access.size)
            && (earlier.effect.writes() || !access.effect.writes())
    })
}

fn common<'a>(mut first: Checked<'a>, second: &Checked<'a>) -> Checked<'a> {
    first.retain(|&access| covers(second, access));
    first
}

/// From the comment that LLVM prints after each label. Only the entry block may have no label.
fn predecessors(blocks: &[&[Line]]) -> Vec<Vec<usize>> {
    let numbers: HashMap<_, _> = (blocks.iter().enumerate())
        .filter_map(|(number, block)| match block[0].0 {
            Step::Label(name) => Some((name, number)),
            _ => None,
        })
        .collect();
    let of = |block: &&[Line]| {
        let list = block[0].1.split_once("; preds = ").map_or("", |(_, list)| list);
        let names = super::syntax::local_names(list);
        names.map(|name| numbers.get(&name[1..]).copied().unwrap_or(0)).collect()
    };
    blocks.iter().map(of).collect()
}
