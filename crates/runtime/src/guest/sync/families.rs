//! The kinds of lock, and what glibc's layout of each tells us on x86-64.

use crate::base::kernel;

const MUTEX_COUNT: usize = 4;
const MUTEX_OWNER: usize = 8;
const MUTEX_KIND: usize = 16;
/// A link in the list of robust mutexes, which others do not use.
const MUTEX_SPARE: usize = 24;
const RWLOCK_WRITER: usize = 24;
const RWLOCK_IS_SHARED: usize = 28;
const RWLOCK_SPARE: usize = 40;

/// The one bit of its first word that may be set while nobody holds it.
const RWLOCK_PHASE: u32 = 1;
const SPINLOCK_IS_FREE: u32 = 1;

const TYPE: u32 = 3;
const RECURSIVE: u32 = 1;
const ERROR_CHECKING: u32 = 2;
const ROBUST: u32 = 16;
const INHERITS_PRIORITY: u32 = 32;
const PROCESS_SHARED: u32 = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Mutex,
    ReadWrite,
    Spin,
    /// The program's own kind, which it has annotated.
    Annotated,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Reach {
    #[default]
    Private,
    /// Other processes may use it, for all we know.
    Shared,
    /// As `Shared`, and it is given back when its holder ends.
    Robust,
}

/// A lock that the program is calling a function on.
#[derive(Clone, Copy)]
pub struct Lock {
    pub address: usize,
    pub family: Family,
}

impl Lock {
    pub const fn mutex(address: usize) -> Self {
        Self { address, family: Family::Mutex }
    }

    pub const fn read_write(address: usize) -> Self {
        Self { address, family: Family::ReadWrite }
    }

    pub const fn spin(address: usize) -> Self {
        Self { address, family: Family::Spin }
    }

    pub const fn annotated(address: usize) -> Self {
        Self { address, family: Family::Annotated }
    }

    #[inline(always)]
    fn field(self, offset: usize) -> u32 {
        // SAFETY: inside the lock, which the library is about to read or has just read.
        unsafe { ((self.address + offset) as *const u32).read_volatile() }
    }

    #[inline(always)]
    pub fn reach(self) -> Reach {
        match self.family {
            Family::Mutex if self.field(MUTEX_KIND) & (ROBUST | PROCESS_SHARED) == 0 => {
                Reach::Private
            }
            Family::Mutex if self.field(MUTEX_KIND) & ROBUST != 0 => Reach::Robust,
            Family::ReadWrite if self.field(RWLOCK_IS_SHARED) == 0 => Reach::Private,
            _ => Reach::Shared,
        }
    }

    /// Marks a private lock in bytes that glibc does not use, and says whether they were blank.
    /// That tells a new lock from the last one at its address, where no function set it up.
    #[inline(always)]
    pub fn mark(self) -> bool {
        let spare = if self.family == Family::Mutex { MUTEX_SPARE } else { RWLOCK_SPARE };
        let is_new = self.field(spare) == 0;
        if is_new {
            // SAFETY: as in `field`. The caller holds the lock, and our object for it.
            unsafe { ((self.address + spare) as *mut u32).write_volatile(1) };
        }
        is_new
    }

    /// Whether a recursive mutex is held more than once. Its inner levels order nothing.
    #[inline(always)]
    pub fn is_nested(self) -> bool {
        self.family == Family::Mutex && self.field(MUTEX_COUNT) > 1
    }

    /// By the library's account, which also holds where the lock has moved or has two addresses.
    pub fn is_held_by_caller(self) -> bool {
        match self.family {
            Family::Mutex => self.field(MUTEX_OWNER) == kernel::thread_id(),
            Family::ReadWrite => self.field(RWLOCK_WRITER) == kernel::thread_id(),
            Family::Spin | Family::Annotated => false,
        }
    }

    /// By the library's account, by any thread of any process.
    pub fn is_taken(self) -> bool {
        match self.family {
            Family::Mutex => self.field(0) != 0,
            Family::ReadWrite => self.field(0) & !RWLOCK_PHASE != 0,
            Family::Spin => self.field(0) != SPINLOCK_IS_FREE,
            Family::Annotated => false,
        }
    }

    pub fn is_destroyed(self) -> bool {
        self.family == Family::Mutex && self.field(MUTEX_KIND) == u32::MAX
    }

    /// Whether an unlock by another thread fails, rather than takes the lock from its holder.
    pub fn checks_holder(self) -> bool {
        self.family == Family::Mutex && {
            let kind = self.field(MUTEX_KIND);
            matches!(kind & TYPE, RECURSIVE | ERROR_CHECKING)
                || kind & (ROBUST | INHERITS_PRIORITY) != 0
        }
    }
}
