//! Campaigns: many seeds of one subject, on every core.

mod config;
mod findings;
mod sentinel;
mod test;
mod workers;

use std::time::Instant;

pub(crate) use config::{Config, parse_jobs, parse_seed, parse_seeds, parse_steps, parse_time};
use findings::Findings;
pub(crate) use findings::{shrunk, signature};
pub use test::{Campaign, fuzz, test};
use workers::Workers;

use crate::Subject;
use crate::report::{Finding, SubjectSummary, Totals};

/// What a campaign's caller wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Continue,
    Interrupt,
}

/// Runs the seeds of `config`. `command` goes before and after a seed to run it again, and
/// `observe` is shown the totals after each one.
pub(crate) fn run(
    subject: &Subject,
    config: &Config,
    command: &[String; 2],
    mut observe: impl FnMut(&Totals) -> Progress,
) -> (SubjectSummary, Vec<Finding>) {
    let start = Instant::now();
    let mut totals = Totals::expecting(subject.profile());
    let mut findings = Findings::default();
    let mut workers = Workers::start(subject, config, command);
    while let Some((seed, outcome)) = workers.next() {
        totals.add_run(subject.name(), seed, &outcome);
        if let Some(failure) = &outcome.failure {
            if !config.keep_going {
                workers.stop();
            }
            findings.add(seed, failure, workers.is_late(), || {
                let plan = config.plan(subject, seed);
                let case = workers.revisit(seed, || shrunk(&plan, failure, config.patience));
                let rerun = format!("{}{seed}{}", command[0], command[1]);
                Finding::new(case, Some((seed, rerun)))
            });
        }
        let is_over = outcome.failure.is_some() && !config.keep_going;
        if observe(&totals) == Progress::Interrupt || is_over {
            break;
        }
    }
    let summary = SubjectSummary {
        name: subject.name().to_owned(),
        totals,
        seconds: start.elapsed().as_secs_f64(),
    };
    (summary, findings.all)
}
