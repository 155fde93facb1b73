//! Rewrites the body of one function.

use std::collections::HashMap;

use super::checks::Writer;
use super::steps::{self, Step};
use super::{Options, Sources, repeats, sweeps, syntax};

pub fn rewrite<'a>(
    body: &[&'a str],
    is_watched: bool,
    options: Options,
    sources: &Sources<'a>,
    writer: &mut Writer<'a>,
) {
    let mut steps = steps::plan(body, is_watched, options);
    if !options.checks_every_access {
        steps = repeats::drop_repeats(&steps);
    }
    // The pass gives no frame to a function in which it saw neither an access nor a call.
    let needs_frame =
        steps.iter().any(|(step, _)| matches!(step, Step::Check(_) | Step::CheckLanes(_)))
            && !body.iter().any(|line| line.contains("@__tsan_func_entry("));
    if options.inline && !options.checks_every_access {
        steps = sweeps::check_as_ranges(steps, body, sources);
    }
    let start = writer.text.len();
    let mut must_enter = needs_frame;
    let mut block = None;
    let mut last_pieces = HashMap::new();
    for (step, line) in steps {
        writer.location = syntax::debug_location(line);
        if must_enter && !matches!(step, Step::Label(_)) {
            writer.enter_function();
            must_enter = false;
        }
        match step {
            Step::Label(name) => {
                last_pieces.insert(block.replace(name), writer.split_block.take());
                writer.line(line);
            }
            Step::Check(access) => writer.check(access, options.inline),
            Step::CheckLanes(access) => writer.check_lanes(&access),
            Step::CountRounds(found) => writer.count_rounds(&found),
            Step::CheckSweeps(found) => writer.check_sweeps(&found),
            Step::Prefetch(address) => writer.prefetch(address),
            Step::MaySynchronise => {}
            Step::Caught => writer.note_catch(),
            Step::Exit => writer.exit_function(),
            Step::Keep => {
                if needs_frame && line.starts_with("  ret ") {
                    writer.exit_function();
                }
                writer.line(line);
            }
        }
    }
    last_pieces.insert(block, writer.split_block.take());
    let rewritten = writer.text.split_off(start);
    for line in rewritten.lines() {
        if line.contains(" = phi ") {
            writer.line(&repair_phi(line, &last_pieces));
        } else {
            writer.line(line);
        }
    }
}

/// Control now leaves a block from its last piece. `None` stands for the unnamed entry block.
fn repair_phi(line: &str, last_pieces: &HashMap<Option<&str>, Option<String>>) -> String {
    let repair = |incoming: &str| {
        let (value, block) = incoming.strip_suffix(" ]")?.rsplit_once(", %")?;
        let piece = last_pieces.get(&Some(block)).or(last_pieces.get(&None))?.as_ref()?;
        Some(format!("{value}, %{piece} ]"))
    };
    line.split_inclusive(" ]").map(|part| repair(part).unwrap_or_else(|| part.into())).collect()
}
