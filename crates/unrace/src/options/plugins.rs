//! The user's own analysers.

use crate::failure::Failure;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use unrace_model::{PluginFile, Settings};

#[derive(clap::Args)]
#[command(next_help_heading = "Analysis")]
pub struct PluginOptions {
    /// Also run the analyser in the shared library FILE, and give it ARGUMENT (may be repeated)
    #[arg(long, value_name = "FILE[=ARGUMENT]")]
    pub plugin: Vec<PathBuf>,
}

impl PluginOptions {
    pub fn apply(&self, settings: &mut Settings) -> Result<(), Failure> {
        for given in &self.plugin {
            let (file, argument) = split(given);
            let refuse = |cause| Failure::Usage(format!("plug-in {}: {cause}", file.display()));
            // The program may change its working directory before it starts another.
            let path =
                file.canonicalize().map_err(|cause| refuse(format!("cannot be read: {cause}")))?;
            if !path.is_file() {
                return Err(refuse("this is no file. Name the shared library".into()));
            }
            let (path, argument) = (path.into_os_string().into_vec(), argument.to_vec());
            settings.plugins.push(PluginFile { path, argument });
        }
        Ok(())
    }

    pub fn files(&self) -> impl Iterator<Item = PathBuf> {
        self.plugin.iter().map(|given| split(given).0.to_owned())
    }
}

/// Both the path and the argument may hold a `=`, so the path is the shortest start that is a file.
fn split(given: &Path) -> (&Path, &[u8]) {
    let bytes = given.as_os_str().as_bytes();
    let at = |end: usize| {
        (Path::new(OsStr::from_bytes(&bytes[..end])), bytes.get(end + 1..).unwrap_or_default())
    };
    let mut ways = memchr::memchr_iter(b'=', bytes).chain([bytes.len()]).map(at);
    let first = ways.clone().next().unwrap_or(at(bytes.len()));
    ways.find(|(file, _)| file.is_file()).unwrap_or(first)
}
