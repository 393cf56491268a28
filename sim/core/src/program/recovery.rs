//! A second crash, in the middle of the check.

use treefall_disk::Error;
use treefall_record::recorder::{Circumstances, Ending, record};

use super::causes::{Causes, Stage};
use super::checker::{Rule, Worker};
use super::confirm::Confirmer;
use super::examine::Examiner;
use super::explore::{Explored, Explorer};
use crate::report::{Reach, Shard};
use crate::search::{History, SearchBudget, Verdicts};

/// The crashes in one state's recovery get this part of the budget, within these bounds.
const SHARE: u64 = 16;
const STATES_MIN: u64 = 32;
const STATES_MAX: u64 = 1000;

/// Records the check in each state that it passed, and crashes that. Returns how many states it checked.
pub(super) fn recoveries(
    (history, explored): (&History, &Explored),
    confirmer: &mut Confirmer<'_>,
    allowance: SearchBudget,
    causes: &mut Causes,
    tick: &(dyn Fn() + Sync),
) -> Result<(u64, Reach), Error> {
    let checker = confirmer.checker;
    let Rule::Command(script) = &checker.rule else {
        return Ok((0, Reach::Everything));
    };
    let (budget, mut states, mut reach) = (
        allowance.checks.div_ceil(allowance.shard.count),
        0,
        Reach::Everything,
    );
    for (candidate, ..) in explored.judged.iter().filter(|(.., it)| it.holds()) {
        if states >= budget || allowance.is_over() {
            return Ok((states, Reach::Sample));
        }
        let (_, crashed) = candidate.crash(history);
        let start = crashed.tree();
        let mut recording = checker.in_state(Worker::default(), &crashed, |shell| {
            record(
                shell.check(script, &crashed.run_output)?,
                (shell.state_folder.folder(), &start),
                Circumstances {
                    patience: Some(checker.patience),
                    ..Circumstances::default()
                },
            )
        })?;
        if !matches!(recording.ending, Ending::Exited(status) if status.success()) {
            reach = Reach::Sample;
        } else if recording.log.events.iter().any(|it| it.call.is_change()) {
            let recovery = History::of_program(
                &mut recording,
                history.disk,
                history.atomic_unit,
                Some(crashed.run_output),
            );
            let allowance = SearchBudget {
                checks: (budget / SHARE)
                    .clamp(STATES_MIN, STATES_MAX)
                    .min(budget - states),
                shard: Shard::default(),
                ..allowance
            };
            let (history, mut verdicts) = (&recovery, Verdicts::default());
            let explorer = Explorer {
                history,
                checker,
                budget: allowance,
                ends_at_failure: false,
                tick,
            };
            let explored = explorer.explore(&Vec::from_iter(history.points()), &mut verdicts)?;
            let place = (Stage::Recovery, candidate.disk);
            Examiner::new(
                (history, &[&recording.stacks]),
                place,
                confirmer,
                (causes, &mut verdicts),
            )
            .examine(&explored, None)?;
            (states, reach) = (states + explored.checks, reach.min(explored.reach));
        }
    }
    Ok((states, reach))
}
