//! The exit statuses of unrace, besides the program's own.

pub const USAGE: u8 = 2;
pub const FOUND: u8 = 66;
pub const INCOMPLETE: u8 = 67;
pub const FAILED: u8 = 125;
