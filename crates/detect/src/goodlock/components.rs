//! Strongly connected components (Tarjan, 1972), without recursion and in four bytes an edge, which
//! a general graph library would not keep to.

use alloc::{vec, vec::Vec};

const UNSEEN: u32 = 0;
/// Above every number of a visit, so that finished nodes lower no link.
const FINISHED: u32 = 1 << 31;

/// For each node below `count`, a number that those on a cycle with it share.
pub fn components(count: usize, edges: impl Iterator<Item = (u32, u32)> + Clone) -> Vec<u32> {
    let (starts, targets) = adjacency(count, edges);
    let (mut low, mut visits) = (vec![UNSEEN; count], 0);
    // Each with its visit, and the next of its edges.
    let mut path = Vec::<(usize, u32, usize)>::new();
    let mut open = Vec::new();
    for root in 0..count {
        let mut entering = (low[root] == UNSEEN).then_some(root);
        while let Some(node) = entering.or(path.last().map(|step| step.0)) {
            if entering.take().is_some() {
                visits += 1;
                low[node] = visits;
                path.push((node, visits, starts[node] as usize));
                open.push(node);
            }
            let Some((_, visit, next)) = path.last_mut() else { break };
            for &target in &targets[*next..starts[node + 1] as usize] {
                if low[target as usize] == UNSEEN {
                    entering = Some(target as usize);
                    break;
                }
                low[node] = low[node].min(low[target as usize]);
                *next += 1;
            }
            if entering.is_none() {
                if low[node] == *visit {
                    let first = open.iter().rposition(|&other| other == node).unwrap_or(0);
                    open.drain(first..).for_each(|member| low[member] = FINISHED | *visit);
                }
                path.pop();
            }
        }
    }
    low
}

/// The targets of node `n` are at `starts[n]..starts[n + 1]`.
fn adjacency(
    count: usize,
    edges: impl Iterator<Item = (u32, u32)> + Clone,
) -> (Vec<u32>, Vec<u32>) {
    let mut starts = vec![0_u32; count + 1];
    edges.clone().for_each(|(from, _)| starts[from as usize] += 1);
    (1..=count).for_each(|node| starts[node] += starts[node - 1]);
    let mut targets = vec![0; starts[count] as usize];
    for (from, to) in edges {
        starts[from as usize] -= 1;
        targets[starts[from as usize] as usize] = to;
    }
    (starts, targets)
}
