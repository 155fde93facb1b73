//! `@file` arguments, quoted as gcc, clang and the GNU linkers read them.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::{Failure, Result};

const DEEPEST_NESTING: usize = 64;

/// A file that cannot be read stays a plain argument, as it does for the compiler.
pub fn expand(arguments: &[OsString]) -> Result<Vec<OsString>> {
    let mut expanded = Vec::new();
    expand_into(&mut expanded, arguments, 0)?;
    Ok(expanded)
}

fn expand_into(expanded: &mut Vec<OsString>, arguments: &[OsString], depth: usize) -> Result<()> {
    for argument in arguments {
        let path = argument.as_bytes().strip_prefix(b"@").map(OsStr::from_bytes);
        match path.and_then(|path| fs::read(path).ok()) {
            None => expanded.push(argument.clone()),
            Some(_) if depth == DEEPEST_NESTING => {
                return Err(Failure::Usage(format!(
                    "response files nest more than {DEEPEST_NESTING} deep at {}: \
                     check that it does not name itself",
                    argument.display()
                )));
            }
            Some(content) => expand_into(expanded, &split(&decode(content)), depth + 1)?,
        }
    }
    Ok(())
}

fn decode(content: Vec<u8>) -> Vec<u8> {
    let from_utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    match content.as_slice() {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        _ => content,
    }
}

pub fn split(mut text: &[u8]) -> Vec<OsString> {
    let mut words = Vec::new();
    while !text.is_empty() {
        words.extend(take_line(&mut text));
    }
    words
}

/// Takes the words up to the first line break that is not quoted.
pub fn take_line(text: &mut &[u8]) -> Vec<OsString> {
    let mut words = Vec::new();
    let mut word: Option<Vec<u8>> = None;
    let mut quote = None;
    let mut bytes = text.iter();
    while let Some(&byte) = bytes.next() {
        match (byte, quote) {
            (b'\\', _) => word.get_or_insert_default().extend(bytes.next()),
            (_, Some(open)) if byte == open => quote = None,
            (b'"' | b'\'', None) => {
                quote = Some(byte);
                word.get_or_insert_default();
            }
            (b'\n', None) => break,
            (_, None) if byte.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    *text = bytes.as_slice();
    words.into_iter().chain(word).map(OsString::from_vec).collect()
}

pub fn join(arguments: &[OsString]) -> Vec<u8> {
    let mut text = Vec::new();
    for argument in arguments {
        text.push(b'"');
        for &byte in argument.as_bytes() {
            if matches!(byte, b'"' | b'\\') {
                text.push(b'\\');
            }
            text.push(byte);
        }
        text.extend(b"\"\n");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_escapes_hold_words_together() {
        let words = split(b"-c  'a b.c'\r\n\n-DS=\"\\\"x y\\\"\" c\\ d ''");
        assert_eq!(words, ["-c", "a b.c", "-DS=\"x y\"", "c d", ""]);
    }

    #[test]
    fn any_byte_survives_a_round_trip() {
        let words = [OsString::from_vec((1..=255).collect()), OsString::new(), "\\".into()];
        assert_eq!(split(&join(&words)), words);
    }

    #[test]
    fn byte_order_marks_are_understood() {
        for saved in [&b"\xef\xbb\xbf-c"[..], b"\xff\xfe-\0c\0", b"\xfe\xff\0-\0c"] {
            assert_eq!(decode(saved.to_vec()), b"-c");
        }
    }
}
