//! Where every thread is, for a run whose time is up.

use super::waiting::Wait;
use crate::guest::thread::{calls, registry};
use crate::guest::{report, stream};
use alloc::vec::Vec;
use unrace_model::{Event, Operation, Target};

pub fn send_all() {
    let (mut waits, mut others) = (Vec::new(), Vec::new());
    for (id, thread) in registry::lock().running() {
        match thread.local.waiting.wait() {
            Some((_, Wait { thread, stack, target, .. })) => {
                let target = target.unwrap_or(Target::Other(stream::address(0)));
                waits.push(Event { thread, stack, operation: Operation::Block(target) });
            }
            None => others.push((id, calls::glimpse(thread.local, &thread.stack))),
        }
    }
    report::report_stacks(&waits, others);
}
