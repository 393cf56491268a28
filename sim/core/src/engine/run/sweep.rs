//! Crashes a Plan in each state that the search lists for its history, and again in each recovery.

use std::collections::VecDeque;
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use treefall_disk::fault::{Fault, FaultKind, Keep, Tear};
use treefall_disk::model::DiskState;
use treefall_disk::{DiskKind, Verb};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::runner::Runner;
use super::{Failure, Outcome, Phase, heartbeat};
use crate::engine::Plan;
use crate::engine::plan::{Action, LifeOp};
use crate::search::{Candidates, Crash, DistinctStates, History, Point};

/// An object store has no history to list states from, so each of these is tried at each of its calls.
const ENDINGS: [(FaultKind, Keep, Tear); 6] = [
    (FaultKind::Crash, Keep::None, Tear::Prefix),
    (FaultKind::Crash, Keep::All, Tear::Prefix),
    (FaultKind::Crash, Keep::Random, Tear::Prefix),
    (FaultKind::Crash, Keep::Random, Tear::Suffix),
    (FaultKind::Crash, Keep::Most, Tear::Pieces),
    (FaultKind::Kill, Keep::None, Tear::Prefix),
];

#[derive(Default)]
pub struct Swept {
    /// The calls that the Plan makes as written.
    pub calls: u64,
    /// The runs with one crash added.
    pub single: u64,
    /// The runs with a second crash in the recovery from the first.
    pub double: u64,
    /// The runs that were known to be left when the budget ran out.
    pub skipped: u64,
    pub failure: Option<(Plan, Failure)>,
}

/// The part of a run in which to list crashes, and the most to list.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stretch {
    /// A step and one of its attempts at recovery, or else the whole Plan.
    only: Option<(usize, u8)>,
    limit: u64,
}

/// A crash or a kill to add to a Plan.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddedCrash {
    step: usize,
    fault: Fault,
    /// It is a step of its own, after `step`.
    follows: bool,
}

impl AddedCrash {
    /// Also returns the step and the attempt of the recovery that the crash leads to.
    fn added_to(&self, plan: &Plan) -> (Plan, (usize, u8)) {
        let (mut plan, fault, step) = (
            plan.clone(),
            self.fault.clone(),
            self.step + usize::from(self.follows),
        );
        let Fault {
            keep,
            tear,
            seed,
            recovery,
            ..
        } = fault.clone();
        let ending = match fault.kind {
            FaultKind::Kill => LifeOp::Kill {},
            _ => LifeOp::Crash { keep, tear, seed },
        };
        match self.follows {
            true => plan.steps.insert(step, Action::from(ending).into()),
            false => plan.steps[step].faults.push(fault),
        }
        plan.drop_expectations_from(step);
        (plan, (step, recovery.saturating_add(1)))
    }
}

/// Tries up to `budget` crashed runs, or until `stop` says so: every single crash before any double one.
pub fn sweep(
    plan: &Plan,
    budget: u64,
    run: &dyn Fn(&Plan, Option<Stretch>) -> Outcome,
    stop: &dyn Fn() -> bool,
) -> Swept {
    let (mut swept, mut pending) = (Swept::default(), VecDeque::from([None::<AddedCrash>]));
    while let Some(first) = pending.pop_front().filter(|_| swept.skipped == 0) {
        let (base, only) = first.map(|it| it.added_to(plan)).unzip();
        let (base, limit) = (
            base.unwrap_or_else(|| plan.clone()),
            budget.saturating_add(1),
        );
        let Outcome {
            failure,
            crashes,
            mut phases,
            ..
        } = run(&base, Some(Stretch { only, limit }));
        if failure.is_some() {
            swept.failure = failure.map(|failure| (base, failure));
            break;
        }
        phases.retain(|it| only.is_none_or(|only| only == (it.step, it.recovery)));
        swept.calls += phases
            .iter()
            .filter(|_| only.is_none())
            .map(|it| u64::from(it.calls))
            .sum::<u64>();
        let mut crashes = crashes.unwrap_or_else(|| phases.iter().flat_map(at_each_call).collect());
        crashes.retain(|it| plan.profile().faults.contains(&it.fault.kind));
        for crash in crashes {
            if swept.single + swept.double == budget || stop() {
                swept.skipped += 1;
                continue;
            }
            let crashed = crash.added_to(&base).0;
            *only.map_or(&mut swept.single, |_| &mut swept.double) += 1;
            if let Some(failure) = run(&crashed, None).failure {
                swept.failure = Some((crashed, failure));
                return swept;
            }
            pending.extend(only.is_none().then_some(Some(crash)));
        }
    }
    swept
}

