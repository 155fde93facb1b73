//! Empties the rings in which processes log every event, and writes a line for each.

use crate::Resolver;
use crate::render::{Console, LOG_HEADING, Text};
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use unrace_model::{LogEntry, Process, Ring};

/// Naming is slow, and most events repeat an earlier one.
const REMEMBERED_LINES: usize = 1 << 16;

#[derive(Default)]
pub struct EventLog {
    /// None for standard error.
    file: Option<File>,
    /// Nothing more is written after it.
    pub failure: Option<io::Error>,
    /// What stands before the next line.
    heading: Option<String>,
    writers: Vec<(&'static Ring, Process)>,
    /// By the index of the writer, and the encoded entry.
    lines: HashMap<(usize, Vec<u8>), String>,
}

impl EventLog {
    pub fn write_to(&mut self, file: File) {
        self.file = Some(file);
    }

    pub fn begin_run(&mut self, seed: Option<u64>) {
        let run = seed.map(|seed| format!("# a run with seed {seed}\n")).unwrap_or_default();
        self.heading = Some(run + LOG_HEADING);
        self.writers.clear();
        self.lines.clear();
    }

    pub fn is_open(&self) -> bool {
        !self.writers.is_empty()
    }

    pub fn add_writer(&mut self, ring: &'static Ring, process: &Process) {
        self.writers.push((ring, process.clone()));
    }

    /// The process may have loaded more modules.
    pub fn update(&mut self, process: &Process) {
        let writer = self.writers.iter_mut().rfind(|(_, writer)| writer.id == process.id);
        if let Some((_, known)) = writer.filter(|(_, known)| known.modules != process.modules) {
            known.clone_from(process);
            self.lines.clear();
        }
    }

    /// Returns how many rings held something that could not be read.
    pub fn catch_up(&mut self, resolver: &mut Resolver, text: &Text) -> u64 {
        let mut damaged = 0;
        for index in 0..self.writers.len() {
            let bytes = self.writers[index].0.take_all();
            if !bytes.is_empty() && self.failure.is_none() {
                let mut rest = bytes.as_slice();
                let lines = self.lines_for(index, &mut rest, resolver, text);
                damaged += u64::from(!rest.is_empty());
                self.write(&lines);
            }
        }
        damaged
    }

    fn lines_for(
        &mut self,
        writer: usize,
        bytes: &mut &[u8],
        resolver: &mut Resolver,
        text: &Text,
    ) -> String {
        if self.lines.len() > REMEMBERED_LINES {
            self.lines.clear();
        }
        let mut resolve = resolver.one_by_one(&self.writers[writer].1);
        let mut lines = self.heading.take().unwrap_or_default();
        while let Some((entry, encoded)) = LogEntry::decode(bytes) {
            let line = || text.log_line(&entry, &resolve(&entry.event));
            lines += self.lines.entry((writer, encoded.to_vec())).or_insert_with(line);
        }
        lines
    }

    fn write(&mut self, lines: &str) {
        match &mut self.file {
            Some(file) => self.failure = file.write_all(lines.as_bytes()).err(),
            None => Console::Stderr.print(|_| lines.to_owned()),
        }
    }
}
