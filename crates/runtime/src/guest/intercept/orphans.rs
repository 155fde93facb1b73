//! `unrace run` adopts orphans, but daemons wait for process 1 to.

use super::intercept;
use crate::guest::processes::departures;
use crate::guest::report;
use core::ffi::c_int;
use unrace_model::ProcessId;

intercept! { |real, caller|
    fn getppid() -> c_int {
        let parent = real();
        departures::saw_parent(parent as u32);
        if report::is_adopted_by(ProcessId(parent as u32)) { 1 } else { parent }
    }
}
