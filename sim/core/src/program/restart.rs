//! A kill, another run on what the cache then shows, and a power failure in that run.

use std::collections::HashSet;

use treefall_disk::{DiskKind, Error};
use treefall_record::recorder::{Circumstances, Ending, KilledRun, record};

use super::causes::{Causes, Stage};
use super::checker::Worker;
use super::confirm::Confirmer;
use super::examine::Examiner;
use super::explore::Explorer;
use super::prepare::{Prepared, Run};
use super::{Recipe, paths};
use crate::report::{Reach, Shard};
use crate::search::{History, SearchBudget, Verdicts};

/// The crashes after one kill get this part of the budget, within these bounds.
const SHARE: u64 = 32;
const CHECKS_MIN: u64 = 12;
const CHECKS_MAX: u64 = 200;

#[derive(Clone, Copy)]
pub(super) struct Restarts<'a> {
    pub recipe: &'a Recipe,
    pub prepared: &'a Prepared<'a>,
    pub run: &'a Run,
    pub tick: &'a (dyn Fn() + Sync),
}

impl Restarts<'_> {
    /// Returns how many checks there were, and how far they got.
    pub(super) fn explore(
        &self,
        budget: SearchBudget,
        confirmer: &mut Confirmer<'_>,
        causes: &mut Causes,
    ) -> Result<(u64, Reach), Error> {
        let (
            Self {
                recipe,
                prepared,
                run,
                tick,
            },
            checker,
        ) = (*self, confirmer.checker);
        let (first, checks_max) = (&run.history, budget.checks.div_ceil(budget.shard.count));
        let (mut checks, mut reach, mut seen) = (0, Reach::Everything, HashSet::new());
        let kills = (0..).zip(first.points_to_kill_at(budget.seed));
        for (_, (point, situation)) in kills.filter(|(turn, _)| budget.owns(*turn)) {
            if checks >= checks_max || budget.is_over() {
                return Ok((checks, Reach::Sample));
            }
            let killed = first.killed(point);
            if !seen.insert((checker.digest_of(&killed), situation)) {
                continue;
            }
            // A kill that does harm by itself is a finding of the search before this one.
            checks += 1;
            if !checker.check_on(Worker::default(), &killed)?.holds() {
                continue;
            }
            let killed_run = Some(KilledRun {
                operations: &first.log.operations[..first.operations_by(point)],
                calls: &run.recording.calls[..point.0],
                output: killed.run_output.output(),
            });
            let mut recording = checker.in_state(Worker::default(), &killed, |shell| {
                let circumstances = Circumstances {
                    patience: Some(run.patience(recipe)),
                    killed_run,
                    ..Circumstances::default()
                };
                record(
                    shell.run_command(&recipe.run)?,
                    (shell.state_folder.folder(), &prepared.start),
                    circumstances,
                )
            })?;
            if !matches!(recording.ending, Ending::Exited(_)) {
                reach = Reach::Sample;
                continue;
            }
            let ignored = paths::ignored(recipe, &recording.log.events).unwrap_or_default();
            let history = &History::of_program(&mut recording, first.disk, first.atomic_unit, None)
                .ignoring(ignored);
            let share = (checks_max / SHARE).clamp(CHECKS_MIN, CHECKS_MAX);
            let budget = SearchBudget {
                checks: share,
                shard: Shard::default(),
                ..budget
            };
            let (points, mut verdicts) = (
                Vec::from_iter(history.points().filter(|it| it.0 > point.0 + 1)),
                Verdicts::default(),
            );
            let explored = Explorer {
                history,
                checker,
                budget,
                ends_at_failure: false,
                tick,
            }
            .explore(&points, &mut verdicts)?;
            let (stacks, place) = (
                [&recording.stacks, &run.recording.stacks],
                (Stage::Restart, DiskKind::Kill),
            );
            Examiner::new(
                (history, &stacks),
                place,
                confirmer,
                (causes, &mut verdicts),
            )
            .examine(&explored, None)?;
            (checks, reach) = (checks + explored.checks, reach.min(explored.reach));
        }
        Ok((checks, reach))
    }
}
