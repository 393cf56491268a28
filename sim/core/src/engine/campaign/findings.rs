//! From failing seeds to a few shrunk Plans, one for each cause.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use treefall_disk::fault::{Effect, Harm};
use treefall_record::os;

use super::Config;
use super::executor::{Stderr, Work};
use super::retry::{self, Retry};
use crate::diagnose::Diagnosis;
use crate::engine::Plan;
use crate::engine::run::{Detail, Failure, MediumKind, Task};
use crate::oracle::{Check, Violation};
use crate::report::{Case, Finding};

const SEEDS_LISTED_MAX: usize = 20;
/// Once a Plan has hung, the shrinker waits for this part of the time. Its result gets all of it.
const HASTE: u32 = 40;
const HASTY_PATIENCE_MIN: Duration = Duration::from_millis(100);
const REAL_SHRINKING_TIME: Duration = Duration::from_secs(20);
const REAL_DIAGNOSIS_TIME: Duration = Duration::from_secs(15);

/// A check, a cause, and the kinds of harm that led to it.
type Signature = (Check, String, Vec<Harm>);

pub fn signature(check: Check, cause: &str, effects: &[Effect]) -> Signature {
    let harms = BTreeSet::from_iter(effects.iter().filter_map(|effect| effect.harm()));
    (check, cause.to_owned(), harms.into_iter().collect())
}

/// Picks the failures to shrink.
#[derive(Default)]
pub(super) struct Triage(BTreeMap<Signature, u64>);

fn look_of(failure: &Failure) -> Signature {
    let Violation { check, cause, .. } = &*failure.violation;
    signature(*check, cause, &failure.effects)
}

impl Triage {
    /// Of failures that look alike, the 1st, 4th, 16th and so on are shrunk, and the rest are only
    /// counted. In `haste`, only the first is.
    pub(super) fn picks(&mut self, failure: &Failure, haste: bool) -> bool {
        let seen = self.0.entry(look_of(failure)).or_default();
        *seen += 1;
        *seen == 1 || !haste && 4u64.pow(seen.ilog(4)) == *seen
    }
}

#[derive(Default)]
pub(super) struct Findings {
    pub all: Vec<Finding>,
    /// Where in `all` each signature of a shrunk Plan is.
    by_signature: BTreeMap<Signature, usize>,
    /// For each signature of a failing step before shrinking: where in `all` the last to be shrunk went.
    by_look: BTreeMap<Signature, usize>,
}

impl Findings {
    /// `shrunk` is what has come of a failure that [`Triage`] picked.
    pub(super) fn add(&mut self, seed: u64, failure: &Failure, shrunk: Option<Finding>) {
        let index = self.by_look.entry(look_of(failure)).or_default();
        if let Some(finding) = shrunk {
            let Violation { check, cause, .. } = &*failure.violation;
            let next = self.all.len();
            *index = *(self
                .by_signature
                .entry(signature(*check, cause, &finding.faults)))
            .or_insert(next);
            match self.all.get_mut(*index) {
                None => return self.all.push(finding),
                Some(group) if finding.steps < group.steps => {
                    let (count, seeds) = (group.count, std::mem::take(&mut group.seeds));
                    *group = Finding {
                        count,
                        seeds,
                        ..finding
                    };
                }
                Some(_) => {}
            }
        }
        let group = &mut self.all[*index];
        group.count += 1;
        if group.seeds.len() < SEEDS_LISTED_MAX {
            group.seeds.push(seed);
        }
    }
}

/// `plan` up to the step at which it has ended in `failure`, as it stands before it is shrunk.
pub fn unshrunk(plan: &Plan, failure: &Failure) -> Case {
    let cut = plan.subsequence(&|index| index <= failure.step);
    Case::new(cut, Some(failure.clone()), Default::default())
}

