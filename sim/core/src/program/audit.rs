//! Takes the syncs of each place out of the history in turn, to see whether the check misses them.

use std::collections::HashMap;

use treefall_disk::model::Tick;
use treefall_disk::{Error, Verb};
use treefall_record::recorder::{StackId, Stacks};

use super::checker::Worker;
use super::confirm::Confirmer;
use super::explore::Explorer;
use crate::report::{AuditedSync, Reach};
use crate::search::{History, SearchBudget, Verdict, Verdicts};

/// The places share the budget, and each gets at least this many checks.
const CHECKS_MIN: u64 = 16;

pub(super) struct Auditor<'a, 'c> {
    /// With every fix in it.
    pub history: &'a History,
    pub stacks: &'a Stacks,
    pub confirmer: &'a mut Confirmer<'c>,
    pub verdicts: &'a mut Verdicts,
    /// How many states it has met that fail with every sync in place.
    pub other_failures: u64,
    pub tick: &'a (dyn Fn() + Sync),
}

impl Auditor<'_, '_> {
    /// Judges nothing unless the history `passes` with its syncs in it.
    pub(super) fn audit(
        &mut self,
        mut budget: SearchBudget,
        passes: bool,
    ) -> Result<Vec<AuditedSync>, Error> {
        let (history, mut places) = (self.history, HashMap::<_, Vec<Tick>>::new());
        for sync in history
            .log
            .events
            .iter()
            .filter(|it| it.call == Verb::Sync && !history.is_ignored(it.tick))
        {
            places
                .entry(history.place(sync.tick))
                .or_default()
                .push(sync.tick);
        }
        let (mut places, mut audited) = (Vec::from_iter(places.into_values()), Vec::new());
        places.sort();
        for (index, ticks) in places.iter().enumerate() {
            let (path, stack) = (
                &history.event(ticks[0]).path,
                StackId(history.place(ticks[0]).0),
            );
            let mut sync = AuditedSync {
                path: if path.is_empty() { "." } else { path }.to_owned(),
                needed: None,
                count: ticks.len() as u64,
                stack: self.stacks.describe(stack),
                reach: Reach::Sample,
            };
            if passes && !budget.is_over() {
                let share = budget.share((places.len() - index) as u32);
                let checks = self.judge(
                    ticks,
                    SearchBudget {
                        checks: share.checks.max(CHECKS_MIN),
                        ..share
                    },
                    &mut sync,
                )?;
                budget.checks = budget.checks.saturating_sub(checks);
            }
            audited.push(sync);
        }
        Ok(audited)
    }

    /// Returns how many checks it took.
    fn judge(
        &mut self,
        ticks: &[Tick],
        budget: SearchBudget,
        sync: &mut AuditedSync,
    ) -> Result<u64, Error> {
        let (mut patch, checker) = (self.history.patch.clone(), self.confirmer.checker);
        patch.left_out.extend(ticks);
        let history = &self.history.patched(patch);
        let explorer = Explorer {
            history,
            checker,
            budget,
            ends_at_failure: true,
            tick: self.tick,
        };
        let explored =
            explorer.explore(&history.points_riskier_than(self.history), self.verdicts)?;
        let failing = explored
            .judged
            .iter()
            .find_map(|(candidate, _, verdict)| match verdict {
                Verdict::Failed(failure) => Some((candidate.crash(history), failure.clone())),
                _ => None,
            });
        sync.reach = explored.reach;
        sync.needed = match failing {
            None => Some(false),
            Some(((crash, state), failure)) => {
                let is_confirmed = self.confirmer.confirm(&state, failure)?.is_some();
                let with_syncs =
                    checker.check_on(Worker::default(), &self.history.state(&crash).1)?;
                self.other_failures +=
                    u64::from(is_confirmed && matches!(with_syncs, Verdict::Failed(_)));
                (is_confirmed && with_syncs.holds()).then_some(true)
            }
        };
        Ok(explored.checks)
    }
}
