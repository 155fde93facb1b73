//! Where a process's own graph meets another that holds the orders of shared locks.
//!
//! A cycle can come in at a private lock that an order of the other graph takes, and go out at one
//! that such an order holds. The private orders on the way are *bridges*, and belong in both graphs.

use super::LockGraph;
use super::components::components;
use super::order::{LockId, Sighting};
use crate::Tick;
use alloc::collections::BTreeMap;

/// Those that have been handed out, by their likeness. Must be dropped when the graph is tidied.
#[derive(Default)]
pub struct Bridges(BTreeMap<(LockId, LockId, u64), Tick>);

impl Bridges {
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// Hands out those that are new, or have been repeated since.
    pub fn find(
        &mut self,
        graph: &LockGraph,
        entrances: &[LockId],
        exits: &[LockId],
        mut found: impl FnMut(Sighting),
    ) {
        let gateways = entrances.iter().chain(exits).map(|lock| lock.0 + 1);
        let outside = gateways.fold(graph.locks() as u32, u32::max);
        let edges = graph.orders.iter().map(|order| (order.outer.0, order.inner.0));
        let edges = edges
            .chain(entrances.iter().map(|lock| (outside, lock.0)))
            .chain(exits.iter().map(|lock| (lock.0, outside)));
        let component = components(outside as usize + 1, edges);
        let is_on_the_way =
            |lock: LockId| component[lock.0 as usize] == component[outside as usize];
        for order in &graph.orders {
            // The other graph may still know the gate that this one has forgotten.
            if is_on_the_way(order.outer)
                && is_on_the_way(order.inner)
                && !order.context.manner.had_more
            {
                let handed_out = self.0.entry(order.likeness()).or_default();
                if *handed_out < order.context.last() {
                    *handed_out = order.context.last();
                    found(order.sighting());
                }
            }
        }
    }
}
