//! Identities, as types that cannot be mixed up.

use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        #[serde(transparent)]
        pub struct $name(pub $inner);
    };
}

id! {
    /// A thread or fiber. Unique across all processes of a run, and never reused.
    ThreadId(u32)
}
id! {
    /// The kernel's id of a process.
    ProcessId(u32)
}
id! {
    /// An address of code or data in one process.
    Address(u64)
}
id! {
    /// A call stack, in the table of whoever produced the event.
    StackId(u32)
}
id! {
    /// A function whose calls are events: its index in [`crate::Settings::functions`].
    FunctionId(u32)
}
