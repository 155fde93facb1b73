//! The room in a POSIX message queue, which can hold a sender back: a send comes after the receives
//! that made room for it. Each free place is a unit of a [`Semaphore`].

use super::ledger::{Entry, Key, Ledger, Past};
use crate::base::kernel;
use crate::commons::Part;
use crate::guest::processes::roster;
use crate::guest::thread;
use core::ffi::c_int;
use unrace_detect::sync::Semaphore;

impl Entry for Semaphore {
    fn bequeath(&self, past: &mut Past) {
        past.add_posts(self);
        past.has_gaps = true;
    }
}

fn rooms() -> &'static Ledger<Semaphore> {
    // SAFETY: the part's one type.
    unsafe { Part::Queues.get() }
}

/// Nothing while the process is on its own.
fn describe(queue: c_int) -> Option<(Key, libc::mq_attr)> {
    let status = roster::has_had_company().then(|| kernel::status_of(queue))??;
    // SAFETY: zeros are valid attributes, and the kernel fills them in.
    unsafe {
        let mut attributes: libc::mq_attr = core::mem::zeroed();
        let answer = (&raw mut attributes).expose_provenance();
        let result = kernel::call(libc::SYS_mq_getsetattr, [queue as usize, 0, answer]);
        (result == 0).then_some(([status.st_dev, status.st_ino, 0], attributes))
    }
}

/// Round a receive.
pub fn making_room(queue: c_int, real: impl FnOnce() -> isize) -> isize {
    let Some((key, attributes)) = describe(queue) else { return real() };
    let post =
        || thread::enter(|thread| rooms().change(thread, key, |room, _, clock| room.post(clock)));
    // Polling an empty queue must not pass for making room.
    let should_fail =
        attributes.mq_curmsgs == 0 && attributes.mq_flags & libc::O_NONBLOCK as i64 != 0;
    if !should_fail {
        post();
    }
    let result = real();
    if should_fail && result >= 0 {
        post();
    }
    result
}

/// After a send has succeeded.
pub fn took_room(queue: c_int) {
    let Some((key, attributes)) = describe(queue) else { return };
    thread::enter(|thread| {
        rooms().change_if_known(thread, key, |room, past, clock| {
            room.wait_leaving(clock, (attributes.mq_maxmsg - attributes.mq_curmsgs) as u32);
            clock.learn(&past.clock);
        })
    });
}
