//! Takes the messages of one run through the stages, prints findings as they come, and decides what
//! each process is told.

use crate::calls::WantedCalls;
use crate::render::{Console, Text};
use crate::settings::{Settings, SettingsReader, path_in};
use crate::shared_sites::SharedSites;
use crate::statistics::Totals;
use crate::system::is_runtime_library;
use crate::tsan_options::Log;
use crate::{
    Findings, Incomplete, InputError, Narrowing, Report, Resolver, Stats, Suppressions, Verdict,
    status,
};
use std::collections::{BTreeSet, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use unrace_model::channel::{Answer, Record};
use unrace_model::{AnalyserName, Body, Message, ModuleSites, Process, ProcessId, RawFinding};

#[derive(Default)]
pub struct Reporter {
    /// From the command line: these hold for every process.
    suppressions: Suppressions,
    settings: SettingsReader,
    resolver: Resolver,
    calls: WantedCalls,
    text: Text,
    findings: Findings,
    suppressed: Findings,
    /// The records that go on counting repeats, each with the index of its bug.
    counters: Vec<(Record, usize)>,
    processes: HashSet<ProcessId>,
    unwatched: BTreeSet<String>,
    sought: Vec<&'static str>,
    incomplete: Vec<Incomplete>,
    errors: Vec<InputError>,
    /// The `exitcode` of the first process with a finding.
    exit_code: Option<u8>,
    /// Where the latest finding was printed.
    console: Console,
    narrowing: Narrowing,
    shared_sites: SharedSites,
    statistics: Option<Totals>,
}

impl Reporter {
    pub fn new(suppressions: Suppressions) -> Self {
        Self { suppressions, ..Self::default() }
    }

    /// Before the first message of a run.
    pub fn begin_run(&mut self, settings: &unrace_model::Settings) {
        let sought = [(AnalyserName::FastTrack, "data race"), (AnalyserName::Goodlock, "deadlock")];
        let sought = sought.into_iter().filter(|(analyser, _)| settings.detects(*analyser));
        self.sought = sought.map(|(_, bug)| bug).collect();
    }

    /// Before any process starts.
    pub fn narrow(&mut self, narrowing: Narrowing) {
        self.narrowing = narrowing;
    }

    /// Where the runs so far have seen sharing.
    pub fn shared_sites(&self) -> Vec<ModuleSites> {
        self.shared_sites.all()
    }

    /// `record` is where the message came from.
    pub fn receive(&mut self, message: &Message, record: Record) -> Answer {
        let process = &message.process;
        self.note_process(process);
        let settings = self.settings.read(process).map_err(|error| self.refuse(error));
        let is_refused = settings.is_err();
        let answer = match &message.body {
            Body::Finding(raw) => self.report(raw, process, &settings.unwrap_or_default(), record),
            Body::FindFunctions { functions, modules } => {
                let symbols = &mut self.resolver.symbols;
                record.set_reply(&self.calls.find(functions, modules, process, symbols));
                Answer::Continue
            }
            Body::Gap(gap) => {
                self.note(Incomplete::Gap(*gap));
                Answer::Continue
            }
            Body::Question(question, code) => {
                let frames = self.resolver.frames(*code, process);
                record.set_reply(&self.narrowing.answer(*question, &frames));
                Answer::Continue
            }
            Body::SharedSite(site) => {
                self.shared_sites.add(*site, process);
                Answer::Continue
            }
            Body::Figures(raw) => {
                self.statistics.get_or_insert_default().add(self.resolver.figures(raw, process));
                Answer::Continue
            }
            Body::Watching | Body::Exiting | Body::Stacks { .. } => Answer::Continue,
        };
        if is_refused { Answer::Halt(status::USAGE) } else { answer }
    }

    pub fn note(&mut self, reason: Incomplete) {
        if !self.incomplete.contains(&reason) {
            self.incomplete.push(reason);
        }
    }

    pub fn console(&self) -> Console {
        self.console.clone()
    }

    pub fn finish(mut self) -> Report {
        for (record, bug) in &self.counters {
            self.findings.count_more(*bug, record.repeats());
        }
        self.incomplete.extend(self.calls.unseen());
        for error in self.calls.errors() {
            Console::Stderr.error(&error);
            self.errors.push(error);
        }
        let is_explained = |reason: &Incomplete| {
            matches!(reason, Incomplete::LostMessages(_) | Incomplete::Gap(_))
        };
        if self.processes.is_empty() && !self.incomplete.iter().any(is_explained) {
            self.incomplete.insert(0, Incomplete::NothingWatched);
        }
        if self.narrowing.has_dropped_everything() {
            self.incomplete.push(Incomplete::AllFiltered);
        }
        let mut report = Report {
            findings: self.findings.into_vec(),
            incomplete: self.incomplete,
            unwatched: self.unwatched.into_iter().collect(),
            sought: self.sought,
            stats: Stats {
                processes: self.processes.len(),
                suppressed: self.suppressed.all().len(),
            },
            patterns: self.narrowing.patterns,
            statistics: self.statistics.map(Totals::finish),
            failure: None,
        };
        report.failure = match report.verdict() {
            _ if !self.errors.is_empty() => Some(status::USAGE),
            Verdict::Found => self.exit_code,
            Verdict::Incomplete => Some(status::INCOMPLETE),
            Verdict::Clean => None,
        };
        report
    }

    fn note_process(&mut self, process: &Process) {
        self.processes.insert(process.id);
        let unwatched = process.modules.iter().filter(|module| !module.watched);
        let paths = unwatched.map(|module| String::from_utf8_lossy(&module.path).into_owned());
        self.unwatched.extend(paths.filter(|path| !path.is_empty() && !is_runtime_library(path)));
    }

    fn refuse(&mut self, error: InputError) {
        if !self.errors.contains(&error) {
            Console::Stderr.error(&error);
            self.errors.push(error);
            self.note(Incomplete::BadOptions);
        }
    }

    fn report(
        &mut self,
        raw: &RawFinding,
        process: &Process,
        settings: &Settings,
        record: Record,
    ) -> Answer {
        let finding = self.resolver.resolve(raw, process);
        let is_hang = finding.is_hang();
        let is_hidden = settings.options.turns_off(&finding)
            || self.suppressions.hides(&finding)
            || settings.suppressions.hides(&finding);
        if is_hidden && !is_hang {
            self.suppressed.add(finding);
            return Answer::Continue;
        }
        let (bug, is_new) = self.findings.add(finding);
        self.counters.push((record, bug));
        if is_new {
            self.console = console_for(&settings.options.log, process);
            let finding = &self.findings.all()[bug];
            self.console.print(|palette| self.text.finding(finding, palette));
        }
        // With `exitcode=0`, ThreadSanitizer leaves the program's own status alone. A program that
        // hangs has none.
        let code = match settings.options.exit_code {
            0 if is_hang => status::FOUND,
            code => code,
        };
        self.exit_code = self.exit_code.or((code != 0).then_some(code));
        match code {
            _ if is_hang || settings.options.halt_on_error => Answer::Halt(code),
            0 => Answer::Continue,
            _ => Answer::FailAtExit(code),
        }
    }
}

fn console_for(log: &Log, process: &Process) -> Console {
    match log {
        Log::Stderr => Console::Stderr,
        Log::Stdout => Console::Stdout,
        Log::Prefix(prefix) => {
            let mut path = path_in(process, prefix.as_os_str().as_bytes()).into_os_string();
            path.push(format!(".{}", process.id.0));
            Console::File(PathBuf::from(path))
        }
    }
}
