//! Finds the `unrace.toml` that holds for the working directory.

use crate::failure::Failure;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

const NAME: &str = "unrace.toml";
const ROOT_USER: u32 = 0;

/// The path is relative to the working directory.
pub fn nearest() -> Result<Option<PathBuf>, Failure> {
    let depth = env::current_dir().map_or(1, |here| here.ancestors().count());
    let mut folder = PathBuf::new();
    for level in 0..depth {
        let path = folder.join(NAME);
        if path.symlink_metadata().is_ok() {
            return check_owner(&path, level == 0).map(|()| Some(path));
        }
        if folder.join(".git").exists() {
            break;
        }
        folder.push("..");
    }
    Ok(None)
}

/// The file can name code to load and files to overwrite, and anybody can leave one in `/tmp`.
/// Whoever owns the working directory is trusted there, as their programs are.
fn check_owner(path: &Path, is_here: bool) -> Result<(), Failure> {
    // SAFETY: the call only asks for an id.
    let us = unsafe { libc::geteuid() };
    let host = fs::metadata(".").ok().filter(|_| is_here).map(|folder| folder.uid());
    let mut owners =
        [path.symlink_metadata(), path.metadata()].into_iter().flatten().map(|file| file.uid());
    match owners.find(|&owner| ![us, ROOT_USER].contains(&owner) && Some(owner) != host) {
        None => Ok(()),
        Some(owner) => Err(Failure::Usage(format!(
            "{0} belongs to another user (id {owner}). Pass `--config {0}` to use it, or \
             `--no-config`",
            path.display()
        ))),
    }
}
