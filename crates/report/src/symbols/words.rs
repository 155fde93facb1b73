//! The identifiers on a line of source.

#[derive(Clone, Default)]
pub struct Words(Vec<Word>);

#[derive(Clone)]
struct Word {
    text: String,
    /// `->` or `.` follows, so the line goes through it to something else.
    is_passed_through: bool,
}

impl Words {
    /// A line that continues an assignment takes the line before it along.
    pub fn at(lines: &[String], number: u32) -> Self {
        let back = |lines_back| Some(code(lines.get((number as usize).checked_sub(lines_back)?)?));
        let receiver = back(2).filter(|line| line.ends_with('='));
        let line = format!("{} {}", receiver.unwrap_or_default(), back(1).unwrap_or_default());

        let is_letter = |character: char| character.is_alphanumeric() || character == '_';
        let mut words = Vec::new();
        let mut rest = line.as_str();
        while let Some(start) = rest.find(is_letter) {
            let from_word = &rest[start..];
            let (text, after) =
                from_word.split_at(from_word.find(|c| !is_letter(c)).unwrap_or(from_word.len()));
            let is_passed_through = after.trim_start().starts_with("->") || after.starts_with('.');
            words.push(Word { text: text.to_owned(), is_passed_through });
            rest = after;
        }
        Self(words)
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|word| word.text.as_str())
    }

    pub fn has(&self, name: &str) -> bool {
        self.iter().any(|word| word == name)
    }

    /// Whether the line uses the value of `name` itself.
    pub fn ends_at(&self, name: &str) -> bool {
        self.0.iter().any(|word| word.text == name && !word.is_passed_through)
    }
}

fn code(line: &str) -> &str {
    line.split_once("//").map_or(line, |(code, _)| code).trim_end()
}
