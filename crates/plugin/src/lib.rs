//! Write an analyser for `unrace run --plugin`: implement [`Plugin`] in a `cdylib`, and [`export!`] it.
//!
//! ```
//! use unrace_plugin::{Event, Host, Kind, Plugin};
//!
//! struct Locks(u64);
//!
//! impl Plugin for Locks {
//!     const NAME: &std::ffi::CStr = c"locks";
//!
//!     fn start(_: &mut Host, _argument: &str) -> Result<Self, String> {
//!         Ok(Self(0))
//!     }
//!
//!     fn after_sync(&mut self, _: &mut Host, event: &Event) {
//!         self.0 += u64::from(event.kind == Kind::LOCK);
//!     }
//!
//!     fn finish(&mut self, host: &mut Host) {
//!         host.print(&format!("{} locks were taken", self.0));
//!     }
//! }
//!
//! unrace_plugin::export!(Locks);
//! ```
#![cfg_attr(not(feature = "std"), no_std)]

pub mod abi;
#[cfg(feature = "std")]
#[doc(hidden)]
pub mod bridge;
#[cfg(feature = "std")]
mod host;
#[cfg(feature = "std")]
mod plugin;

pub use abi::{Bug, Certainty, Kind, Object, Order, Type, Variable};
#[cfg(feature = "std")]
pub use {host::*, plugin::*};
