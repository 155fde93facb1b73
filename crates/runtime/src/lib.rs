//! The part of unrace that lives in the tested process.
//!
//! It is a guest there: it has its own heap and locks, talks to the kernel directly, leaves `errno`
//! alone, and sends findings out as raw addresses. `guest` turns what the program does into calls
//! on the modules beside it, which need no program and are tested on their own.
#![cfg_attr(not(test), no_std)]

extern crate alloc;

pub mod base;
pub mod commons;
pub mod shadow;
pub mod sites;

#[cfg(feature = "guest")]
mod guest;
