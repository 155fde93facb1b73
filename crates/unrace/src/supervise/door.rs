//! Hands the run's file to descendants that cannot open it: those that have lost `UNRACE_CHANNEL`,
//! our user's rights, or `/proc`. They find us among their ancestors.

use super::tree::Kinship;
use super::{Inbox, Tree, processes, sockets, start_thread};
use crate::failure::Failure;
use std::fs::{self, File};
use std::process;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use unrace_model::channel::{DOOR_PREFIX, DOORS, SUPERVISOR_NAME};
use unrace_report::{Command, Incomplete};

#[derive(Clone, Default)]
pub struct Door {
    /// None between runs.
    admission: Arc<Mutex<Option<Admission>>>,
    /// Why nobody can knock.
    fault: Option<String>,
}

struct Admission {
    file: Arc<File>,
    tree: Tree,
    /// The first that may have been of this run or of an earlier one.
    turned_away: Option<Command>,
}

impl Door {
    /// After [`super::hold_signals`].
    pub fn install() -> Result<Self, Failure> {
        // SAFETY: these calls set a flag of this process, and copy a C string.
        unsafe {
            libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1);
            let name = fs::read("/proc/self/comm").unwrap_or_default();
            if !name.starts_with(SUPERVISOR_NAME.to_bytes()) {
                libc::prctl(libc::PR_SET_NAME, SUPERVISOR_NAME.as_ptr());
            }
        }
        let listen = |door| sockets::listen(&format!("{DOOR_PREFIX}{}/{door}", process::id()));
        let listener = match (1..DOORS).fold(listen(0), |last, door| last.or_else(|_| listen(door)))
        {
            Ok(listener) => listener,
            Err(cause) => return Ok(Self { fault: Some(cause.to_string()), ..Self::default() }),
        };
        let door = Self::default();
        let inside = door.clone();
        start_thread(move || {
            for (stream, peer) in sockets::callers(&listener) {
                let Some(admission) = &mut *inside.admission() else { continue };
                match admission.tree.kinship(peer.pid as u32) {
                    // It fails only if the caller has been killed.
                    Kinship::Ours => drop(sockets::send_file(&stream, &admission.file)),
                    Kinship::Unknown => {
                        admission.turned_away.get_or_insert(processes::command(peer.pid as u32));
                    }
                    Kinship::Other => {}
                }
            }
        })?;
        Ok(door)
    }

    fn admission(&self) -> MutexGuard<'_, Option<Admission>> {
        self.admission.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    pub fn open(&self, inbox: &Inbox, tree: &Tree) {
        *self.admission() =
            Some(Admission { file: inbox.file(), tree: tree.clone(), turned_away: None });
    }

    /// Returns what the run lacks, if anything.
    pub fn close(&self) -> Option<Incomplete> {
        self.admission().take()?.turned_away.map(Incomplete::TurnedAway)
    }
}
