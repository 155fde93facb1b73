//! The few driver arguments that concern us. All others pass through in their order.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use super::{Failure, Result, has};

/// Options whose next word could be mistaken for one of ours.
const TAKE_A_VALUE: &str =
    "-o -MF -MT -MQ -Xassembler -Xclang -Xlinker -Xpreprocessor -include -mllvm -D -U -I -L";

/// Sanitizers that need the address space or `malloc` for themselves.
const CLASHING_SANITIZERS: &str = "address dataflow hwaddress kernel-address kernel-hwaddress \
    kernel-memory leak memory numerical realtime scudo type";

/// Link-time optimisation would generate code where we cannot rewrite it. The rest only makes
/// sense to a driver that links ThreadSanitizer's own runtime.
const DROPPED_PREFIXES: &str = "-flto -ffat-lto-objects -fwhole-program-vtables \
    -fvirtual-function-elimination -fsanitize-thread- -fno-sanitize-thread- -static-libtsan \
    -ltsan";

#[derive(Debug, Default)]
pub struct Request {
    /// What the compiler's driver gets.
    pub arguments: Vec<OsString>,
    /// False after `-fno-sanitize=thread`.
    pub instrument: bool,
    /// After `-funrace-every-access`: no check is dropped because another stands in for it.
    pub checks_every_access: bool,
    /// clang's options for what not to instrument, which its driver drops unless it knows a sanitizer.
    pub ignore_lists: Vec<OsString>,
    /// Why no code can be built with these arguments. Questions to the driver are still answered.
    pub obstacle: Option<String>,
}

impl Request {
    pub fn parse(given: Vec<OsString>) -> Result<Self> {
        let mut request = Request { instrument: true, ..Request::default() };
        let mut sanitizers: Vec<String> = Vec::new();
        let mut narrow_pointers = None;
        let mut given = given.into_iter();
        while let Some(argument) = given.next() {
            let text = argument.to_string_lossy().into_owned();
            match text.split_once('=').unwrap_or((&text, "")) {
                _ if lists(TAKE_A_VALUE, &text) => {
                    request.arguments.push(argument);
                    request.arguments.extend(given.next());
                    continue;
                }
                (
                    flag @ ("-fno-sanitize-thread-atomics" | "-fno-sanitize-thread-memory-access"),
                    _,
                ) => {
                    let what =
                        if flag.ends_with("atomics") { "atomics" } else { "memory-accesses" };
                    let option = format!("-tsan-instrument-{what}=0");
                    request.ignore_lists.extend(["-mllvm".into(), option.into()]);
                    continue;
                }
                ("-funrace-every-access", _) => {
                    request.checks_every_access = true;
                    continue;
                }
                _ if DROPPED_PREFIXES.split(' ').any(|prefix| text.starts_with(prefix)) => continue,
                ("-fsanitize", names) => {
                    let (ours, others): (Vec<_>, Vec<_>) =
                        names.split(',').partition(|&name| name == "thread");
                    request.instrument |= !ours.is_empty();
                    if !others.is_empty() {
                        request.arguments.push(format!("-fsanitize={}", others.join(",")).into());
                    }
                    sanitizers.extend(others.into_iter().map(String::from));
                    continue;
                }
                ("-fno-sanitize", names) => {
                    let ends =
                        |kind: &str| names.split(',').any(|name| name == kind || name == "all");
                    request.instrument &= !ends("thread");
                    sanitizers.retain(|kind| !ends(kind));
                }
                (flag @ ("-fsanitize-ignorelist" | "-fsanitize-blacklist"), _) => {
                    let mut list = OsString::from("-fsanitize-ignorelist");
                    list.push(std::ffi::OsStr::from_bytes(&argument.as_bytes()[flag.len()..]));
                    request.ignore_lists.push(list);
                    if sanitizers.is_empty() {
                        continue;
                    }
                }
                ("-m16" | "-m32" | "-mx32", _) => narrow_pointers = Some(text),
                ("-m64", _) => narrow_pointers = None,
                ("-wrapper", _) => {
                    return Err(Failure::Usage(
                        "unrace needs gcc's -wrapper for itself: remove that option".into(),
                    ));
                }
                _ => {}
            }
            request.arguments.push(argument);
        }
        let clash = sanitizers.iter().find(|kind| lists(CLASHING_SANITIZERS, kind)).map(|kind| {
            format!(
                "-fsanitize={kind} and unrace each need the program's memory to themselves: \
                 remove -fsanitize={kind} from this build"
            )
        });
        let narrow = narrow_pointers
            .map(|flag| format!("unrace watches only 64-bit programs: remove {flag}"));
        request.obstacle = clash.or(narrow);
        Ok(request)
    }

    /// Our -g comes first, so that the user's own -g0, -g1 or -g3 wins.
    pub fn with_debug_information(&self) -> impl Iterator<Item = OsString> {
        let only_preprocesses = ["-E", "-M", "-MM"].iter().any(|flag| has(&self.arguments, flag));
        (!only_preprocesses).then(|| "-g".into()).into_iter().chain(self.arguments.clone())
    }
}

fn lists(list: &str, word: &str) -> bool {
    list.split(' ').any(|entry| entry == word)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compile::words;

    fn parse(line: &str) -> Request {
        Request::parse(words(line)).ok().unwrap()
    }

    #[test]
    fn the_driver_hears_of_neither_threads_nor_lto() {
        let request = parse("-flto=auto -fsanitize=thread,undefined -fsanitize=thread a.c");
        assert_eq!(request.arguments, words("-fsanitize=undefined a.c"));
    }

    #[test]
    fn values_are_not_options() {
        let request = parse("-MT -m32 -o -flto");
        assert_eq!(request.arguments, words("-MT -m32 -o -flto"));
        assert_eq!(request.obstacle, None);
    }

    #[test]
    fn the_last_word_counts() {
        assert!(!parse("-fsanitize=thread -fno-sanitize=thread").instrument);
        assert!(parse("-fno-sanitize=all -fsanitize=thread").instrument);
        assert_eq!(parse("-m32 -m64 -fsanitize=address -fno-sanitize=address").obstacle, None);
        assert!(parse("-m64 -m32").obstacle.unwrap().contains("-m32"));
    }
}
