//! One rule: `call... <- call...`, where a call is `[name =] function([name, ...])`.

use std::fmt;
use unrace_model::TOLD_ARGUMENTS;

pub const EXAMPLE: &str = "contains(q, x) remove(q, x) <- remove(q, _)";
/// Keeps the names of a rule fewer than 256.
const MOST_CALLS: usize = 16;
const LONGEST_RULE: usize = 4096;
const ARROW: &str = "<-";

pub struct Rule<'a> {
    pub target: Vec<Call<'a>>,
    pub spoiler: Vec<Call<'a>>,
}

pub struct Call<'a> {
    pub result: Option<&'a str>,
    pub function: &'a str,
    pub arguments: Vec<&'a str>,
}

/// An error gives the cause and the fix.
pub fn parse(mut line: &str) -> Result<Rule<'_>, String> {
    if line.contains(char::REPLACEMENT_CHARACTER) {
        return Err("the rule is not UTF-8: save the file as UTF-8".into());
    }
    if line.len() > LONGEST_RULE {
        return Err(format!(
            "the rule is over {LONGEST_RULE} bytes long: put one rule on each line"
        ));
    }
    if !line.contains(ARROW) {
        return Err(format!("{} has no `{ARROW}`: write a rule as `{EXAMPLE}`", quote(line)));
    }
    let target = calls(&mut line, "before")?;
    line = line.strip_prefix(ARROW).unwrap_or(line);
    let spoiler = calls(&mut line, "after")?;
    match line {
        "" => Ok(Rule { target, spoiler }),
        _ => Err(format!("there is a second `{ARROW}`: put each rule on a line of its own")),
    }
}

/// Up to the arrow or the end.
fn calls<'a>(rest: &mut &'a str, place: &str) -> Result<Vec<Call<'a>>, String> {
    let mut calls = Vec::new();
    loop {
        *rest = rest.trim_start();
        if rest.is_empty() || rest.starts_with(ARROW) {
            break;
        }
        if rest.starts_with([',', ';', '|']) {
            return Err(format!(
                "unexpected {}: put only spaces between calls, and each spoiler in a rule of its own",
                quote(&rest[..1])
            ));
        }
        calls.push(call(rest)?);
    }
    match calls.len() {
        0 => Err(format!("there is no call {place} `{ARROW}`: write a rule as `{EXAMPLE}`")),
        1..=MOST_CALLS => Ok(calls),
        _ => Err(format!("more than {MOST_CALLS} calls {place} `{ARROW}`: keep those that matter")),
    }
}

fn call<'a>(rest: &mut &'a str) -> Result<Call<'a>, String> {
    let assignment = rest.split_once('=').map(|(name, call)| (name.trim_end(), call.trim_start()));
    let assignment = assignment.filter(|&(name, _)| is_name(name) && name != "operator");
    let (result, text) = assignment.map_or((None, *rest), |(name, call)| (Some(name), call));
    let (function, after) = text.split_at(end_of_function(text));
    if function.is_empty() {
        return Err(format!("{} is no call: write one as `function(a, b)`", quote(rest)));
    }
    let Some(list) = after.trim_start().strip_prefix('(') else {
        let (name, fix) = (quote(function), quote(&format!("{function}()")));
        return Err(format!("{name} has no arguments: list them, or write {fix} for any"));
    };
    let end = list.find(['(', ')']).filter(|&end| list[end..].starts_with(')'));
    let end =
        end.ok_or_else(|| format!("the arguments of {} do not end: add `)`", quote(function)))?;
    *rest = &list[end + 1..];
    let list = list[..end].trim();
    let arguments: Vec<_> = list.split(',').map(str::trim).filter(|_| !list.is_empty()).collect();
    if let Some(wrong) = arguments.iter().find(|argument| !is_name(argument)) {
        let wrong = if wrong.is_empty() { "nothing".into() } else { quote(wrong) };
        return Err(format!(
            "{} has {wrong} as an argument: write a name such as `x`, or `_` for any value",
            quote(function)
        ));
    }
    if arguments.len() > TOLD_ARGUMENTS {
        return Err(format!(
            "{} has more than {TOLD_ARGUMENTS} arguments: leave the later ones out",
            quote(function)
        ));
    }
    Ok(Call { result, function, arguments })
}

/// Template arguments may hold anything, and an operator's name ends in its symbol.
fn end_of_function(text: &str) -> usize {
    let mut depth = 0_usize;
    for (index, character) in text.char_indices() {
        let (before, rest) = text.split_at(index);
        if depth == 0 && before.rsplit(':').next() == Some("operator") && !is_in_name(character) {
            let own = if rest.starts_with("()(") { 2 } else { 0 };
            return text[..index + own + rest[own..].find('(').unwrap_or(0)].trim_end().len();
        }
        match character {
            '<' if depth > 0 || !rest.starts_with(ARROW) => depth += 1,
            '>' if depth > 0 => depth -= 1,
            _ if depth > 0 || is_in_name(character) || ":~".contains(character) => {}
            _ => return index,
        }
    }
    text.len()
}

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || "_$".contains(character)
}

fn is_name(text: &str) -> bool {
    text.starts_with(|first: char| !first.is_numeric()) && text.chars().all(is_in_name)
}

pub fn quote(text: &str) -> String {
    format!("`{}`", text.chars().take(60).collect::<String>())
}

impl fmt::Display for Rule<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spell = |call: &Call| {
            let result = call.result.map(|name| format!("{name} = ")).unwrap_or_default();
            format!("{result}{}({})", call.function, call.arguments.join(", "))
        };
        let side = |calls: &[Call]| calls.iter().map(spell).collect::<Vec<_>>().join(" ");
        write!(out, "{} {ARROW} {}", side(&self.target), side(&self.spoiler))
    }
}
