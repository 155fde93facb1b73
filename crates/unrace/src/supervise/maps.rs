//! The shared mappings of other processes.

use std::io::{self, Read};
use std::{fs, iter};
use unrace_model::MappedObject;

pub struct Mapping {
    pub object: MappedObject,
    pub is_writable: bool,
    inode: u64,
    /// As the kernel shows it.
    path: String,
}

impl Mapping {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let access = fields.nth(1).filter(|access| access.ends_with(b"s"))?;
        let (major, minor) = str::from_utf8(fields.nth(1)?).ok()?.split_once(':')?;
        let [major, minor] = [major, minor].map(|number| u32::from_str_radix(number, 16).ok());
        let inode = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
        let path = String::from_utf8_lossy(fields.next()?.trim_ascii_start()).into_owned();
        let object = match segment_key(&path) {
            Some(_) => MappedObject::segment(inode),
            None => MappedObject::file(libc::makedev(major?, minor?), inode),
        };
        Some(Self { object, is_writable: access.contains(&b'w'), inode, path })
    }

    pub fn is_channel(&self, inode: u64) -> bool {
        self.inode == inode && self.is_ours()
    }

    fn is_ours(&self) -> bool {
        self.path == "/memfd:unrace (deleted)"
    }

    pub fn is_segment(&self) -> bool {
        segment_key(&self.path).is_some()
    }

    /// Such objects are numbered in turn, where a disk gives a new file the inode of a deleted one.
    pub fn is_in_memory(&self) -> bool {
        self.is_segment() || ["/memfd:", "/dev/"].iter().any(|start| self.path.starts_with(start))
    }

    /// Devices and the kernel's rings have one inode for all their users, and no memory in common.
    pub fn may_be_data(&self) -> bool {
        let is_device = self.path.strip_prefix("/dev/").is_some_and(|name| {
            !["shm/", "hugepages/", "zero "].iter().any(|memory| name.starts_with(memory))
        });
        self.path.starts_with('/') && !is_device && !self.is_ours()
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    /// For a report.
    pub fn name(&self) -> String {
        let path = self.path.strip_suffix(" (deleted)").unwrap_or(&self.path);
        match path.strip_prefix("/memfd:") {
            _ if self.is_segment() => format!("System V segment {}", self.inode),
            _ if path == "/dev/zero" => "anonymous memory".to_owned(),
            Some(name) => format!("memfd:{name}"),
            None => path.to_owned(),
        }
    }
}

fn segment_key(path: &str) -> Option<&str> {
    path.strip_prefix("/SYSV")?.strip_suffix(" (deleted)").filter(|key| key.len() == 8)
}

/// An error if the process is not ours to look into. Empty if it has ended.
pub fn shared_mappings(process: u32) -> io::Result<Vec<Mapping>> {
    // A first thread that has ended before the others shows no mappings.
    let threads = iter::once_with(|| fs::read_dir(format!("/proc/{process}/task")));
    let threads = threads.flatten().flatten().flatten().map(|thread| thread.path().join("maps"));
    let mut text = Vec::with_capacity(1 << 14);
    for path in iter::once(format!("/proc/{process}/maps").into()).chain(threads) {
        match fs::File::open(path).and_then(|mut file| file.read_to_end(&mut text)) {
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => return Err(cause),
            Ok(1..) => break,
            _ => text.clear(),
        }
    }
    Ok(text.split(|&byte| byte == b'\n').filter_map(Mapping::parse).collect())
}
