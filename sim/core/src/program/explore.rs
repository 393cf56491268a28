//! Checking the crash states of one recording.

use std::collections::HashMap;

use treefall_disk::Error;

use super::checker::Checker;
use crate::report::Reach;
use crate::search::{Candidate, Candidates, DistinctStates, History, Point, SearchBudget, Verdict};

pub(super) struct Explored {
    /// Each state that has a verdict, by the candidate that makes it on the first disk.
    pub checked: Vec<(Candidate, u128, Verdict)>,
    pub reach: Reach,
}

/// The states that are `known` by their digests are not checked again, and of the others no more than
/// `checks_max` are. `tick` is called for each state that has been checked.
pub(super) fn explore(
    history: &History,
    checker: &Checker,
    budget: SearchBudget,
    (known, mut checks_max): (&HashMap<u128, Verdict>, u64),
    tick: &(dyn Fn() + Sync),
) -> Result<Explored, Error> {
    let points = (1..=history.end().0).map(Point);
    let mut states = DistinctStates::new(
        Candidates::new(history, points, history.disk, budget.seed),
        budget,
    );
    let jobs = std::iter::from_fn(|| {
        let job = states.next(|_, state| checker.digest_of(state))?;
        checks_max = checks_max.checked_sub(u64::from(!known.contains_key(&job.0)))?;
        Some(job)
    });
    let verdicts = checker.on_every_core(jobs, |worker, (digest, _, state)| {
        match known.get(&digest) {
            Some(verdict) => Ok((digest, verdict.clone())),
            None => Ok((
                digest,
                checker.check_on(worker, &state).inspect(|_| tick())?,
            )),
        }
    })?;
    let judged = (verdicts.into_iter()).filter(|(_, it)| !matches!(it, Verdict::Interrupted));
    Ok(Explored {
        checked: judged
            .map(|(digest, verdict)| (states.seen[&digest], digest, verdict))
            .collect(),
        reach: states.reach(),
    })
}
