//! Running a program again with one of its calls failing, and checking what it leaves.

use std::collections::HashMap;
use std::time::Duration;

use treefall_disk::fault::{Call, Fault, FaultKind};
use treefall_disk::model::{CrashState, RunOutput, Tree};
use treefall_disk::{DiskKind, Error, Event};
use treefall_record::recorder::{Ending, Fallible, record};

use super::causes::{Cause, Causes, Signature, Stage};
use super::checker::{Checker, Worker};
use crate::diagnose::Diagnosis;
use crate::oracle::Check;
use crate::program::Recipe;
use crate::report::Reach;
use crate::search::{
    Candidates, CheckFailure, DistinctStates, History, SearchBudget, Verdict, call_pattern,
};

/// The most crash states to check at the end of one run with a failing call.
const STATES_PER_RUN_MAX: u64 = 8;

pub(super) struct Errors<'a> {
    pub recipe: &'a Recipe,
    pub checker: &'a Checker,
    pub start: &'a Tree,
    /// How long a run may take before it is called a hang.
    pub patience: Duration,
    /// Whether the power may also fail as such a run ends. A program that cannot withstand that even
    /// when no call fails would only show the same faults again.
    pub crashes: bool,
}

/// Each way in which `call` can go wrong, those that find most first.
fn faults_of(call: &Fallible) -> Vec<Fault> {
    let fault = |kind| Fault {
        on: Some(call.call),
        at: call.at,
        ..Fault::new(kind)
    };
    let mut faults = vec![fault(match call.call {
        Call::Sync => FaultKind::SyncError,
        Call::Delete => FaultKind::DeleteError,
        Call::Rename => FaultKind::WriteError,
        _ => FaultKind::NoSpace,
    })];
    if call.can_stop_short {
        let short = fault(FaultKind::ShortWrite);
        faults.extend([
            Fault {
                resumes: true,
                ..short.clone()
            },
            short,
        ]);
    }
    if call.call == Call::Write {
        let lasting = Fault {
            repeat: u8::MAX,
            ..fault(FaultKind::NoSpace)
        };
        faults.extend([fault(FaultKind::WriteError), lasting]);
    }
    faults
}

impl Errors<'_> {
    /// Returns how many runs there were, and whether those were all.
    pub(super) fn explore(
        &self,
        calls: &[Fallible],
        budget: SearchBudget,
        causes: &mut Causes,
        tick: &(dyn Fn() + Sync),
    ) -> Result<(u64, Reach), Error> {
        // The first call from each place in the program, then the second from each, and so on.
        let (mut counts, mut faults) = (HashMap::new(), Vec::new());
        for call in calls {
            let place = (call.stack, call.event.call, call_pattern(&call.event));
            let rank: &mut u64 = counts.entry(place).or_default();
            *rank += 1;
            faults.extend(
                (0..)
                    .zip(faults_of(call))
                    .map(|(nth, fault)| ((*rank, nth), fault)),
            );
        }
        faults.sort_by_key(|(rank, _)| *rank);
        let owned = (0..).zip(&faults).filter(|(turn, _)| budget.owns(*turn));
        let wanted = owned.clone().count();
        let jobs = owned.take_while(|(turn, _)| *turn < budget.states && !budget.is_over());
        let results = self
            .checker
            .on_every_core(jobs, |worker, (_, (_, fault))| {
                self.run(worker, fault).inspect(|_| tick())
            })?;
        let runs = results.iter().flatten().count();
        results
            .into_iter()
            .flatten()
            .flatten()
            .for_each(|cause| causes.add(cause));
        let reach = if runs == wanted {
            Reach::Everything
        } else {
            Reach::Sample
        };
        Ok((runs as u64, reach))
    }

    /// `None` if the run was interrupted, or went another way and never made the call.
    fn run(&self, worker: Worker, fault: &Fault) -> Result<Option<Option<Cause>>, Error> {
        let Recipe {
            run,
            disk,
            atomic_unit,
            ..
        } = self.recipe;
        let start = CrashState::whole(self.start.clone(), RunOutput::default());
        let mut recording = self.checker.in_state(worker, &start, |shell| {
            let place = (shell.state_folder.folder(), self.start);
            record(
                shell.command(run),
                place,
                Some(fault.clone()),
                Some(self.patience),
            )
        })?;
        let Some(call) = recording.struck.take() else {
            return Ok(None);
        };
        let history = History::of_program(&mut recording, *disk, *atomic_unit, None);
        let candidates = Candidates::new(&history, [history.end()], *disk, 0);
        let mut states = DistinctStates::new(candidates, STATES_PER_RUN_MAX.into());
        while let Some((_, crash, state)) = states.next(|_, it| self.checker.digest_of(it))
            && (self.crashes || crash.loss.0.is_empty())
        {
            let failure = match recording.ending {
                Ending::Exited(_) => match self.checker.check_on(worker, &state)? {
                    Verdict::Held => continue,
                    Verdict::Failed(failure) => failure,
                    Verdict::Interrupted => return Ok(None),
                },
                Ending::Interrupted => return Ok(None),
                Ending::TimedOut => CheckFailure {
                    check: Check::Hang,
                    text: "was not reached, since the run hung".to_owned(),
                },
            };
            let trigger = Some(call_pattern(&call.event) ^ u64::from(fault.resumes));
            let signature = Signature {
                stage: Stage::Errors,
                lost: None,
                trigger,
            };
            let mut events = history.events_until(&crash);
            if crash.disk == DiskKind::Kill {
                // What a failed sync has dropped can be read until the cache forgets it.
                events.iter_mut().for_each(|event| event.fate = None);
            }
            let stack = recording.stacks.describe(call.stack);
            let diagnosis = Diagnosis::of_error(
                crash.disk,
                events,
                Event {
                    stack,
                    ..call.event
                },
                fault.resumes,
            );
            return Ok(Some(Some(Cause::new(signature, diagnosis, failure, state))));
        }
        Ok(Some(None))
    }
}
