//! The JSON report. `docs/reports.md` describes its fields.

use crate::{Finding, Report, Stats, Verdict};
use serde::Serialize;

/// Changes only when a field is removed or changes its meaning.
const VERSION: u32 = 1;

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    verdict: Verdict,
    findings: &'a [Finding],
    incomplete: Vec<Reason>,
    unwatched: &'a [String],
    stats: &'a Stats,
}

#[derive(Serialize)]
struct Reason {
    reason: &'static str,
    message: String,
}

pub fn json(report: &Report) -> String {
    let reasons = report.incomplete.iter();
    let document = Document {
        version: VERSION,
        verdict: report.verdict(),
        findings: &report.findings,
        incomplete: reasons
            .map(|why| Reason { reason: why.reason(), message: why.to_string() })
            .collect(),
        unwatched: &report.unwatched,
        stats: &report.stats,
    };
    serde_json::to_string_pretty(&document).expect("a report has only string keys") + "\n"
}
