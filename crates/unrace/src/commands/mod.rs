//! One file for each command.

pub mod cc;
pub mod report;
pub mod run;
