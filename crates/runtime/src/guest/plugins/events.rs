//! Events in the plug-ins' form, and back for their findings.

use crate::sites::{self, Deed, Node, SiteId};
use unrace_model::{
    AccessKind, Address, AtomicEffect, Event, FunctionId, LockMode, MemoryOrder, Operation,
    StackId, Target, ThreadId, TransactionStep,
};
use unrace_plugin::abi::{self, Kind, Object, Order};

pub fn to_plugin(event: &Event) -> Option<abi::Event> {
    let Event { thread: ThreadId(thread), stack: StackId(stack), operation } = *event;
    let plain = |kind| abi::Event { kind, thread, stack, ..abi::Event::default() };
    let memory = |kind, Address(address), size| abi::Event { address, size, ..plain(kind) };
    let sync = |kind, target| {
        let (object, address, other_thread) = from_target(target);
        abi::Event { object, address, other_thread, ..plain(kind) }
    };
    Some(match operation {
        Operation::Proceed => return None,
        // Detectors count that as a write, but it stores no value.
        Operation::Access { .. } if is_freeing(SiteId(stack)) => return None,
        Operation::Access { address, size, kind } => {
            memory(if kind.writes() { Kind::WRITE } else { Kind::READ }, address, size)
        }
        Operation::Atomic { address, size, effect, order } => {
            let kind = match effect {
                AtomicEffect::Load => Kind::ATOMIC_LOAD,
                AtomicEffect::Store => Kind::ATOMIC_STORE,
                AtomicEffect::Update => Kind::ATOMIC_UPDATE,
            };
            abi::Event { order: from_order(order), ..memory(kind, address, size) }
        }
        Operation::Fence(order) => abi::Event { order: from_order(order), ..plain(Kind::FENCE) },
        Operation::Fresh { address, size } => memory(Kind::FRESH, address, size),
        Operation::Free { address, size } => memory(Kind::FREE, address, size),
        Operation::Spawn(child) => sync(Kind::SPAWN, Target::Thread(child)),
        Operation::Join(other) => sync(Kind::JOIN, Target::Thread(other)),
        Operation::Lock(lock, mode) => sync(Kind::LOCK, Target::Lock(lock, mode)),
        Operation::TryLock(lock, mode) => sync(Kind::TRY_LOCK, Target::Lock(lock, mode)),
        Operation::Unlock(lock, mode) => sync(Kind::UNLOCK, Target::Lock(lock, mode)),
        Operation::Create(address) => sync(Kind::CREATE, Target::Other(address)),
        Operation::Destroy(address) => sync(Kind::DESTROY, Target::Other(address)),
        Operation::Attempt(target) => sync(Kind::ATTEMPT, target),
        Operation::Block(target) => sync(Kind::BLOCK, target),
        Operation::Release(target) => sync(Kind::RELEASE, target),
        Operation::Acquire(target) => sync(Kind::ACQUIRE, target),
        Operation::Start => plain(Kind::THREAD_START),
        Operation::End => plain(Kind::THREAD_END),
        Operation::Call { function: FunctionId(function), arguments } => {
            abi::Event { function, arguments, ..plain(Kind::CALL) }
        }
        Operation::Return { function: FunctionId(function), result } => {
            let kind = result.map_or(Kind::UNWIND, |_| Kind::RETURN);
            abi::Event { function, result: result.unwrap_or(0), ..plain(kind) }
        }
        Operation::Transaction(step) => plain(match step {
            TransactionStep::Start => Kind::TRANSACTION_START,
            TransactionStep::Commit => Kind::TRANSACTION_COMMIT,
            TransactionStep::Abort => Kind::TRANSACTION_ABORT,
            TransactionStep::Cancel => Kind::TRANSACTION_CANCEL,
        }),
    })
}

/// Keeps as much as a report shows.
pub fn from_plugin(event: &abi::Event) -> Event {
    let (address, size) = (Address(event.address), event.size);
    let access = |kind| Operation::Access { address, size, kind };
    let mode =
        if event.object == Object::SHARED_LOCK { LockMode::Shared } else { LockMode::Exclusive };
    let target = match event.object {
        Object::EXCLUSIVE_LOCK | Object::SHARED_LOCK => Target::Lock(address, mode),
        Object::CONDITION => Target::Condition(address),
        Object::SEMAPHORE => Target::Semaphore(address),
        Object::BARRIER => Target::Barrier(address),
        Object::FUTEX => Target::Futex(address),
        Object::THREAD => Target::Thread(ThreadId(event.other_thread)),
        _ => Target::Other(address),
    };
    let operation = match event.kind {
        Kind::READ => access(AccessKind::Read),
        Kind::WRITE => access(AccessKind::Write),
        Kind::ATOMIC_LOAD => access(AccessKind::AtomicRead),
        Kind::ATOMIC_STORE | Kind::ATOMIC_UPDATE => access(AccessKind::AtomicWrite),
        Kind::FREE => Operation::Free { address, size },
        Kind::LOCK | Kind::TRY_LOCK => Operation::Lock(address, mode),
        Kind::UNLOCK => Operation::Unlock(address, mode),
        Kind::DESTROY => Operation::Destroy(address),
        Kind::ATTEMPT => Operation::Attempt(target),
        Kind::BLOCK | Kind::ACQUIRE | Kind::JOIN => Operation::Block(target),
        Kind::THREAD_END => Operation::End,
        Kind::CALL => {
            Operation::Call { function: FunctionId(event.function), arguments: event.arguments }
        }
        _ => Operation::Proceed,
    };
    Event { thread: ThreadId(event.thread), stack: StackId(event.stack), operation }
}

fn is_freeing(site: SiteId) -> bool {
    matches!(sites::node(site), Some(Node::Point { deed: Deed::Free(_), .. }))
}

/// The object, its address and its thread.
fn from_target(target: Target) -> (Object, u64, u32) {
    match target {
        Target::Lock(at, LockMode::Exclusive) => (Object::EXCLUSIVE_LOCK, at.0, 0),
        Target::Lock(at, LockMode::Shared) => (Object::SHARED_LOCK, at.0, 0),
        Target::Condition(at) => (Object::CONDITION, at.0, 0),
        Target::Semaphore(at) => (Object::SEMAPHORE, at.0, 0),
        Target::Barrier(at) => (Object::BARRIER, at.0, 0),
        Target::Futex(at) => (Object::FUTEX, at.0, 0),
        Target::Thread(thread) => (Object::THREAD, 0, thread.0),
        Target::Other(at) => (Object::OTHER, at.0, 0),
        Target::Child(_) | Target::FileLock(..) => (Object::OTHER, 0, 0),
    }
}

fn from_order(order: MemoryOrder) -> Order {
    match order {
        MemoryOrder::Relaxed => Order::RELAXED,
        MemoryOrder::Acquire => Order::ACQUIRE,
        MemoryOrder::Release => Order::RELEASE,
        MemoryOrder::AcquireRelease => Order::ACQUIRE_RELEASE,
        MemoryOrder::Sequential => Order::SEQUENTIAL,
    }
}
