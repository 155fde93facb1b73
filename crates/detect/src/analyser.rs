//! The one interface of all analysers, and the loop that feeds them.

use crate::statistics::{Subject, SubjectId};
use crate::{HappensBefore, ThreadClock};
use alloc::{boxed::Box, string::String, vec::Vec};
use unrace_model::{Address, Certainty, Event, Figures, FindingKind, Gap, StackId};

/// The stream may begin in the middle of a run, as it does after a `fork`: a thread may then give
/// back a lock that it was not seen to take.
pub trait Analyser {
    /// Sees each event once, after what it acquires and before what it releases.
    fn observe(&mut self, event: &Event, order: &HappensBefore, found: &mut dyn FnMut(Finding));

    /// The stream has ended, as far as anyone knows. Events may still follow, and another `finish`.
    fn finish(&mut self, _found: &mut dyn FnMut(Finding)) {}

    /// Asked after each of the above, until there is nothing left.
    fn take_note(&mut self) -> Option<Note> {
        None
    }
}

/// What an analyser has to say that is no finding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Note {
    Gap(Gap),
    /// For the log.
    Event(Event),
    SharedSite(StackId),
    Subject(Subject),
    Figures(Box<Figures<StackId, SubjectId>>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub kind: FindingKind,
    pub analyser: &'static str,
    pub certainty: Certainty,
    /// What is wrong, as one clause, where the kind and the events do not say it.
    pub message: Option<String>,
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
        self.observe(event, found);
        self.order.release(event);
    }

    /// As [`Self::feed`], for a host that keeps clocks itself. `clock` is that of the event's thread.
    pub fn feed_with_clock(
        &mut self,
        event: &Event,
        clock: &ThreadClock,
        found: &mut dyn FnMut(Finding),
    ) {
        self.order.adopt(event, clock);
        self.observe(event, found);
        self.order.drop_if_ended(event);
    }

    pub fn finish(&mut self, found: &mut dyn FnMut(Finding)) {
        self.analysers.iter_mut().for_each(|analyser| analyser.finish(found));
    }

    pub fn take_note(&mut self) -> Option<Note> {
        self.analysers.iter_mut().find_map(|analyser| analyser.take_note())
    }

    fn observe(&mut self, event: &Event, found: &mut dyn FnMut(Finding)) {
        for analyser in &mut self.analysers {
            analyser.observe(event, &self.order, found);
        }
    }
}
