//! What a report says of a thread, kept for other processes once the thread has to do with them.

use super::roster::MemberId;
use super::{portable, slots};
use crate::commons::heap::Block;
use crate::commons::{self, Interned, Part};
use crate::guest::report;
use crate::guest::thread::Thread;
use crate::guest::thread::registry::{self, Origin, Record, Registry};
use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use unrace_detect::{Epoch, Tick};
use unrace_model::{ProcessId, RawProcess, ThreadId};

#[repr(C)]
struct Threads {
    /// For processes that have no channel to draw ids from.
    next_id: AtomicU32,
    /// A [`Published`] for each id.
    records: [AtomicU32; 1 << 32],
}

pub struct Published {
    pub origin: Origin,
    process: ProcessId,
    member: MemberId,
    command: Interned,
    name: AtomicU32,
}

/// One of the threads that have used shared memory in a slot. The latest is first.
struct Holder {
    first: Tick,
    thread: ThreadId,
    earlier: Block,
}

fn threads() -> &'static Threads {
    // SAFETY: the part's one type.
    unsafe { Part::Threads.get() }
}

pub fn new_id() -> ThreadId {
    report::run_wide_thread_id()
        .unwrap_or_else(|| ThreadId(threads().next_id.fetch_add(1, Relaxed)))
}

pub fn find(id: ThreadId) -> Option<&'static Published> {
    // SAFETY: `publish_record` made it, for good.
    unsafe { Block(threads().records[id.0 as usize].load(Acquire)).get() }
}

pub fn member_of(id: ThreadId) -> Option<MemberId> {
    find(id).map(|thread| thread.member)
}

/// The thread that made an access to shared memory in `epoch`.
pub fn holder(epoch: Epoch) -> Option<ThreadId> {
    // SAFETY: `publish` made them, for good.
    let get = |block: Block| unsafe { block.get::<Holder>() };
    let latest = get(Block(slots::record(epoch.slot).holders.load(Acquire)));
    let mut holders = core::iter::successors(latest, |holder| get(holder.earlier));
    holders.find(|holder| holder.first <= epoch.tick).map(|holder| holder.thread)
}

/// Before the thread's id or epoch goes anywhere that other processes look.
#[inline(always)]
pub fn publish(thread: &mut Thread) {
    #[cold]
    #[inline(never)]
    fn publish_now(thread: &mut Thread) {
        publish_by_id(thread.id);
        let holders = &slots::record(thread.first.slot).holders;
        let earlier = Block(holders.load(Relaxed));
        let holder =
            Block::holding(Holder { first: thread.first.tick, thread: thread.id, earlier });
        holders.store(holder.0, Release);
        thread.is_published = true;
    }
    if !thread.is_published {
        publish_now(thread);
    }
}

/// For a thread of this process that may have ended. Its epochs stay unknown to others.
pub fn publish_by_id(id: ThreadId) {
    if find(id).is_none() {
        let command = intern_text(&report::command().join(&0));
        let (mut registry, mut next) = (registry::lock(), Some(id));
        while let Some(id) = next.filter(|&id| find(id).is_none()) {
            next = publish_record(&mut registry, id, command);
        }
    }
}

/// Returns the thread's creator.
fn publish_record(registry: &mut Registry, id: ThreadId, command: Interned) -> Option<ThreadId> {
    let Record { origin, process, member, ref name, .. } = *registry.record(id)?;
    let name = AtomicU32::new(name.as_deref().map_or(0, |name| intern_text(name).0));
    let origin = origin.with_point(portable::export);
    let published = Block::holding(Published { origin, process, member, command, name });
    threads().records[id.0 as usize].store(published.0, Release);
    origin.creator()
}

pub fn rename(id: ThreadId, name: &[u8]) {
    find(id).inspect(|thread| thread.name.store(intern_text(name).0, Release));
}

fn intern_text(text: &[u8]) -> Interned {
    commons::intern(&[b"t", text].concat(), || Some(0)).unwrap_or(Interned(0))
}

impl Published {
    pub fn name(&self) -> Option<&'static [u8]> {
        Interned(self.name.load(Acquire)).key().get(1..)
    }

    pub fn process(&self) -> RawProcess {
        let words = self.command.key().get(1..).unwrap_or_default().split(|&byte| byte == 0);
        RawProcess { id: self.process, command: words.map(Vec::from).collect() }
    }
}
