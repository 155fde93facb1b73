//! Safe wrappers for signal masks and dispositions.

use std::{mem, process, ptr};

#[derive(Clone, Copy)]
pub struct SignalSet(libc::sigset_t);

/// A signal that was taken from the queue.
#[derive(Clone, Copy)]
pub struct Received {
    pub signal: i32,
    /// The process that sent it; none if the kernel did.
    pub sender: Option<libc::pid_t>,
}

impl SignalSet {
    pub fn of(signals: impl IntoIterator<Item = i32>) -> Self {
        // SAFETY: all zeroes is the empty set.
        let mut set = unsafe { mem::zeroed() };
        for signal in signals {
            // SAFETY: the set is initialised; a number that is no signal is refused.
            unsafe { libc::sigaddset(&mut set, signal) };
        }
        Self(set)
    }

    pub fn blocked() -> Self {
        Self::of([]).change_mask(libc::SIG_BLOCK)
    }

    pub fn block(self) {
        self.change_mask(libc::SIG_BLOCK);
    }

    pub fn unblock(self) {
        self.change_mask(libc::SIG_UNBLOCK);
    }

    pub fn make_the_mask(self) {
        self.change_mask(libc::SIG_SETMASK);
    }

    /// Returns the mask as it was.
    fn change_mask(self, how: i32) -> Self {
        let mut before = Self::of([]);
        // SAFETY: both sets are initialised.
        unsafe { libc::pthread_sigmask(how, &self.0, &mut before.0) };
        before
    }

    /// Waits for one of these signals, which must be blocked. Nothing if interrupted.
    pub fn receive(&self) -> Option<Received> {
        self.receive_within(None)
    }

    /// As [`Self::receive`], without waiting.
    pub fn take_pending(&self) -> Option<Received> {
        self.receive_within(Some(&libc::timespec { tv_sec: 0, tv_nsec: 0 }))
    }

    fn receive_within(&self, limit: Option<&libc::timespec>) -> Option<Received> {
        let limit = limit.map_or(ptr::null(), ptr::from_ref);
        // SAFETY: all zeroes is a valid `siginfo_t`, and `si_pid` is read only for the codes that set it.
        unsafe {
            let mut details: libc::siginfo_t = mem::zeroed();
            let signal = libc::sigtimedwait(&self.0, &mut details, limit);
            let is_sent =
                [libc::SI_USER, libc::SI_QUEUE, libc::SI_TKILL].contains(&details.si_code);
            (signal > 0).then(|| Received { signal, sender: is_sent.then(|| details.si_pid()) })
        }
    }
}

pub fn ignore(signal: i32) {
    exchange_handler(signal, Some(libc::SIG_IGN));
}

pub fn reset(signal: i32) {
    exchange_handler(signal, Some(libc::SIG_DFL));
}

pub fn is_ignored(signal: i32) -> bool {
    exchange_handler(signal, None) == libc::SIG_IGN
}

/// Asks the kernel itself, because the C library refuses the signals that it keeps for threads.
fn exchange_handler(signal: i32, handler: Option<libc::sighandler_t>) -> libc::sighandler_t {
    // The kernel's `sigaction`: the handler, flags, a restorer and a mask.
    let (new, mut old) = (handler.map(|handler| [handler, 0, 0, 0]), [libc::SIG_DFL; 4]);
    let new = new.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: both have that layout, and no function is installed.
    unsafe { libc::syscall(libc::SYS_rt_sigaction, signal, new, &raw mut old, size_of::<u64>()) };
    old[0]
}

/// Lets a blocked signal have its usual effect on us.
pub fn suffer(signal: i32) {
    let mask = SignalSet::of([signal]).change_mask(libc::SIG_UNBLOCK);
    // SAFETY: we have no handler that could run.
    unsafe { libc::raise(signal) };
    mask.make_the_mask();
}

/// Ends this process the way the program ended.
pub fn die_by(signal: i32) -> ! {
    // SAFETY: sets a flag of this process. Without it, our core dump could replace the program's.
    unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) };
    reset(signal);
    suffer(signal);
    // Process 1 of a container cannot be killed from within.
    process::exit(128 + signal)
}

/// For a reporter that must outlive the program, whatever ends that.
pub fn ignore_terminal_signals() {
    use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU};
    [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU].into_iter().for_each(ignore);
}

pub fn signal_name(signal: i32) -> String {
    const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM \
        STKFLT CHLD CONT STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    let named = NAMES.split(' ').zip(1..).find(|&(_, number)| number == signal);
    named.map_or(format!("signal {signal}"), |(name, _)| format!("SIG{name}"))
}
