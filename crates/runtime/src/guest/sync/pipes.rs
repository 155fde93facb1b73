//! Which writes the bytes of a read came from, in pipes and Unix connections between processes.
//!
//! Each byte is a unit of a [`Semaphore`], and the kernel says how many are left. That is exact while
//! one thread writes, and we know the size of each write. Otherwise a read comes after all of them.

use super::ledger::{Entry, Ledger, Past};
use super::{Topic, tell_acquired, tell_released};
use crate::commons::Part;
use crate::guest::thread::Thread;
use unrace_detect::sync::Semaphore;
use unrace_model::ThreadId;

#[derive(Default)]
struct Pipe {
    bytes: Semaphore,
    first_writer: Option<ThreadId>,
    /// The kernel may take their writes in another order than we did.
    has_several_writers: bool,
    has_lost_count: bool,
    written: u64,
    read: u64,
}

impl Entry for Pipe {
    fn bequeath(&self, past: &mut Past) {
        past.add_posts(&self.bytes);
        past.has_gaps = true;
    }
}

fn pipes() -> &'static Ledger<Pipe> {
    // SAFETY: the part's one type.
    unsafe { Part::Pipes.get() }
}

/// Before a write.
pub fn writing(thread: &mut Thread, inbox: u64, size: Option<usize>) {
    let (writer, size) = (thread.id, size.and_then(|size| u32::try_from(size).ok()));
    tell_released(thread, Topic::Inbox(inbox));
    pipes().change(thread, [inbox, 0, 0], |pipe, _, clock| {
        pipe.has_several_writers |= *pipe.first_writer.get_or_insert(writer) != writer;
        pipe.has_lost_count |= size.is_none_or(|size| size == 0 || size > u32::MAX / 4);
        pipe.written += u64::from(size.unwrap_or(0));
        match pipe.has_several_writers || pipe.has_lost_count {
            true => pipe.bytes.post_to_all(clock),
            false => pipe.bytes.post_units(clock, size.unwrap_or(0)),
        }
    });
}

/// A write was cut short, or a read took an unknown number of bytes.
pub fn lose_count(thread: &mut Thread, inbox: u64) {
    pipes().change_if_known(thread, [inbox, 0, 0], |pipe, _, _| pipe.has_lost_count = true);
}

/// The thread has `taken` so many bytes, or only knows that some are there, and `left` are there now.
/// Returns whether watched writers account for all that the pipe has carried.
pub fn read(thread: &mut Thread, inbox: u64, taken: Option<usize>, left: Option<u32>) -> bool {
    let is_explained = pipes().change_if_known(thread, [inbox, 0, 0], |pipe, past, clock| {
        pipe.read += taken.unwrap_or(0) as u64;
        let left = left.filter(|_| !pipe.has_lost_count && !past.has_gaps);
        let left = left.filter(|&left| pipe.read + u64::from(left) <= pipe.written);
        let unseen = left.filter(|_| taken.is_some() && !pipe.has_several_writers);
        pipe.bytes.wait_leaving(clock, unseen.unwrap_or(0));
        clock.learn(&past.clock);
        left.is_some()
    });
    is_explained.inspect(|_| tell_acquired(thread, Topic::Inbox(inbox))) == Some(true)
}
