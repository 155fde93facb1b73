//! The reporter's dealings with the kernel: the channel, the program, and signals.

mod inbox;
mod inherited;
mod processes;
mod program;
mod signals;
mod terminal;

pub use inbox::{Inbox, answer};
pub use processes::{other_users_of, watch_for_exit};
pub use program::{Ending, Program, Streams, hold_signals};
pub use signals::{die_by, ignore_terminal_signals, signal_name};
pub use terminal::{PseudoTerminal, is_in_foreground, wait_until_readable};
