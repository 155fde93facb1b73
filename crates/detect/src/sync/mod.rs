//! What each kind of synchronisation orders, written once for every host. A host calls the
//! releasing side before the real operation, and the acquiring side after it has succeeded.

mod atomic;
mod barrier;
mod handover;
mod lock;
mod semaphore;

pub use atomic::Atomic;
pub use barrier::{Arrival, Barrier};
pub use handover::Handover;
pub use lock::Lock;
pub use semaphore::Semaphore;
