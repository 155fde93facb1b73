//! The headers that we supply. They live in the user's cache folder, because dependency files name
//! them and so they must last. Without such a folder, there are none.

use std::env;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

/// A folder with `<sanitizer/tsan_interface.h>`, which Debian's clang has only with its runtime
/// package. gcc always has it.
pub fn substitute(clang_resources: &Path) -> Option<PathBuf> {
    const NAME: &str = "sanitizer/tsan_interface.h";
    if clang_resources.join("include").join(NAME).exists() {
        return None;
    }
    supply("include", NAME, include_str!("tsan_interface.h"))
}

/// A folder to search before libstdc++'s own, so that `std::string` is watched.
pub fn for_watched_strings() -> Option<PathBuf> {
    supply("strings", "bits/c++config.h", include_str!("watched_strings.h"))
}

fn supply(purpose: &str, name: &str, text: &str) -> Option<PathBuf> {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")))?;
    let folder = cache.join(format!("unrace/{purpose}-{}", env!("CARGO_PKG_VERSION")));
    let path = folder.join(name);
    if !path.exists() {
        // Parallel compiles must never see half a file.
        fs::create_dir_all(path.parent()?).ok()?;
        let mut draft = tempfile::NamedTempFile::new_in(&folder).ok()?;
        draft.write_all(text.as_bytes()).ok()?;
        draft.persist(&path).ok()?;
    }
    Some(folder)
}
