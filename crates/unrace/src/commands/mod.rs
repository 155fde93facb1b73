//! One file for each command.

pub mod report;
pub mod run;
