//! When this process was forked, if it cannot have waited for anything since.

use crate::base::kernel;
use core::mem::MaybeUninit;
use core::time::Duration;

/// No earlier than the truth. Nothing if the process has slept, has reaped a child, or reads from a
/// pipe or socket, as a shell does that waits before it executes a program.
pub fn time_if_untouched() -> Option<Duration> {
    let input = kernel::status_of(0).map(|status| status.st_mode & libc::S_IFMT);
    let schedule = kernel::read_file(b"/proc/self/schedstat\0")?;
    let now = kernel::now();
    let has_waited = matches!(input, Some(libc::S_IFIFO | libc::S_IFSOCK))
        || usage(libc::RUSAGE_SELF)?.ru_nvcsw > 0
        || usage(libc::RUSAGE_CHILDREN)?.ru_minflt > 0;
    // The first number, its time on a processor, lags.
    let queued = str::from_utf8(&schedule).ok()?.split(' ').nth(1)?.parse().ok()?;
    let running = kernel::time_of_thread().saturating_sub(kernel::now() - now);
    now.checked_sub(running + Duration::from_nanos(queued)).filter(|_| !has_waited)
}

fn usage(whose: i32) -> Option<libc::rusage> {
    let mut usage = MaybeUninit::uninit();
    let arguments = [whose as usize, (&raw mut usage).expose_provenance()];
    // SAFETY: the kernel fills it in when it succeeds.
    unsafe { (kernel::call(libc::SYS_getrusage, arguments) == 0).then(|| usage.assume_init()) }
}
