//! What the runtime would take from the C library, if it could.

pub mod heap;
pub mod id_table;
pub mod kernel;
pub mod layout;
pub mod page_set;
pub mod spin;
