//! A progress bar below the program's output and our findings.
//!
//! The bar must leave before anything else is written. So the program writes to a pseudo-terminal,
//! and we pass its bytes on.

use crate::supervise::{PseudoTerminal, is_in_foreground, wait_until_readable};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use std::fs;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{env, thread};
use unrace_report::render::Console;

const TEMPLATE: &str = "unrace: [{bar:20}] {pos}/{len} runs{wide_msg}";
const REDRAW: Duration = Duration::from_millis(100);

pub struct Progress(Arc<Shared>);

struct Shared {
    terminal: PseudoTerminal,
    screen: Mutex<Screen>,
}

struct Screen {
    /// None while it is not shown.
    bar: Option<ProgressBar>,
    /// The program has begun a line, perhaps a prompt, that the bar would overwrite.
    is_mid_line: bool,
    is_over: bool,
    start: Instant,
    planned: u64,
    done: u64,
    message: String,
}

impl Progress {
    /// None if there is no terminal, or if output could reach it behind our back, as through `tee`.
    pub fn start(planned: u64) -> Option<Self> {
        let is_piped = fs::metadata("/proc/self/fd/1").is_ok_and(|out| out.file_type().is_fifo());
        let is_dumb = env::var_os("TERM").is_none_or(|terminal| terminal == "dumb");
        if is_piped || is_dumb || !is_in_foreground() {
            return None;
        }
        let screen = Screen {
            bar: None,
            is_mid_line: false,
            is_over: false,
            start: Instant::now(),
            planned,
            done: 0,
            message: String::new(),
        };
        let terminal = PseudoTerminal::like_stderr().ok()?;
        let shared = Arc::new(Shared { terminal, screen: Mutex::new(screen) });
        let (for_output, for_findings) = (shared.clone(), shared.clone());
        thread::Builder::new().spawn(move || for_output.forward()).ok()?;
        Console::share_terminal(move |print| {
            let mut screen = for_findings.screen();
            screen.pass_on(&for_findings.terminal);
            screen.hide();
            print();
            screen.is_mid_line = false;
        });
        Some(Self(shared))
    }

    /// The program's standard output and error. None for one that it is to inherit.
    pub fn streams(&self) -> [Option<OwnedFd>; 2] {
        let shares_the_terminal = io::stdout().is_terminal()
            && fs::read_link("/proc/self/fd/1").ok() == fs::read_link("/proc/self/fd/2").ok();
        let stream = || self.0.terminal.program_end().ok();
        [shares_the_terminal.then(stream).flatten(), stream()]
    }

    pub fn advance(&self, done: u64, bugs: usize) {
        let mut screen = self.0.screen();
        let left = screen.start.elapsed().mul_f64((screen.planned - done) as f64 / done as f64);
        screen.message = format!(", {bugs} found, {} left", HumanDuration(left));
        screen.done = done;
        screen.pass_on(&self.0.terminal);
        // A program that never ends its last line would else keep the bar away for good.
        if std::mem::take(&mut screen.is_mid_line) {
            drop(io::stderr().write_all(b"\n"));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        let mut screen = self.0.screen();
        screen.pass_on(&self.0.terminal);
        screen.hide();
        screen.is_over = true;
    }
}

impl Shared {
    fn screen(&self) -> MutexGuard<'_, Screen> {
        self.screen.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn forward(&self) {
        loop {
            wait_until_readable([self.terminal.our_end.as_fd()], REDRAW);
            let mut screen = self.screen();
            screen.pass_on(&self.terminal);
            screen.show();
        }
    }
}

impl Screen {
    /// Takes more than a terminal can hold, yet not all of an endless stream.
    fn pass_on(&mut self, terminal: &PseudoTerminal) {
        let mut output = Vec::new();
        drop((&terminal.our_end).take(1 << 17).read_to_end(&mut output));
        if let Some(&last) = output.last() {
            self.hide();
            drop(io::stderr().write_all(&output));
            self.is_mid_line = last != b'\n';
        }
    }

    fn hide(&mut self) {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }

    fn show(&mut self) {
        if self.is_mid_line || self.is_over || !is_in_foreground() {
            return;
        }
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
        let new = || ProgressBar::new(self.planned).with_style(style.progress_chars("=> "));
        let bar = self.bar.take().unwrap_or_else(new).with_position(self.done);
        bar.set_message(self.message.clone());
        self.bar = Some(bar);
    }
}
