//! The C ABI. `include/unrace_plugin.h` is its twin, and explains each member.

use core::ffi::{CStr, c_char, c_void};

pub const VERSION: u32 = 1;
/// The name of a plug-in's [`Plugin`].
pub const SYMBOL: &CStr = c"unrace_plugin";

/// A C enum, which may hold values that a later ABI adds.
macro_rules! open_enum {
    ($(#[$doc:meta])* $name:ident: $($constant:ident = $value:literal),*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[repr(transparent)]
        pub struct $name(pub u32);

        impl $name {
            $(pub const $constant: Self = Self($value);)*
        }
    };
}

open_enum! {
    /// What an event is.
    Kind: READ = 1, WRITE = 2, ATOMIC_LOAD = 3, ATOMIC_STORE = 4, ATOMIC_UPDATE = 5,
    FRESH = 10, FREE = 11,
    ATTEMPT = 20, BLOCK = 21, UNLOCK = 22, RELEASE = 23, SPAWN = 24, DESTROY = 25,
    LOCK = 30, TRY_LOCK = 31, ACQUIRE = 32, JOIN = 33, CREATE = 34, FENCE = 35,
    THREAD_START = 40, THREAD_END = 41,
    CALL = 50, RETURN = 51, UNWIND = 52,
    TRANSACTION_START = 60, TRANSACTION_COMMIT = 61, TRANSACTION_ABORT = 62, TRANSACTION_CANCEL = 63
}
open_enum! {
    /// What a thread synchronises with.
    Object: OTHER = 0, EXCLUSIVE_LOCK = 1, SHARED_LOCK = 2, CONDITION = 3, SEMAPHORE = 4,
    BARRIER = 5, FUTEX = 6, THREAD = 7
}
open_enum! {
    /// The memory order of an atomic operation or a fence.
    Order: RELAXED = 0, ACQUIRE = 2, RELEASE = 3, ACQUIRE_RELEASE = 4, SEQUENTIAL = 5
}
open_enum! {
    /// How to read a variable's bytes.
    Type: OTHER = 0, SIGNED = 1, UNSIGNED = 2, FLOAT = 3
}
open_enum! {
    /// The kind of a finding. A deadlock ends the process.
    Bug: ASSERTION = 0, DATA_RACE = 1, LOCK_ORDER = 2, ATOMICITY = 3, MISUSE = 4, DEADLOCK = 5
}
open_enum! {
    /// How sure a finding is.
    Certainty: OBSERVED = 0, PREDICTED = 1, SUSPECTED = 2
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Event {
    pub kind: Kind,
    pub thread: u32,
    pub stack: u32,
    pub object: Object,
    pub address: u64,
    pub size: u64,
    pub other_thread: u32,
    pub function: u32,
    pub arguments: [u64; 6],
    pub result: u64,
    pub order: Order,
    pub reserved: [u32; 7],
}

// Plug-ins keep arrays of events, so no later ABI may change this.
const _: () = assert!(size_of::<Event>() == 128);

#[repr(C)]
pub struct Frame {
    pub function: *const c_char,
    pub file: *const c_char,
    pub line: u32,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Variable {
    pub address: u64,
    pub size: u64,
    pub type_: Type,
}

#[repr(C)]
pub struct Finding {
    pub kind: Bug,
    pub certainty: Certainty,
    pub message: *const c_char,
    pub address: u64,
    pub events: *const Event,
    pub event_count: usize,
}

#[repr(C)]
pub struct Host {
    pub data: *mut c_void,
    pub print: unsafe extern "C" fn(*mut Host, *const c_char),
    pub report: unsafe extern "C" fn(*mut Host, *const Finding),
    pub fail: unsafe extern "C" fn(*mut Host, *const c_char),
    pub watch_function: unsafe extern "C" fn(*mut Host, *const c_char) -> u32,
    pub find_variable:
        unsafe extern "C" fn(*mut Host, *const c_char, *mut Variable) -> *const c_char,
    pub read: unsafe extern "C" fn(*mut Host, u64, *mut c_void, usize) -> bool,
    pub frame: unsafe extern "C" fn(*mut Host, u32, usize, *mut Frame) -> bool,
    pub thread_data: unsafe extern "C" fn(*mut Host, u32) -> *mut *mut c_void,
    pub allocate: extern "C" fn(usize) -> *mut c_void,
    pub deallocate: unsafe extern "C" fn(*mut c_void, usize),
}

pub type Callback = Option<unsafe extern "C" fn(*mut Host, *const Event)>;

#[repr(C)]
pub struct Plugin {
    pub abi: u32,
    pub name: *const c_char,
    pub start: Option<unsafe extern "C" fn(*mut Host, *const c_char)>,
    pub before_access: Callback,
    pub after_access: Callback,
    pub memory: Callback,
    pub before_sync: Callback,
    pub after_sync: Callback,
    pub thread_start: Callback,
    pub thread_end: Callback,
    pub before_call: Callback,
    pub after_call: Callback,
    pub transaction: Callback,
    pub finish: Option<unsafe extern "C" fn(*mut Host)>,
}

// SAFETY: its one pointer is to a string that never changes.
unsafe impl Sync for Plugin {}
