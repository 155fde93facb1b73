//! Contract files, version 1: a rule on each line, and comments after `#`.

mod syntax;
#[cfg(test)]
mod tests;

use crate::InputError;
use syntax::{Call, Rule};
use unrace_model::{CallPattern, Contract, FunctionId, Placeholder, Settings, WantedFunction};

const VERSION: &str = "1";
const MOST_RULES: usize = 1000;

/// Adds the rules of one file, and the functions that they name. `file` names it in errors.
pub fn add_contracts(file: &str, text: &str, settings: &mut Settings) -> Result<(), InputError> {
    let mut has_rule = false;
    for (line, number) in text.lines().zip(1..) {
        let (line, origin) =
            (line.split('#').next().unwrap_or(line).trim(), format!("{file}:{number}"));
        let fault = |cause| InputError(format!("{origin}: {cause}"));
        match version_in(line) {
            Some(VERSION) => {}
            Some(other) => {
                let cause = format!(
                    "this unrace reads contracts of version {VERSION}, not {}: upgrade it, or write \
                     `version {VERSION}`",
                    syntax::quote(other)
                );
                return Err(fault(cause));
            }
            None if line.is_empty() => {}
            None if settings.contracts.len() == MOST_RULES => {
                return Err(fault(format!(
                    "more than {MOST_RULES} rules: check them in several runs"
                )));
            }
            None => {
                let rule = syntax::parse(line).map_err(fault)?;
                let contract = contract(&rule, &origin, &mut settings.functions);
                if !settings.contracts.contains(&contract) {
                    settings.contracts.push(contract);
                }
                has_rule = true;
            }
        }
    }
    has_rule.then_some(()).ok_or_else(|| {
        InputError(format!("{file} has no rule: add a line such as `{}`", syntax::EXAMPLE))
    })
}

/// From `version 1`, which may also have a colon or an equals sign.
fn version_in(line: &str) -> Option<&str> {
    let (word, rest) = line.split_at_checked("version".len())?;
    let is_version = word.eq_ignore_ascii_case("version") && !rest.contains('(');
    is_version.then(|| rest.trim_start().trim_start_matches([':', '=']).trim_start())
}

fn contract(rule: &Rule, origin: &str, functions: &mut Vec<WantedFunction>) -> Contract {
    let calls = rule.target.iter().chain(&rule.spoiler);
    let names: Vec<_> = calls.flat_map(|call| call.arguments.iter().chain(&call.result)).collect();
    // A name that stands alone asks for nothing.
    let placeholder = |name: &&str| {
        let first = names.iter().position(|&other| other == name)?;
        (*name != "_" && names[first + 1..].contains(&name)).then_some(Placeholder(first as u8))
    };
    let mut pattern = |call: &Call| CallPattern {
        function: function_id(call, origin, functions),
        arguments: std::array::from_fn(|index| call.arguments.get(index).and_then(placeholder)),
        result: call.result.as_ref().and_then(placeholder),
    };
    Contract {
        text: rule.to_string(),
        target: rule.target.iter().map(&mut pattern).collect(),
        spoiler: rule.spoiler.iter().map(&mut pattern).collect(),
    }
}

fn function_id(call: &Call, origin: &str, functions: &mut Vec<WantedFunction>) -> FunctionId {
    let (name, origin) = (call.function.to_owned(), origin.to_owned());
    let wanted = WantedFunction { name, origin, arguments: call.arguments.len() };
    let index =
        functions.iter().position(|known| known.name == wanted.name).unwrap_or(functions.len());
    match functions.get_mut(index) {
        Some(known) if known.arguments < wanted.arguments => *known = wanted,
        Some(_) => {}
        None => functions.push(wanted),
    }
    FunctionId(index as u32)
}
