//! Running a program again with one of its calls failing, and checking what it leaves.

use std::collections::HashMap;
use std::time::Duration;

use treefall_disk::fault::Fate;
use treefall_disk::model::{CrashState, RunOutput, Tree};
use treefall_disk::{DiskKind, Error, Event, Verb};
use treefall_record::recorder::{Ending, Sabotage, record};
use treefall_record::shell::Shell;

use super::causes::{Cause, Causes, Signature, Stage};
use super::checker::{CheckFailure, Checker, Verdict, Worker};
use super::explore::SearchBudget;
use crate::diagnose::Diagnosis;
use crate::oracle::Check;
use crate::program::Recipe;
use crate::report::Reach;
use crate::search::{History, call_pattern};

pub(super) struct Errors<'a> {
    pub recipe: &'a Recipe,
    pub checker: &'a Checker,
    pub start: &'a Tree,
    /// How long a run may take before it is called a hang.
    pub patience: Duration,
}

impl Errors<'_> {
    /// Returns how many runs there were, and whether those were all.
    pub(super) fn explore(
        &self,
        history: &History,
        allowance: SearchBudget,
        causes: &mut Causes,
        tick: &(dyn Fn() + Sync),
    ) -> Result<(u64, Reach), Error> {
        // The first call from each place in the program, then the second from each, and so on.
        let (mut counts, mut sabotages) = (HashMap::new(), Vec::new());
        for call in &history.recording.fallible {
            let rank: &mut u64 = counts
                .entry((call.stack, call.event.call, call_pattern(&call.event)))
                .or_default();
            *rank += 1;
            let ways = [false]
                .into_iter()
                .chain(call.can_stop_short.then_some(true));
            sabotages.extend(ways.map(|stops_short| {
                (
                    *rank,
                    Sabotage {
                        number: call.number,
                        stops_short,
                    },
                )
            }));
        }
        sabotages.sort_by_key(|(rank, _)| *rank);
        let owned = (0..)
            .zip(&sabotages)
            .filter(|(turn, _)| allowance.owns(*turn));
        let wanted = owned.clone().count();
        let jobs = owned.take_while(|(turn, _)| *turn < allowance.states && !allowance.is_over());
        let results = self
            .checker
            .on_every_core(jobs, |worker, (_, (_, sabotage))| {
                self.run(worker, *sabotage).inspect(|_| tick())
            })?;
        let runs = results.iter().flatten().count();
        results
            .into_iter()
            .flatten()
            .flatten()
            .for_each(|cause| causes.add(cause));
        Ok((
            runs as u64,
            if runs == wanted {
                Reach::Everything
            } else {
                Reach::Sample
            },
        ))
    }

    /// `None` if the run was interrupted, or went another way and never made the call.
    fn run(&self, worker: Worker, sabotage: Sabotage) -> Result<Option<Option<Cause>>, Error> {
        let Recipe {
            run,
            disk,
            atomic_unit,
            ..
        } = self.recipe;
        let start = CrashState::whole(self.start.clone(), RunOutput::default());
        let recorded = |shell: Shell<'_>| {
            let place = (shell.state_folder.folder(), self.start);
            record(
                shell.command(run),
                place,
                Some(sabotage),
                Some(self.patience),
            )
        };
        let recording = self.checker.in_state(worker, &start, recorded)?;
        let Some(call) = recording.sabotaged.clone() else {
            return Ok(None);
        };
        let history = History::new(
            self.start,
            recording,
            DiskKind::Ext4.min(*disk),
            *atomic_unit,
            None,
        );
        let (mut crashed, mut mildest) = (history.killed(history.end()), DiskKind::Kill);
        let mut verdict = match history.recording.ending {
            Ending::Exited(_) => self.checker.check(worker, &crashed)?,
            Ending::Interrupted => Verdict::Interrupted,
            Ending::TimedOut => Verdict::Failed(CheckFailure {
                check: Check::Hang,
                text: "was not reached, since the run hung".to_owned(),
            }),
        };
        // What a failed sync has dropped can be read until the cache forgets it.
        let mut events = history.recording.events.clone();
        if let (Verdict::Held, Verb::Sync, DiskKind::Ext4) =
            (&verdict, call.event.call, history.disk)
        {
            (crashed, mildest) = (
                history.moment(history.end(), history.disk).forgetful(),
                history.disk,
            );
            verdict = self.checker.check(worker, &crashed)?;
            let before = events.iter_mut().take(call.event.tick.0).rev();
            let before = before
                .filter(|it| it.file == call.event.file)
                .take_while(|it| it.call != Verb::Sync);
            before
                .filter(|it| it.call == Verb::Write)
                .for_each(|write| write.fate = Some(Fate::Lost));
        }
        let complaint = match verdict {
            Verdict::Held => return Ok(Some(None)),
            Verdict::Interrupted => return Ok(None),
            Verdict::Failed(complaint) => complaint,
        };
        let signature = Signature {
            stage: Stage::Errors,
            lost: None,
            trigger: Some(call_pattern(&call.event) ^ u64::from(sabotage.stops_short)),
        };
        let stack = history.recording.stacks.describe(call.stack);
        let diagnosis = Diagnosis::of_error(
            mildest,
            events,
            Event {
                stack,
                ..call.event
            },
            sabotage.stops_short,
        );
        Ok(Some(Some(Cause::new(
            signature, diagnosis, complaint, crashed,
        ))))
    }
}
