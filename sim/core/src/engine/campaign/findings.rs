//! From failing seeds to a few shrunk Plans, one for each cause.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use treefall_disk::DiskKind;
use treefall_disk::fault::{Fault, FaultKind};
use treefall_record::os;

use super::Config;
use super::executor::{Stderr, Work};
use super::retry::{self, Retry};
use crate::engine::run::Diagnosed;
use crate::engine::shrink::shrink;
use crate::report::{Case, Finding, Signature, signature};
use crate::{Action, Check, Detail, Failure, LifeOp, MediumKind, Plan, Step, Task, Violation};

/// Once a Plan has hung, each try of the shrinker gets the step timeout divided by this. The shrunk
/// Plan is confirmed with the whole timeout.
const HURRY_FACTOR: u32 = 40;
const HASTY_PATIENCE_MIN: Duration = Duration::from_millis(100);
/// On real files shrinking ends when the Plan has got no shorter in the time of this many runs, and at
/// the latest after the time of that many. It never has less than the third.
const REAL_IDLE_RUNS: u32 = 8;
const REAL_RUNS: u32 = 40;
const REAL_TIME_MIN: Duration = Duration::from_secs(20);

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
    /// A failure that is not shrunk joins the group of the last shrunk one that looked the same before
    /// shrinking. This has that group's index in `all`, by the signature before shrinking.
    by_look: BTreeMap<Signature, usize>,
}

impl Findings {
    /// `shrunk` is what has come of a failure that [`Triage`] picked.
    pub(super) fn add(&mut self, seed: u64, failure: &Failure, shrunk: Option<Finding>) {
        let index = self.by_look.entry(look_of(failure)).or_default();
        let Some(finding) = shrunk else {
            return self.all[*index].add_failures(1, &[seed]);
        };
        let Violation { check, cause, .. } = &*failure.violation;
        let faults = finding.plan().map_or(&[][..], |plan| &plan.faults);
        let kind = signature(*check, cause, faults);
        *index = *self.by_signature.entry(kind).or_insert(self.all.len());
        match self.all.get_mut(*index) {
            Some(group) => group.merge(finding),
            None => self.all.push(finding),
        }
    }
}

/// `plan` up to the step at which it has ended in `failure`, as it stands before it is shrunk.
pub fn unshrunk(plan: &Plan, failure: &Failure) -> Case {
    let cut = plan.subsequence(|index| index <= failure.step);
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
            true => (*patience / HURRY_FACTOR).max(HASTY_PATIENCE_MIN.min(*patience)),
            false => *patience,
        };
        let outcome = run(plan, Detail::Brief, patience);
        has_hung.set(has_hung.get() || outcome.failure.as_ref().is_some_and(Failure::is_timeout));
        outcome
    };
    let began = Instant::now();
    let replays =
        is_real.then(|| retry::replay(plan, Some(failure), || hasty_run(&original.plan)).1);
    let original = Case {
        replays: replays.flatten(),
        ..original
    };
    if original.replays.is_some_and(|it| it.failed == 0) {
        return original;
    }
    // Only real files have a deadline, since all else must replay exactly.
    let cost = original.replays.map(|it| began.elapsed() / it.runs);
    let is_past = |since: Instant, runs| {
        cost.is_some_and(|cost| since.elapsed() > config.effort.time(runs, cost, REAL_TIME_MIN))
    };
    let (retry, began) = (Retry::after(original.replays), Instant::now());
    let shortest = Cell::new((usize::MAX, began));
    let is_over =
        || must_stop() || is_past(began, REAL_RUNS) || is_past(shortest.get().1, REAL_IDLE_RUNS);
    let (shrunk, shrinking_cut_short) =
        shrink(&original.plan, failure, config.effort, &|candidate| {
            let outcome = retry.judge(failure, || (!is_over()).then(|| hasty_run(candidate)))?;
            if outcome.steps < shortest.get().0 && retry::fails_as(&outcome, failure) {
                shortest.set((outcome.steps, Instant::now()));
            }
            Some(outcome)
        });
    if failure.is_timeout() && os::is_interrupted() {
        return original;
    }
    let diagnosed = diagnosed(&shrunk, failure, &retry, config);
    let fails = |plan: &Plan| {
        retry
            .judge(failure, || Some(hasty_run(plan)))
            .is_some_and(|it| retry::fails_as(&it, failure))
    };
    let variant = (diagnosed.as_ref()).and_then(|it| variant(&shrunk, it, fails));
    let shrunk = variant.unwrap_or(shrunk);
    let (mut outcome, replays) = retry::replay(plan, Some(failure), || {
        run(&shrunk, Detail::Trace, *patience)
    });
    let has_recurred = replays.is_none_or(|it| it.failed > 0);
    match outcome.failure.take().filter(|_| has_recurred) {
        Some(again) => Case {
            diagnosis: diagnosed.map(|it| it.diagnosis),
            replays,
            shrinking_cut_short,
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

/// Runs `plan` until it ends in `failure`, and diagnoses that run. `None` for a subject that has no
/// disk, and for a failure that takes its run down with it.
pub(super) fn diagnosed(
    plan: &Plan,
    failure: &Failure,
    retry: &Retry,
    config: &Config,
) -> Option<Diagnosed> {
    let (profile, check) = (plan.profile(), failure.violation.check);
    let ends_the_run = failure.is_timeout() || check == Check::Abort && !profile.access.is_real();
    if ends_the_run || check == Check::Determinism || profile.medium != MediumKind::Disk {
        return None;
    }
    let task = Task {
        patience: config.patience,
        diagnoses: Some(config.effort),
        ..seeking(failure, plan, Detail::Brief)
    };
    let run = || (config.executor).run(Work::Plan(plan.clone()), task, Stderr::Hidden);
    retry.first_failure(failure, run)?.diagnosed
}

/// `plan` with the losses that the diagnosis found, if it needs those to fail on the mildest disk.
fn variant(plan: &Plan, diagnosed: &Diagnosed, fails: impl Fn(&Plan) -> bool) -> Option<Plan> {
    let mut variant = plan.on_disk(diagnosed.diagnosis.disk);
    if [plan.disk, DiskKind::Kill].contains(&variant.disk) || fails(&variant) {
        return None;
    }
    for (step, next_attempt, keep) in diagnosed.keeps.iter().cloned() {
        let Step { action, faults } = variant.steps.get_mut(step)?;
        let is_it = |it: &&mut Fault| {
            it.kind == FaultKind::Crash && it.recovery.checked_add(1) == Some(next_attempt)
        };
        match (action, faults.iter_mut().find(is_it)) {
            (Action::Life(LifeOp::Crash { keep: old, .. }), _) if next_attempt == 1 => *old = keep,
            (_, fault) => fault?.keep = keep,
        }
    }
    let on_own_disk = variant.on_disk(plan.disk);
    fails(&variant).then(|| Some(on_own_disk).filter(&fails).unwrap_or(variant))
}
