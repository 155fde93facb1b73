//! Sends findings out of the process, as raw addresses, the moment they are found.

mod ancestors;
mod connect;
mod describe;
mod event_log;
mod figures;
mod findings;
mod outbox;
mod own_reporter;
mod races;
mod roster;

pub use connect::{RunFile, connect};
pub use describe::stack as raw_stack;
pub use findings::{report_finding, report_hang, report_note, report_stacks};
pub use outbox::*;
pub use races::{add_benign_range, report_races};
pub use roster::{is_adopted_by, note_launch, note_mapping, note_segment};
