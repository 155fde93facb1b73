//! Spells out what the statistics have counted.

use super::{OUTBOX, describe};
use crate::guest::code;
use crate::sites::SiteId;
use alloc::{collections::BTreeMap, vec};
use unrace_detect::statistics::{Subject, SubjectId};
use unrace_model::{Accesses, Body, Figures, RawStack, RawSubject, StackId, Uses};

pub fn describe_subject(Subject { id, address, size, stack }: Subject) {
    let location = describe::location(address.0 as usize);
    let subject = RawSubject { location, size, stack: describe::stack(SiteId(stack.0)) };
    OUTBOX.lock().subjects.insert(id, subject);
}

pub fn report_figures(figures: Figures<StackId, SubjectId>) {
    let mut sites = BTreeMap::<_, Accesses>::new();
    for (stack, accesses) in figures.sites {
        let frames = describe::stack(SiteId(stack.0)).frames;
        let own = frames.iter().find(|pc| code::is_the_users(pc.0 as usize));
        if let Some(&pc) = own.or(frames.first()) {
            *sites.entry(pc).or_default() += accesses;
        }
    }
    let stack = |pc| RawStack { frames: vec![pc], ..RawStack::default() };
    let sites = sites.into_iter().map(|(pc, accesses)| (stack(pc), accesses)).collect();

    let mut outbox = OUTBOX.lock();
    let spelled = |(id, uses): (SubjectId, Uses)| Some((outbox.subjects.get(&id)?.clone(), uses));
    let [variables, locks] = [figures.variables, figures.locks]
        .map(|subjects| subjects.into_iter().filter_map(spelled).collect());
    outbox.send(Body::Figures(Figures { events: figures.events, sites, variables, locks }));
}
