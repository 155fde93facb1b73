//! One thread's side of Goodlock. It needs no lock, and lets most repeats go unrecorded.

use super::order::{Context, Hold, Link, Manner, Order, Sighting, mix, pair};
use crate::ThreadClock;
use alloc::{sync::Arc, vec::Vec};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use unrace_model::ThreadId;

const CONTEXTS: usize = 64;
const RECENT: usize = 256;

pub struct Nesting {
    /// The locks that the thread held, besides the outer one, when it last nested that deep.
    links: Vec<Arc<Link>>,
    /// How many of those it is known to hold still.
    checked: usize,
    contexts: [Option<Current>; CONTEXTS],
    contexts_made: u32,
    /// Fingerprints of orders that have been recorded.
    recent: [u64; RECENT],
}

struct Current {
    context: Arc<Context>,
    key: u64,
    phase: u32,
    serial: u32,
}

/// A thread has taken a lock that it did not hold.
pub struct Acquisition<'a> {
    pub thread: ThreadId,
    pub clock: &'a ThreadClock,
    pub new: Hold,
    pub may_wait: bool,
    /// Its address is above that of the last lock that the thread took, of those that it holds.
    pub ascends: bool,
    /// How many locks it held before.
    pub held: usize,
    /// How many of the first of those are sure to be as at the last call. Zero is always right.
    pub unchanged: usize,
    /// Must change before an id goes to another lock.
    pub era: u32,
}

impl Default for Nesting {
    fn default() -> Self {
        let contexts = [const { None }; CONTEXTS];
        Self { links: Vec::new(), checked: 0, contexts, contexts_made: 0, recent: [0; RECENT] }
    }
}

impl Nesting {
    /// The order to record, if any. `hold` gives the locks held, from the first taken.
    #[inline(always)]
    pub fn order(&mut self, taken: Acquisition, hold: impl Fn(usize) -> Hold) -> Option<Order> {
        let Sighting { outer, inner, context, is_repeat } = self.sighting(taken, hold)?;
        (!is_repeat).then(|| Order { outer, inner, context: Arc::clone(context) })
    }

    /// As [`Self::order`], with repeats.
    #[inline(always)]
    pub fn sighting(
        &mut self,
        taken: Acquisition,
        hold: impl Fn(usize) -> Hold,
    ) -> Option<Sighting<'_>> {
        let further = taken.held.checked_sub(1)?;
        let (outer, inner, clock) = (hold(further), taken.new, taken.clock);
        self.checked = self.checked.min(taken.unchanged);
        if self.checked < further {
            self.update_links(further, &hold);
        }
        let manner = Manner {
            slot: clock.latest().slot,
            outer: (outer.mode, outer.stack),
            inner: (inner.mode, inner.stack),
            may_wait: taken.may_wait,
            ascends: taken.ascends,
            had_more: false,
        };
        let further = further.checked_sub(1).map(|index| &self.links[index]);
        let (key, phase) = (manner.key(further), clock.phase());
        let cached = &mut self.contexts[key as usize % CONTEXTS];
        if cached.as_ref().is_none_or(|current| current.key != key || current.phase != phase) {
            self.contexts_made = self.contexts_made.wrapping_add(1);
            let context = new_context(key, manner, further, &taken);
            *cached = Some(Current { context, key, phase, serial: self.contexts_made });
        }
        let current = cached.as_ref()?;
        current.context.last.store(clock.latest().tick.0, Relaxed);
        let fingerprint =
            mix(mix(0, pair(current.serial, taken.era)), pair(outer.lock.0, inner.lock.0));
        let recent = &mut self.recent[fingerprint as usize % RECENT];
        let is_repeat = core::mem::replace(recent, fingerprint) == fingerprint;
        Some(Sighting {
            outer: outer.lock,
            inner: inner.lock,
            context: &current.context,
            is_repeat,
        })
    }

    fn update_links(&mut self, count: usize, hold: &impl Fn(usize) -> Hold) {
        for index in core::mem::replace(&mut self.checked, count)..count {
            if self.links.get(index).is_none_or(|link| link.hold != hold(index)) {
                self.links.truncate(index);
                self.links.push(Link::new(hold(index), self.links.last().cloned()));
            }
        }
    }
}

#[cold]
#[inline(never)]
fn new_context(
    key: u64,
    manner: Manner,
    further: Option<&Arc<Link>>,
    taken: &Acquisition,
) -> Arc<Context> {
    let (thread, firm) = (taken.thread, taken.clock.firm().clone());
    Arc::new(Context {
        key,
        manner,
        further: further.cloned(),
        thread,
        firm,
        last: AtomicU32::new(0),
    })
}
