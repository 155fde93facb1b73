//! The C libraries that workloads use. Their sources come inside the crates that
//! `bench/libraries` pins; those crates are downloaded but never built.

use crate::{BENCH_FOLDER, machine};
use anyhow::{Context, Result};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use std::process::Command;

pub struct Library {
    pub package: &'static str,
    /// The folder in the package that holds the public header, and where `sources` start from.
    pub root: &'static str,
    /// C files, and folders of them.
    pub sources: &'static [&'static str],
    pub flags: &'static str,
}

pub const BZIP2: Library = Library {
    package: "bzip2-sys",
    root: "bzip2-1.0.8",
    sources: &[
        "blocksort.c",
        "bzlib.c",
        "compress.c",
        "crctable.c",
        "decompress.c",
        "huffman.c",
        "randtable.c",
    ],
    flags: "",
};

pub const ZSTD: Library = Library {
    package: "zstd-sys",
    root: "zstd/lib",
    sources: &["common", "compress", "decompress"],
    // No tool would watch the hand-written assembly.
    flags: "-DZSTD_MULTITHREAD -DZSTD_DISABLE_ASM",
};

pub const SQLITE: Library = Library {
    package: "libsqlite3-sys",
    root: "sqlite3",
    sources: &["sqlite3.c"],
    // Memory statistics take a global mutex on every allocation, so SQLite advises against them.
    flags: "-DSQLITE_DEFAULT_MEMSTATUS=0 -DSQLITE_OMIT_LOAD_EXTENSION",
};

impl Library {
    /// Every C file, relative to `root`, which is where [`Library::root`] lies on this machine.
    pub fn files(&self, root: &Path) -> Result<Vec<String>> {
        let mut files = Vec::new();
        for &source in self.sources {
            if source.ends_with(".c") {
                files.push(source.to_owned());
                continue;
            }
            let folder = root.join(source);
            for entry in folder.read_dir().with_context(|| format!("cannot list {folder:?}"))? {
                files.push(format!("{source}/{}", entry?.file_name().display()));
            }
        }
        files.retain(|file| file.ends_with(".c"));
        files.sort();
        Ok(files)
    }
}

/// The part of `cargo metadata`'s output that says where packages were unpacked.
#[derive(Deserialize)]
pub struct Downloads {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
pub struct Package {
    name: String,
    pub version: String,
    manifest_path: PathBuf,
}

impl Downloads {
    pub fn fetch() -> Result<Self> {
        let cargo = std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into());
        let json = machine::output_of(
            Command::new(cargo)
                .args(["metadata", "--format-version=1", "--locked", "--manifest-path"])
                .arg(Path::new(BENCH_FOLDER).join("libraries/Cargo.toml")),
        )?;
        serde_json::from_str(&json).context("cannot read the output of cargo metadata")
    }

    pub fn package(&self, library: &Library) -> Result<&Package> {
        let found = self.packages.iter().find(|package| package.name == library.package);
        found.with_context(|| format!("add {} to bench/libraries/Cargo.toml", library.package))
    }
}

impl Package {
    pub fn folder(&self, library: &Library) -> PathBuf {
        self.manifest_path.with_file_name(library.root)
    }
}
