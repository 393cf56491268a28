//! Checking the crash states of one recording.

use treefall_disk::Error;

use super::checker::Checker;
use crate::report::Reach;
use crate::search::{Candidate, Candidates, DistinctStates, History, Point, SearchBudget, Verdict};

pub(super) struct Explored {
    /// Each state that was checked, by the candidate that makes it on the mildest disk.
    pub checked: Vec<(Candidate, u128, Verdict)>,
    pub reach: Reach,
}

/// `tick` is called for each state that has been checked.
pub(super) fn explore(
    history: &History,
    checker: &Checker,
    budget: SearchBudget,
    tick: &(dyn Fn() + Sync),
) -> Result<Explored, Error> {
    let candidates = Candidates::new(
        history,
        (1..=history.end().0).map(Point),
        history.disk,
        budget.seed,
    );
    let mut states = DistinctStates::new(candidates, budget);
    let jobs = std::iter::from_fn(|| states.next(|_, state| checker.digest_of(state)));
    let verdicts = checker.on_every_core(jobs, |worker, (digest, _, state)| {
        Ok((
            digest,
            checker.check_on(worker, &state).inspect(|_| tick())?,
        ))
    })?;
    let judged = (verdicts.into_iter()).filter(|(_, it)| !matches!(it, Verdict::Interrupted));
    Ok(Explored {
        checked: judged
            .map(|(digest, verdict)| (states.seen[&digest], digest, verdict))
            .collect(),
        reach: states.reach(),
    })
}