/// Shrinks `plan`, which has ended in `failure`, and runs the result again with a trace.
pub fn shrunk(plan: &Plan, failure: &Failure, config: &Config) -> Case {
    let Config {
        executor, patience, ..
    } = config;
    let run = |plan: &Plan, detail: Detail, patience| {
        let task = Task {
            patience,
            wants_evidence: detail == Detail::Trace,
            ..seeking(failure, plan, detail)
        };
        executor.run(Work::Plan(plan.clone()), task, Stderr::Hidden)
    };
    // A thread that has been given up on goes on running, so hangs on threads must stay few.
    let has_hung = Cell::new(failure.is_timeout());
    let (is_real, original) = (plan.profile().access.is_real(), unshrunk(plan, failure));
    let must_stop =
        || os::is_interrupted() || has_hung.get() && !executor.is_isolated() && !is_real;
    if failure.violation.check == Check::Determinism || must_stop() {
        return original;
    }
    let hasty_run = |plan: &Plan| {
        let patience = match has_hung.get() {
            true => (*patience / HASTE).max(HASTY_PATIENCE_MIN.min(*patience)),
            false => *patience,
        };
        let outcome = run(plan, Detail::Brief, patience);
        has_hung.set(has_hung.get() || outcome.failure.as_ref().is_some_and(Failure::is_timeout));
        outcome
    };
    let replays =
        is_real.then(|| retry::replay(plan, Some(failure), || hasty_run(&original.plan)).1);
    let original = Case {
        replays: replays.flatten(),
        ..original
    };
    if original.replays.is_some_and(|it| it.failed == 0) {
        return original;
    }
    let (retry, is_late) = (
        Retry::after(original.replays),
        clock(plan, REAL_SHRINKING_TIME),
    );
    let shrunk = plan.shrunk(failure, &|candidate| {
        retry.judge(failure, || {
            (!must_stop() && !is_late()).then(|| hasty_run(candidate))
        })
    });
    if failure.is_timeout() && os::is_interrupted() {
        return original;
    }
    let (diagnosis, variant) = diagnosed(&shrunk, failure, &retry, config).unzip();
    let shrunk = variant.flatten().unwrap_or(shrunk);
    let (mut outcome, replays) = retry::replay(plan, Some(failure), || {
        run(&shrunk, Detail::Trace, *patience)
    });
    match outcome
        .failure
        .take()
        .filter(|_| replays.is_none_or(|it| it.failed > 0))
    {
        Some(again) => Case {
            diagnosis,
            replays,
            ..Case::new(shrunk, Some(again), outcome)
        },
        // The subject is not deterministic, or a step that is only slow has been taken for a hang.
        None => original,
    }
}

/// On real files the closing steps take as long as a short Plan, so they run only if `failure` is in them.
fn seeking(failure: &Failure, plan: &Plan, detail: Detail) -> Task {
    Task {
        closes: failure.closing || !plan.profile().access.is_real(),
        ..detail.into()
    }
}

/// Tells when `time` is over. Only on real files is it ever, since all else must replay exactly.
fn clock(plan: &Plan, time: Duration) -> impl Fn() -> bool + use<> {
    let start = plan.profile().access.is_real().then(Instant::now);
    move || start.is_some_and(|start| start.elapsed() > time)
}

/// `None` for a subject that has no disk, and for a failure that it is too costly to repeat.
pub(super) fn diagnosed(
    plan: &Plan,
    failure: &Failure,
    retry: &Retry,
    config: &Config,
) -> Option<(Diagnosis, Option<Plan>)> {
    let is_repeatable = !failure.is_timeout() && failure.violation.check != Check::Determinism;
    let (has_hung, is_late) = (Cell::new(false), clock(plan, REAL_DIAGNOSIS_TIME));
    let run = |plan: &Plan, detail: Detail| {
        // The traces at the end are few, and without them there is no diagnosis.
        if has_hung.get() || os::is_interrupted() || detail == Detail::Brief && is_late() {
            return None;
        }
        let task = Task {
            patience: config.patience,
            ..seeking(failure, plan, detail)
        };
        let outcome = (config.executor).run(Work::Plan(plan.clone()), task, Stderr::Hidden);
        has_hung.set(outcome.failure.as_ref().is_some_and(Failure::is_timeout));
        Some(outcome)
    };
    let run = |plan: &Plan, detail| retry.judge(failure, || run(plan, detail));
    let is_on_disk = plan.profile().medium == MediumKind::Disk;
    let (mut diagnosis, variant) =
        (is_repeatable && is_on_disk).then(|| plan.diagnosed(failure, &run))??;
    if is_late() {
        // More may be lost than has to be, so these could blame the wrong call.
        (diagnosis.trigger, diagnosis.story, diagnosis.fix) = Default::default();
    }
    Some((diagnosis, variant))
}
