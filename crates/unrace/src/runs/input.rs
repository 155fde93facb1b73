//! Gives every run the same standard input.

use crate::failure::Failure;
use crate::supervise::wait_until_readable;
use std::fs::File;
use std::io::{self, PipeWriter, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;
use unrace_report::render::Console;

pub enum Input {
    /// A terminal or another device: each run reads on where the last one stopped.
    Inherited,
    /// A file, and where the first run started in it.
    Rewound(File, u64),
    /// A pipe or a socket. It may never end, so it is read only as far as some run reads it.
    Replayed(Arc<Mutex<Recording>>),
}

pub struct Recording {
    /// None once it has ended.
    source: Option<Arc<File>>,
    copy: File,
    length: u64,
}

impl Input {
    pub fn repeatable() -> Result<Self, Failure> {
        let inspect = || {
            let mut source = File::from(io::stdin().as_fd().try_clone_to_owned()?);
            let kind = source.metadata()?.file_type();
            Ok(if kind.is_file() {
                let start = source.stream_position()?;
                Self::Rewound(source, start)
            } else if kind.is_fifo() || kind.is_socket() {
                let (source, copy) = (Some(Arc::new(source)), tempfile::tempfile()?);
                Self::Replayed(Arc::new(Mutex::new(Recording { source, copy, length: 0 })))
            } else {
                Self::Inherited
            })
        };
        inspect().map_err(|cause| Failure::Internal(cannot_repeat(&cause)))
    }

    /// None if the program is to inherit ours.
    pub fn for_next_run(&self) -> Result<Option<OwnedFd>, Failure> {
        let prepare = || match self {
            Self::Inherited => Ok(None),
            Self::Rewound(file, start) => (&*file).seek(SeekFrom::Start(*start)).map(|_| None),
            Self::Replayed(recording) => {
                let (recording, (reader, mut writer)) = (recording.clone(), io::pipe()?);
                thread::Builder::new().spawn(move || match replay(&recording, &mut writer) {
                    Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
                        Console::Stderr.error(&cannot_repeat(&cause));
                    }
                    _ => {}
                })?;
                Ok(Some(reader.into()))
            }
        };
        prepare().map_err(|cause| Failure::Internal(cannot_repeat(&cause)))
    }
}

fn cannot_repeat(cause: &io::Error) -> String {
    format!("cannot keep standard input for further runs: {cause}. Redirect it from a file")
}

/// Ends with the input, or when the run has closed its end of the pipe.
fn replay(recording: &Mutex<Recording>, run: &mut PipeWriter) -> io::Result<()> {
    /// An earlier run's survivor may take what we were waiting for into the copy.
    const LOOK_AGAIN: Duration = Duration::from_millis(100);
    let lock = || recording.lock().unwrap_or_else(PoisonError::into_inner);
    let mut buffer = vec![0; 1 << 16];
    let mut offset = 0;
    loop {
        let recorded = lock().copy.read_at(&mut buffer, offset)?;
        if recorded > 0 {
            run.write_all(&buffer[..recorded])?;
            offset += recorded as u64;
            continue;
        }
        let source = match &*lock() {
            Recording { length, .. } if *length > offset => continue,
            Recording { source: None, .. } => return Ok(()),
            Recording { source: Some(source), .. } => source.clone(),
        };
        // The writing end of a pipe counts as readable once it has no reader.
        let [has_more, is_closed] = wait_until_readable([source.as_fd(), run.as_fd()], LOOK_AGAIN);
        if is_closed {
            return Ok(());
        }
        let mut recording = lock();
        if has_more && recording.length == offset {
            let read = (&*source).read(&mut buffer)?;
            recording.copy.write_all(&buffer[..read])?;
            recording.length += read as u64;
            recording.source.take_if(|_| read == 0);
        }
    }
}
