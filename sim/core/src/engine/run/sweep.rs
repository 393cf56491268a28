//! Crashes a Plan at each of its calls in turn, and again at each call of the recovery.

use std::collections::VecDeque;
use std::num::NonZeroU32;

use treefall_disk::fault::{Fault, FaultKind, Keep, Tear};

use crate::engine::Plan;
use crate::engine::run::{Failure, Outcome};

/// What is tried at each call.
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

/// Faults to add to one step.
struct Addition {
    step: usize,
    faults: Vec<Fault>,
}

/// Tries up to `budget` crashed runs, or until `stop` says so: every single crash before any double one.
pub fn sweep(
    plan: &Plan,
    budget: u64,
    run: &dyn Fn(&Plan) -> Outcome,
    stop: &dyn Fn() -> bool,
) -> Swept {
    let mut swept = Swept::default();
    let attempt = |plan: Plan| {
        let mut outcome = run(&plan);
        match outcome.failure.take() {
            Some(failure) => Err(Box::new((plan, failure))),
            None => Ok(outcome),
        }
    };
    let kinds = &plan.profile().faults;
    let endings: Vec<_> = ENDINGS
        .iter()
        .filter(|(kind, ..)| kinds.contains(kind))
        .collect();
    let crashes = |recovery: u8, calls: u32| {
        let endings = &endings;
        (1..=calls).filter_map(NonZeroU32::new).flat_map(move |at| {
            endings.iter().map(move |(kind, keep, tear)| Fault {
                at,
                recovery,
                keep: keep.clone(),
                tear: *tear,
                seed: at.get(),
                ..Fault::new(*kind)
            })
        })
    };
    let written: Outcome = match attempt(plan.clone()) {
        Ok(outcome) => outcome,
        Err(failure) => {
            swept.failure = Some(*failure);
            return swept;
        }
    };
    swept.calls = written
        .phases
        .iter()
        .map(|phase| u64::from(phase.calls))
        .sum();

    // Each entry stands for a crash at every call of one phase, on top of the faults that it has.
    let bare = |step| Addition {
        step,
        faults: Vec::new(),
    };
    let phases = written.phases.iter();
    let mut pending: VecDeque<_> = phases.map(|phase| (bare(phase.step), *phase)).collect();
    while let Some((Addition { step, faults }, phase)) = pending.pop_front() {
        let room = if stop() {
            0
        } else {
            budget - swept.single - swept.double
        };
        let count = u64::from(phase.calls) * endings.len() as u64;
        swept.skipped += count.saturating_sub(room);
        for crash in crashes(phase.recovery, phase.calls).take(room.min(count) as usize) {
            let faults: Vec<_> = faults.iter().cloned().chain([crash]).collect();
            let is_single = faults.len() == 1;
            *(if is_single {
                &mut swept.single
            } else {
                &mut swept.double
            }) += 1;
            let mut crashed = plan.clone();
            crashed.steps[step].faults.extend(faults.iter().cloned());
            crashed.drop_expectations_from(step);
            match attempt(crashed) {
                Ok(outcome) if is_single => {
                    let next = (step, phase.recovery.saturating_add(1));
                    let mut phases = outcome.phases.into_iter();
                    let recovery = phases.find(|phase| (phase.step, phase.recovery) == next);
                    pending.extend(recovery.map(|phase| (Addition { step, faults }, phase)));
                }
                Ok(_) => {}
                Err(failure) => {
                    swept.failure = Some(*failure);
                    return swept;
                }
            }
        }
    }
    swept
}
