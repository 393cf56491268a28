//! A second crash, in the middle of the check.

use std::collections::HashMap;

use treefall_disk::Error;
use treefall_record::recorder::{Ending, record};

use super::causes::{Causes, Stage};
use super::checker::{Rule, Worker};
use super::confirm::Confirmer;
use super::examine::Examiner;
use super::explore::{Explored, explore};
use crate::report::{Reach, Shard};
use crate::search::{History, SearchBudget, Verdict};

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
        allowance.states.div_ceil(allowance.shard.count),
        0,
        Reach::Everything,
    );
    for (candidate, ..) in explored
        .checked
        .iter()
        .filter(|(.., it)| matches!(it, Verdict::Held))
    {
        if states >= budget || allowance.is_over() {
            return Ok((states, Reach::Sample));
        }
        let (_, crashed) = candidate.crash(history);
        let start = crashed.tree();
        let mut recording = checker.in_state(Worker::default(), &crashed, |shell| {
            record(
                shell.check(script, &crashed.run_output),
                (shell.state_folder.folder(), &start),
                None,
                Some(checker.patience),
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
                states: (budget / SHARE)
                    .clamp(STATES_MIN, STATES_MAX)
                    .min(budget - states),
                shard: Shard::default(),
                ..allowance
            };
            let explored = explore(
                &recovery,
                checker,
                allowance,
                (&HashMap::new(), u64::MAX),
                tick,
            )?;
            let place = (Stage::Recovery, candidate.disk);
            Examiner::new((&recovery, &recording.stacks), place, confirmer, causes)
                .examine(&explored, None)?;
            (states, reach) = (
                states + explored.checked.len() as u64,
                reach.min(explored.reach),
            );
        }
    }
    Ok((states, reach))
}
