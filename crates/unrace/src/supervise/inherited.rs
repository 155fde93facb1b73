//! What our parent gave us and the program should get in turn. Before `main`, Rust ignores `SIGPIPE`
//! and fills closed standard descriptors, so the state is noted earlier still.

use super::signals::{self, SignalSet};
use std::sync::OnceLock;

/// The signals whose handling we or Rust change. The C library takes 33 with our first thread.
const CHANGED: [i32; 4] = [libc::SIGPIPE, libc::SIGCHLD, libc::SIGXFSZ, 33];

#[derive(Clone, Copy)]
pub struct Inherited {
    mask: SignalSet,
    is_ignored: [bool; CHANGED.len()],
    is_closed: [bool; 3],
}

static AT_START: OnceLock<Inherited> = OnceLock::new();

#[used]
// SAFETY: the loader calls what this section points to, and `note` needs nothing that `main` sets up.
#[unsafe(link_section = ".init_array")]
static NOTE_AT_START: extern "C" fn() = note;

extern "C" fn note() {
    Inherited::get();
}

impl Inherited {
    pub fn get() -> Self {
        *AT_START.get_or_init(|| Self {
            mask: SignalSet::blocked(),
            is_ignored: CHANGED.map(signals::is_ignored),
            // SAFETY: asking for a descriptor's flags changes nothing.
            is_closed: [0, 1, 2]
                .map(|descriptor| unsafe { libc::fcntl(descriptor, libc::F_GETFD) } < 0),
        })
    }

    /// For the child between `fork` and `exec`: makes only async-signal-safe calls.
    pub fn restore(&self) {
        for (signal, is_ignored) in CHANGED.into_iter().zip(self.is_ignored) {
            if is_ignored { signals::ignore(signal) } else { signals::reset(signal) }
        }
        for (descriptor, _) in (0..).zip(self.is_closed).filter(|&(_, is_closed)| is_closed) {
            // SAFETY: this is Rust's stand-in, which the child does not use before `exec`.
            unsafe { libc::close(descriptor) };
        }
        self.mask.make_the_mask();
    }
}
