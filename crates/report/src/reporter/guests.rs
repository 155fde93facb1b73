//! What a program that joined a named run is told when it leaves.

use super::Reporter;
use crate::render::Palette;
use crate::{Finding, Incomplete, Report, Verdict, status};

/// How often each bug had been seen at some moment.
pub struct Sightings(Vec<u64>);

impl Reporter {
    pub fn sightings(&self) -> Sightings {
        let mut counts: Vec<_> = self.findings.all().iter().map(|bug| bug.count).collect();
        self.run.counters.iter().for_each(|(record, bug)| counts[*bug] += record.repeats());
        Sightings(counts)
    }

    /// The bugs seen since then, in whichever process: a client's request may show a server's bug.
    /// Returns the status that overrides the guest's own, and the text for its user.
    pub fn account_since(
        &mut self,
        before: &Sightings,
        mut gaps: Vec<Incomplete>,
    ) -> (Option<u8>, String) {
        let earlier = before.0.iter().copied().chain(std::iter::repeat(0));
        let counts = self.sightings().0.into_iter().zip(earlier).map(|(now, then)| now - then);
        let seen = self.findings.all().iter().zip(counts).filter(|&(_, count)| count > 0);
        let is_for_all = |gap: &&Incomplete| {
            use Incomplete::{BadOptions, Gap, PluginFailed, Timeout};
            matches!(gap, Gap(_) | PluginFailed(_) | Timeout(_) | BadOptions)
        };
        gaps.extend(self.incomplete.iter().filter(is_for_all).cloned());
        let report = Report {
            findings: seen.map(|(bug, count)| Finding { count, ..bug.clone() }).collect(),
            incomplete: gaps,
            sought: self.sought.clone(),
            ..Report::default()
        };
        let text = report.findings.iter().map(|bug| self.text.finding(bug, Palette::Plain));
        let text = text.collect::<String>() + &self.text.summary(&report, Palette::Plain);
        let failure = match report.verdict() {
            Verdict::Found => self.exit_code,
            Verdict::Incomplete => Some(status::INCOMPLETE),
            Verdict::Clean => None,
        };
        (failure, text)
    }
}
