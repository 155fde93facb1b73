//! Decides when a plain access has happened. Compiled code calls the runtime only before it.
//!
//! It has happened by its thread's next event, with one exception: a copy of a struct checks its write,
//! then its read, and only then copies. So a write outlasts one read, which cannot change the value.
//! Where another thread comes to change the memory first, the access is taken as done. It is, unless
//! the two race.

use alloc::vec::Vec;
use unrace_plugin::abi::{Event, Kind};

/// At most a write and a later read for each thread, oldest first.
pub struct Unfinished(Vec<Event>);

impl Unfinished {
    pub const NEW: Self = Self(Vec::new());

    /// Gives `done` the accesses that have happened before `next`.
    pub fn advance(&mut self, next: &Event, done: impl Fn(&Event)) {
        let mut own = self.0.iter().filter(|access| access.thread == next.thread);
        let may_be_a_copy = next.kind == Kind::READ && own.all(|access| access.kind == Kind::WRITE);
        let changes_memory = matches!(next.kind, Kind::WRITE | Kind::FREE | Kind::FRESH);
        let is_done = |access: &mut Event| match access.thread == next.thread {
            true => !may_be_a_copy,
            false => changes_memory && overlap(access, next),
        };
        self.0.extract_if(.., is_done).for_each(|access| done(&access));
        if matches!(next.kind, Kind::READ | Kind::WRITE) {
            self.0.push(*next);
        }
    }

    pub fn finish(&mut self, done: impl Fn(&Event)) {
        self.0.drain(..).for_each(|access| done(&access));
    }
}

fn overlap(one: &Event, other: &Event) -> bool {
    one.address.wrapping_sub(other.address) < other.size
        || other.address.wrapping_sub(one.address) < one.size
}
