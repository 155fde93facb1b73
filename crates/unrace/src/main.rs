//! The `unrace` command line.

fn main() {}
