//! Debian's clang has `<sanitizer/tsan_interface.h>` only with its runtime package. gcc always has it.

use std::env;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

const HEADER: &str = include_str!("tsan_interface.h");

/// A folder to search for the header, if clang lacks its own and the user has a cache folder. It
/// must last, because dependency files name it.
pub fn substitute(clang_resources: &Path) -> Option<PathBuf> {
    if clang_resources.join("include/sanitizer/tsan_interface.h").exists() {
        return None;
    }
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")))?;
    let folder = cache.join(concat!("unrace/include-", env!("CARGO_PKG_VERSION")));
    let path = folder.join("sanitizer/tsan_interface.h");
    if !path.exists() {
        // Parallel compiles must never see half a file.
        fs::create_dir_all(path.parent()?).ok()?;
        let mut draft = tempfile::NamedTempFile::new_in(&folder).ok()?;
        draft.write_all(HEADER.as_bytes()).ok()?;
        draft.persist(&path).ok()?;
    }
    Some(folder)
}
