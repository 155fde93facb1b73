//! What instrumented code calls: the functions that compilers emit under `-fsanitize=thread`, and
//! the annotations that programs write for ThreadSanitizer.

mod accesses;
pub mod annotations;
mod atomics;
mod dynamic_annotations;
pub mod transactions;
