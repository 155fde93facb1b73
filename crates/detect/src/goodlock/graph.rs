//! All orders so far. Adding one only appends it; repeats and dead locks are cleared out whenever
//! the list has grown fourfold, so time and memory stay in proportion to the distinct orders.

use super::components::components;
use super::directions::Directions;
use super::order::{Context, Link, LockId, Manner, Order, Sighting, mix, pair};
use super::search::{Place, Search};
use crate::{Finding, Slot};
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::{sync::Arc, vec, vec::Vec};
use core::cmp::Reverse;
use core::sync::atomic::AtomicU32;
use unrace_model::Address;

const LEAST_ROOM: usize = 1 << 14;
const GROWTH: usize = 4;
const SAMPLE: u64 = 128;
/// [`LockGraph::thin_out`] keeps this many of the first threads, and of the last.
const THREADS_KEPT: usize = 32;

#[derive(Default)]
pub struct LockGraph {
    pub(super) orders: Vec<Order>,
    /// Of the orders as they came, so it still has what a tidy has joined or dropped.
    directions: Directions,
    /// In orders. One with a long clock counts as several.
    weight: usize,
    weight_when_tidied: usize,
    searched: usize,
    has_cycles: bool,
    pub(super) reported: BTreeSet<Place>,
    pub(super) effort: usize,
    outcome: Outcome,
}

#[derive(Default, PartialEq)]
enum Outcome {
    #[default]
    Searching,
    Defeated,
    DefeatTold,
}

impl LockGraph {
    pub fn with_room_for(orders: usize) -> Self {
        Self { orders: Vec::with_capacity(orders), ..Self::default() }
    }

    #[inline]
    pub fn add(&mut self, orders: impl IntoIterator<Item = Order>) {
        if self.outcome != Outcome::Searching {
            return;
        }
        for order in orders {
            self.directions.add(&order);
            self.weight += weight(&order);
            self.orders.push(order);
        }
    }

    pub fn size(&self) -> usize {
        self.orders.len()
    }

    /// One more than the highest id of an outer or inner lock.
    pub(super) fn locks(&self) -> usize {
        self.directions.locks()
    }

    /// What reading and searching have cost so far, in steps of a few nanoseconds.
    pub fn effort(&self) -> usize {
        self.effort
    }

    /// Whether the last search met a cycle, even one that cannot close.
    pub fn has_cycles(&self) -> bool {
        self.has_cycles
    }

    pub fn reported(&self) -> impl Iterator<Item = Place> {
        self.reported.iter().copied()
    }

