//! The one interface of all analysers, and the loop that feeds them.

use crate::HappensBefore;
use alloc::{boxed::Box, vec::Vec};
use unrace_model::{Address, Certainty, Event, FindingKind};

pub trait Analyser {
    /// Sees each event once, after what it acquires and before what it releases.
    fn observe(&mut self, event: &Event, order: &HappensBefore, found: &mut dyn FnMut(Finding));
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub kind: FindingKind,
    pub analyser: &'static str,
    pub certainty: Certainty,
    pub address: Option<Address>,
    /// For a data race: the later access, then the earlier one.
    pub events: Vec<Event>,
}

/// Several analysers on one stream of events, sharing one set of clocks.
pub struct Analysis {
    order: HappensBefore,
    analysers: Vec<Box<dyn Analyser>>,
}

impl Analysis {
    pub fn new(analysers: Vec<Box<dyn Analyser>>) -> Self {
        Self { order: HappensBefore::default(), analysers }
    }

    pub fn feed(&mut self, event: &Event, found: &mut dyn FnMut(Finding)) {
        self.order.acquire(event);
        for analyser in &mut self.analysers {
            analyser.observe(event, &self.order, found);
        }
        self.order.release(event);
    }
}
