//! From failing seeds to a few shrunk Plans, one for each cause.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Plan;
use crate::fault::Effect;
use crate::report::{Case, Finding};
use crate::run::{self, Check, Detail, Failure};

/// How many failures that look alike are shrunk, before the rest are only counted.
const SHRUNK_PER_LOOK: usize = 3;
const SEEDS_LISTED_MAX: usize = 20;

/// A check, a cause, and the faults that led to it.
type Signature = (Check, String, Vec<Effect>);

#[derive(Default)]
pub(super) struct Findings {
    pub all: Vec<Finding>,
    /// Where in `all` each shrunk signature is.
    by_signature: BTreeMap<Signature, usize>,
    /// For what failures show before shrinking: how many were shrunk, and where the last one went.
    by_look: BTreeMap<Signature, (usize, usize)>,
}

impl Findings {
    pub(super) fn add(&mut self, seed: u64, failure: &Failure, shrink: impl FnOnce() -> Finding) {
        let signature = |failure: &Failure, effects: &[Effect]| {
            (
                failure.violation.check,
                failure.violation.cause.clone(),
                effects.to_vec(),
            )
        };
        let (shrunk, index) = self
            .by_look
            .entry(signature(failure, &failure.effects))
            .or_default();
        if *shrunk < SHRUNK_PER_LOOK {
            let finding = shrink();
            let next = self.all.len();
            *shrunk += 1;
            *index = *self
                .by_signature
                .entry(signature(failure, &finding.faults))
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

/// Shrinks `plan`, which has ended in `failure`, and runs the result again with a trace.
pub(crate) fn shrunk(plan: &Plan, failure: &Failure, patience: Duration) -> Case {
    let cut = plan.subsequence(&|index| index <= failure.step);
    let untraced = Case::new(cut.clone(), Some(failure.clone()), Default::default());
    if failure.is_out_of_reach() {
        return untraced;
    }
    let (plan, failure) = (plan.clone(), failure.clone());
    let shrink = move || {
        let plan = plan.shrunk(&failure);
        let mut outcome = plan.outcome(Detail::Trace);
        // A subject that is not deterministic may not fail again.
        let again = outcome.failure.take()?;
        Some(Case::new(plan, Some(again), outcome))
    };
    run::watched(patience, shrink)
        .ok()
        .flatten()
        .unwrap_or(untraced)
}