    /// All orders, with those of one context together.
    pub fn by_context(&mut self) -> impl Iterator<Item = Sighting<'_>> {
        self.orders.sort_unstable_by_key(|order| Arc::as_ptr(&order.context));
        self.orders.iter().map(Order::sighting)
    }

    /// It is time to search, and then to tidy.
    pub fn is_crowded(&self) -> bool {
        self.weight >= self.room()
    }

    pub fn has_new_orders(&self) -> bool {
        self.searched < self.orders.len()
    }

    /// Reports the cycles that have not been. Where none could close so far, one may later with no
    /// new order, because a thread repeats an old one at a worse time.
    pub fn search(&mut self, address: impl Fn(LockId) -> Address, found: &mut dyn FnMut(Finding)) {
        if !self.has_new_orders() && !self.has_cycles {
            return;
        }
        self.searched = self.orders.len();
        if self.directions.rule_out_cycles() {
            return;
        }
        // Each lock held leads to the next by an order, so the outer lock stands for them all.
        let edges = self.orders.iter().map(|order| (order.outer.0, order.inner.0));
        let mut component = components(self.locks(), edges);
        let of = |lock: LockId| component[lock.0 as usize];
        let tangled = self.orders.iter().filter(|order| of(order.outer) == of(order.inner));
        let tangled: Vec<_> = tangled.filter(|order| order.context.manner.may_wait).collect();
        self.has_cycles = !tangled.is_empty();
        if self.has_cycles {
            // A gate's own orders may be in another graph.
            let gates = tangled.iter().filter_map(|order| order.context.further.as_ref());
            let locks =
                gates.map(|list| list.highest.0 as usize + 1).fold(self.locks(), usize::max);
            component.resize(locks, 0);
            let steps = Search::new(tangled, &component)
                .and_then(|search| search.run(&mut self.reported, &address, found));
            match steps {
                Some(steps) => self.effort += steps,
                None => *self = Self { outcome: Outcome::Defeated, ..Self::default() },
            }
        }
    }

    /// True once, after a search was given up. The graph then stays empty.
    pub fn take_defeat(&mut self) -> bool {
        let is_news = self.outcome == Outcome::Defeated;
        if is_news {
            self.outcome = Outcome::DefeatTold;
        }
        is_news
    }

    /// Follows a search, which saw every order of the `dead` locks. Their ids are free afterwards.
    pub fn tidy(&mut self, dead: &[LockId]) {
        if let Some(highest) = dead.iter().max() {
            let mut burial =
                Burial { is_dead: vec![false; highest.0 as usize + 1], links: BTreeMap::new() };
            for lock in dead {
                burial.is_dead[lock.0 as usize] = true;
            }
            self.orders.retain_mut(|order| burial.rewrite(order).is_some());
        }
        if !self.is_mostly_distinct() {
            self.drop_repeats();
        }
        self.searched = self.orders.len();
        self.weight = self.orders.iter().map(weight).sum();
        self.weight_when_tidied = self.weight;
        if self.orders.capacity() < self.room() + LEAST_ROOM {
            // Untouched memory is free, and a copy is not.
            self.orders.reserve(self.room() * GROWTH * GROWTH);
        }
    }

    /// Follows a tidy. Of very many threads that differ in nothing but their slots, keeps some.
    pub fn thin_out(&mut self) {
        if self.is_mostly_distinct() {
            return;
        }
        let kind = |Order { outer, inner, context }: &Order| {
            (
                *outer,
                *inner,
                Manner { slot: Slot(0), ..context.manner }.key(context.further.as_ref()),
            )
        };
        self.orders.sort_unstable_by_key(|order| (kind(order), order.context.thread));
        let crowds = self.orders.chunk_by(|a, b| kind(a) == kind(b)).map(<[Order]>::len);
        let is_kept =
            |count| (0..count).map(move |at: usize| at.min(count - 1 - at) < THREADS_KEPT);
        let mut verdicts = Vec::from_iter(crowds.flat_map(is_kept)).into_iter();
        self.orders.retain(|_| verdicts.next() == Some(true));
        self.searched = self.orders.len();
    }

    fn drop_repeats(&mut self) {
        // Whatever is yet to come and could meet an earlier order could also meet the latest.
        self.orders.sort_unstable_by_key(|order| pair(order.outer.0, order.inner.0));
        for same_locks in self.orders.chunk_by_mut(|a, b| (a.outer, a.inner) == (b.outer, b.inner))
        {
            if same_locks.len() > 1 {
                same_locks
                    .sort_by_cached_key(|order| (order.context.key, Reverse(order.context.last())));
            }
        }
        self.orders.dedup_by_key(|order| order.likeness());
    }

    /// By a sample of the pairs of locks, which costs far less than a sort that removes nothing.
    fn is_mostly_distinct(&self) -> bool {
        let is_sampled =
            |order: &&Order| mix(0, pair(order.outer.0, order.inner.0)).is_multiple_of(SAMPLE);
        let sample: BTreeSet<_> =
            self.orders.iter().filter(is_sampled).map(|order| (order.outer, order.inner)).collect();
        sample.len() as u64 * SAMPLE > self.orders.len() as u64 * 3 / 4
    }

    fn room(&self) -> usize {
        (self.weight_when_tidied * GROWTH).max(LEAST_ROOM)
    }
}

fn weight(order: &Order) -> usize {
    1 + order.context.firm.width() / 32
}

/// Takes dead locks out of orders, and keeps what those say about the live ones.
struct Burial {
    is_dead: Vec<bool>,
    /// Each list with its live part. It is kept, so that its address stays its own.
    links: BTreeMap<*const Link, (Arc<Link>, Option<Arc<Link>>)>,
}

impl Burial {
    fn is_dead(&self, lock: LockId) -> bool {
        self.is_dead.get(lock.0 as usize) == Some(&true)
    }

    fn rewrite(&mut self, order: &mut Order) -> Option<()> {
        (!self.is_dead(order.inner)).then_some(())?;
        let old = &order.context;
        let (mut further, mut manner) = (self.live_part(old.further.as_ref()), old.manner);
        if self.is_dead(order.outer) {
            let next = further?;
            (order.outer, manner.outer) = (next.hold.lock, (next.hold.mode, next.hold.stack));
            further = next.outer.clone();
        } else if is_same(&further, &old.further) {
            return Some(());
        }
        manner.had_more = true;
        order.context = Arc::new(Context {
            key: manner.key(further.as_ref()),
            manner,
            further,
            thread: old.thread,
            firm: old.firm.clone(),
            last: AtomicU32::new(old.last().0),
        });
        Some(())
    }

    fn live_part(&mut self, list: Option<&Arc<Link>>) -> Option<Arc<Link>> {
        let (mut live, mut unseen) = (None, Vec::new());
        for link in core::iter::successors(list, |link| link.outer.as_ref()) {
            if let Some((_, known)) = self.links.get(&Arc::as_ptr(link)) {
                live = known.clone();
                break;
            }
            unseen.push(link);
        }
        for link in unseen.into_iter().rev() {
            if !self.is_dead(link.hold.lock) {
                let is_whole = is_same(&live, &link.outer);
                live = Some(if is_whole { link.clone() } else { Link::new(link.hold, live) });
            }
            self.links.insert(Arc::as_ptr(link), (link.clone(), live.clone()));
        }
        live
    }
}

fn is_same(first: &Option<Arc<Link>>, second: &Option<Arc<Link>>) -> bool {
    first.as_ref().map(Arc::as_ptr) == second.as_ref().map(Arc::as_ptr)
}
