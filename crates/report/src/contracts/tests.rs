use super::*;
use crate::decode;

const SAMPLE: &str = include_str!("version_1.contract");

fn read(text: &str) -> Result<Settings, String> {
    let mut settings = Settings::default();
    add_contracts("rules", text, &mut settings).map_err(|error| error.0)?;
    Ok(settings)
}

#[test]
fn version_1_is_read() {
    let Settings { contracts, functions, .. } = read(SAMPLE).unwrap();
    let names: Vec<_> = functions.iter().map(|function| &*function.name).collect();
    assert_eq!(
        names.join("; "),
        "contains; remove; index_of; remove_at; clear; add; shop::Queue<std::pair<int, int> >::size; \
         shop::Queue::operator[]; reset; Cell::operator(); Cell::operator<; Cell::operator bool; \
         Cell::~Cell; Cell::operator="
    );
    assert_eq!((&*functions[2].origin, functions[2].arguments), ("rules:5", 2));

    let Contract { text, target, spoiler } = &contracts[1];
    assert_eq!(text, "i = index_of(q, x) remove_at(q, i) <- clear(q) add(q, unused)");
    let [queue, index] = [target[0].arguments[0], target[0].result];
    assert!(queue.is_some() && index.is_some() && queue != index);
    assert_eq!(target[1].arguments[..3], [queue, index, None]);
    assert_eq!(spoiler[1].arguments[..2], [queue, None]);
    assert_eq!(contracts[0].target[1].function, contracts[0].spoiler[0].function);
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text =
        format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n").replace("version 1", "Version: 1"));
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        assert_eq!(read(&decode(bytes)), read(SAMPLE));
    }
}

#[test]
fn an_error_gives_its_line_cause_and_fix() {
    let long = format!("{} <- g()", "f() ".repeat(17));
    for (line, wanted) in [
        ("version 2", "not `2`: upgrade it"),
        ("f(x) -> g(x)", "has no `<-`: write a rule as"),
        ("<- g(x)", "no call before `<-`"),
        ("f(x) <- # g(x)", "no call after `<-`"),
        ("f(x) <- g(x) <- h(x)", "a second `<-`: put each rule"),
        ("f(x) <- g(x), h(x)", "unexpected `,`: put only spaces"),
        ("f g(x) <- h(x)", "`f` has no arguments: list them, or write `f()`"),
        ("f(x g(x) <- h(x)", "the arguments of `f` do not end: add `)`"),
        ("f(x)) <- h(x)", "`) <- h(x)` is no call"),
        ("f(x, 3) <- h(x)", "`f` has `3` as an argument: write a name"),
        ("f(x,) <- h(x)", "`f` has nothing as an argument"),
        ("f(a, b, c, d, e, f, g) <- h(a)", "more than 6 arguments: leave"),
        ("f(\u{fffd}) <- h(x)", "save the file as UTF-8"),
        (&long, "more than 16 calls before"),
        (&long.repeat(99), "over 4096 bytes"),
    ] {
        let error = read(&format!("# a comment\n{line}")).unwrap_err();
        assert!(error.starts_with("rules:2: ") && error.contains(wanted), "{error}");
    }
    assert!(read("# nothing").unwrap_err().starts_with("rules has no rule"));
    let many: String = (0..=MOST_RULES).map(|index| format!("f() <- g{index}()\n")).collect();
    assert!(read(&many).unwrap_err().starts_with("rules:1001: more than 1000 rules"));
}

#[test]
fn no_piece_of_a_rule_panics() {
    let line = "é = Ä<(1), operator>::operator<<(é, _) operator()(x) <- operator (ß)";
    let cuts: Vec<_> = line.char_indices().map(|(index, _)| index).collect();
    let pieces = cuts.iter().flat_map(|&end| cuts.iter().map(move |&start| (end, start)));
    let read_well =
        pieces.filter(|&(end, start)| read(&(line[..end].to_owned() + &line[start..])).is_ok());
    assert!(read_well.count() >= cuts.len());
}
