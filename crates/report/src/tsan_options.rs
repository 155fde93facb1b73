//! `TSAN_OPTIONS`, in the syntax of compiler-rt's `sanitizer_flag_parser.cpp`.

use crate::{Finding, InputError, status};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use unrace_model::{Action, FindingKind};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TsanOptions {
    pub halt_on_error: bool,
    pub report_bugs: bool,
    pub detect_deadlocks: bool,
    pub report_mutex_bugs: bool,
    pub report_destroy_locked: bool,
    pub exit_code: u8,
    pub suppressions: Option<PathBuf>,
    pub log: Log,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Log {
    Stderr,
    Stdout,
    /// A dot and the process id complete the name.
    Prefix(PathBuf),
}

impl Default for TsanOptions {
    fn default() -> Self {
        Self {
            halt_on_error: false,
            report_bugs: true,
            detect_deadlocks: true,
            report_mutex_bugs: true,
            report_destroy_locked: true,
            exit_code: status::FOUND,
            suppressions: None,
            log: Log::Stderr,
        }
    }
}

impl TsanOptions {
    /// A later option overrides an earlier one. Options that we do not have are ignored.
    pub fn parse(mut text: &[u8]) -> Result<Self, InputError> {
        let mut options = Self::default();
        let explain = |cause| InputError(format!("TSAN_OPTIONS: {cause}"));
        while let Some(start) = text.iter().position(|&byte| !is_separator(byte)) {
            text = &text[start..];
            let name = take_name(&mut text).map_err(explain)?;
            let value = take_value(&mut text, &name).map_err(explain)?;
            options.set(&name, value).map_err(explain)?;
        }
        Ok(options)
    }

    pub fn turns_off(&self, finding: &Finding) -> bool {
        let mut actions = finding.events.iter().map(|event| event.action);
        let is_on = match finding.kind {
            _ if finding.is_from_plugin() => true,
            FindingKind::LockOrder => self.detect_deadlocks,
            FindingKind::Misuse => {
                match actions.any(|action| matches!(action, Action::Destroy | Action::Free)) {
                    true => self.report_destroy_locked,
                    false => self.report_mutex_bugs,
                }
            }
            _ => true,
        };
        !(self.report_bugs && is_on)
    }

    fn set(&mut self, name: &str, value: &[u8]) -> Result<(), String> {
        let text = String::from_utf8_lossy(value);
        let path = PathBuf::from(OsStr::from_bytes(value));
        let switch = || match &*text {
            "1" | "true" | "yes" => Ok(true),
            "0" | "false" | "no" => Ok(false),
            _ => Err(format!("{name} is `{text}`: use 0 or 1")),
        };
        match (name, &*text) {
            ("halt_on_error", _) => self.halt_on_error = switch()?,
            ("report_bugs", _) => self.report_bugs = switch()?,
            ("detect_deadlocks", _) => self.detect_deadlocks = switch()?,
            ("report_mutex_bugs", _) => self.report_mutex_bugs = switch()?,
            ("report_destroy_locked", _) => self.report_destroy_locked = switch()?,
            ("exitcode", _) => {
                let code: i64 =
                    text.parse().map_err(|_| format!("exitcode is `{text}`: use a number"))?;
                // As `exit` does.
                self.exit_code = code as u8;
            }
            ("suppressions", "") => self.suppressions = None,
            ("suppressions", _) => self.suppressions = Some(path),
            ("log_path", "" | "stderr") => self.log = Log::Stderr,
            ("log_path", "stdout") => self.log = Log::Stdout,
            ("log_path", _) => self.log = Log::Prefix(path),
            _ => {}
        }
        Ok(())
    }
}

fn is_separator(byte: u8) -> bool {
    b" ,:\n\t\r".contains(&byte)
}

fn take_until<'a>(text: &mut &'a [u8], stop: impl Fn(u8) -> bool) -> &'a [u8] {
    let (taken, rest) =
        text.split_at(text.iter().position(|&byte| stop(byte)).unwrap_or(text.len()));
    *text = rest;
    taken
}

fn take_name(text: &mut &[u8]) -> Result<String, String> {
    let name = String::from_utf8_lossy(take_until(text, |byte| byte == b'=' || is_separator(byte)));
    *text = text.strip_prefix(b"=").ok_or_else(|| {
        format!("`{name}` has no value: write NAME=VALUE, and quote a value with a space, colon or comma")
    })?;
    Ok(name.into_owned())
}

fn take_value<'a>(text: &mut &'a [u8], name: &str) -> Result<&'a [u8], String> {
    let Some((&quote @ (b'"' | b'\''), quoted)) = text.split_first() else {
        return Ok(take_until(text, is_separator));
    };
    *text = quoted;
    let value = take_until(text, |byte| byte == quote);
    *text =
        text.get(1..).ok_or_else(|| format!("the value of `{name}` lacks its closing quote"))?;
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_separators_quotes_and_overrides() {
        let text = b" exitcode=1:verbosity=2,halt_on_error=yes\nsuppressions='a b:c' exitcode=-1\tlog_path=\"x\"";
        let expected = TsanOptions {
            halt_on_error: true,
            exit_code: 255,
            suppressions: Some("a b:c".into()),
            log: Log::Prefix("x".into()),
            ..TsanOptions::default()
        };
        assert_eq!(TsanOptions::parse(text), Ok(expected));
        assert_eq!(TsanOptions::parse(b" "), Ok(TsanOptions::default()));
    }

    #[test]
    fn names_the_option_at_fault() {
        for (text, cause) in [
            ("halt_on_error", "`halt_on_error` has no value"),
            ("halt_on_error=maybe", "halt_on_error is `maybe`"),
            ("exitcode=x", "exitcode is `x`"),
            ("log_path='open", "`log_path` lacks its closing quote"),
        ] {
            let error = TsanOptions::parse(text.as_bytes()).unwrap_err();
            assert!(error.0.contains(cause), "{error}");
        }
    }
}
