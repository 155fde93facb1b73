//! One file for each command.

pub mod cc;
pub mod plugin_header;
pub mod report;
pub mod run;
