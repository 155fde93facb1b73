//! Futexes in shared memory: a wait that ends without an error comes after the wakes before it. In
//! private memory a futex only wakes, and the atomic operations round it give the order.

use super::{Topic, acquire_in, release_in};
use crate::base::layout;
use crate::guest::shared;
use crate::guest::thread::{self, Thread};

fn if_shared(futex: usize, synchronise: fn(&mut Thread, usize)) {
    if shared::is_any_mapped() {
        thread::enter(|thread| {
            let place = shared::place(thread, futex);
            if layout::is_shared(place) {
                synchronise(thread, Topic::Futex(place).address());
            }
        });
    }
}

pub fn waking(futex: usize) {
    if_shared(futex, release_in);
}

pub fn woken(futex: usize) {
    if_shared(futex, acquire_in);
}