fn at_each_call(
    &Phase {
        step,
        recovery,
        calls,
    }: &Phase,
) -> impl Iterator<Item = AddedCrash> {
    (1..=calls).filter_map(NonZeroU32::new).flat_map(move |at| {
        ENDINGS.map(|(kind, keep, tear)| {
            let fault = Fault {
                at,
                recovery,
                keep,
                tear,
                seed: at.get(),
                ..Fault::new(kind)
            };
            AddedCrash {
                step,
                fault,
                follows: false,
            }
        })
    })
}

/// How long the disk's log was when an operation, an attempt at recovery or a whole step ended.
#[derive(Clone, Copy)]
pub(super) struct PhaseEnd {
    operations: usize,
    step: usize,
    /// `None` for a whole step.
    recovery: Option<u8>,
}

impl Runner<'_> {
    pub(super) fn note_phase_end(&mut self, recovery: Option<u8>) {
        let length = |disk: &mut DiskState| Some(disk.open_log()?.operations.len());
        if let Some(operations) = self.task.lists.and_then(|_| self.on_disk(length)) {
            let step = self.index;
            self.phase_ends.push(PhaseEnd {
                operations,
                step,
                recovery,
            });
        }
    }

    /// Ends the disk's log, and adds each distinct state that a single loss can leave of it.
    pub(super) fn list_crashes(&mut self) {
        let Some(Stretch { only, limit }) = self.task.lists else {
            return;
        };
        let Some(log) = self.on_disk(DiskState::take_log) else {
            return;
        };
        let crashes = self.outcome.crashes.take().unwrap_or_default();
        let (disk, unit) = (self.injector.disk(), self.on_disk(|it| it.atomic_unit));
        let (crashes, ends) = (self.outcome.crashes.insert(crashes), &self.phase_ends);
        let is_wanted = |end: &PhaseEnd| {
            end.step < self.outcome.steps
                && only.is_none_or(|(step, recovery)| {
                    (step, Some(recovery)) == (end.step, end.recovery)
                })
        };
        if !ends.iter().any(is_wanted) {
            return;
        }
        let history = History::of_run(log, disk, unit);
        // A crash comes after the step that has just returned, or else at the call of the next operation.
        let place = |Point(done): Point| {
            let follows = history.log.events[done - 1].call == Verb::Return;
            let index = ends.partition_point(|end| end.operations + usize::from(follows) <= done);
            let at = history
                .log
                .call_counts
                .get(done)
                .copied()
                .and_then(NonZeroU32::new);
            let end = ends.get(index).filter(|end| is_wanted(end))?;
            Some((index, end, if follows { None } else { Some(at?) }))
        };
        let points = (1..=history.end().0)
            .map(Point)
            .filter(|&point| place(point).is_some());
        let mut states = DistinctStates::new(
            Candidates::new(&history, points, disk, 0),
            limit.saturating_sub(crashes.len() as u64),
        );
        // What a state may hold depends on the step, and a kill leaves changes unsynced.
        let circumstances = |crash: &Crash| {
            place(crash.point).map_or(0, |(index, ..)| 2 * index as u64)
                + u64::from(crash.disk == DiskKind::Kill)
        };
        while let Some((crash, _)) = states.next(|crash, state| {
            xxh3_128_with_seed(&state.digest(false).to_le_bytes(), circumstances(crash))
        }) && !states.candidates.is_past_single_losses()
            && let Some((_, end, at)) = place(crash.point)
        {
            heartbeat::beat_again();
            let mut fault = Fault::new(FaultKind::Kill);
            if crash.disk != DiskKind::Kill {
                (fault.kind, fault.keep) = (FaultKind::Crash, history.keep_for(&crash));
            }
            (fault.at, fault.recovery) = (at.unwrap_or(fault.at), end.recovery.unwrap_or(0));
            crashes.push(AddedCrash {
                step: end.step,
                fault,
                follows: at.is_none(),
            });
        }
    }
}
