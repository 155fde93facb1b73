//! Tells the system's code from the user's, and both from our own runtime.

use crate::Frame;

/// The C and C++ runtime libraries. Nobody rebuilds these, and the runtime models what they do.
pub fn is_runtime_library(path: &str) -> bool {
    const STEMS: &[&str] = &[
        "ld-linux-x86-64",
        "libanl",
        "libatomic",
        "libc",
        "libc++",
        "libc++abi",
        "libdl",
        "libgcc_s",
        "libitm",
        "libm",
        "libmvec",
        "libpthread",
        "libresolv",
        "librt",
        "libstdc++",
        "libunwind",
        "libutil",
        "linux-vdso",
    ];
    let name = file_name(path);
    let stem = name.split_once(".so").map_or(name, |(stem, _)| stem);
    // A library of the user's may well be called `libutil.so`; the system's have a version.
    let is_versioned = name.contains(".so.");
    let is_libc_plugin = stem.starts_with("libnss_") || path.contains("/gconv/");
    name == "[vdso]" || is_libc_plugin || (is_versioned && STEMS.contains(&stem))
}

pub fn file_name(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}

pub fn is_system_code(frame: &Frame) -> bool {
    const ROOTS: &[&str] = &["/usr/include/", "/usr/lib/", "/usr/local/include/", "/rustc/"];
    const TOOLCHAIN_FOLDERS: &[&str] = &["/include/c++/", "/lib/gcc/", "/lib/clang/"];
    let is_system_file = |file: &str| {
        ROOTS.iter().any(|root| file.starts_with(root))
            || TOOLCHAIN_FOLDERS.iter().any(|folder| file.contains(folder))
    };
    frame.module.as_deref().is_some_and(is_runtime_library)
        || match &frame.file {
            Some(file) => is_system_file(file),
            None => frame.function.as_deref().is_some_and(is_in_std_namespace),
        }
}

fn is_in_std_namespace(function: &str) -> bool {
    // A return type may stand before the name, but the name ends at the first bracket.
    let head = function.split(['<', '(']).next().unwrap_or(function);
    let name = head.rsplit(' ').next().unwrap_or(head);
    name.starts_with("std::") || name.starts_with("__gnu_cxx::")
}

pub fn is_our_runtime(function: &str) -> bool {
    let function = function.trim_start_matches('<');
    function.starts_with("__unrace") || function.starts_with("unrace_runtime")
}

/// What runs before `main` or a thread's own function.
pub fn is_start_up(frame: &Frame) -> bool {
    frame.module.as_deref().is_some_and(is_runtime_library)
        || frame.function.as_deref() == Some("_start")
}
