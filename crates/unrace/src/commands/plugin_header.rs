//! `unrace plugin-header`: prints the header for plug-ins, since an installed `unrace` is one file.

use crate::failure::Failure;
use std::io::{self, Write};
use std::process::ExitCode;

pub fn run() -> Result<ExitCode, Failure> {
    let written = io::stdout().write_all(include_bytes!("../../../../include/unrace_plugin.h"));
    written.map_err(|cause| Failure::Internal(format!("cannot print the header: {cause}")))?;
    Ok(ExitCode::SUCCESS)
}
