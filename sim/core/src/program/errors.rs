//! Running a program again with one of its calls failing, and checking what it leaves.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use treefall_disk::fault::{Call, Fault, FaultKind};
use treefall_disk::model::{CrashState, RunOutput, Tree};
use treefall_disk::{DiskKind, Error, Event};
use treefall_record::recorder::{Ending, Fallible, record};

use super::causes::{Cause, Causes, Signature, Stage};
use super::checker::{Checker, Worker};
use super::confirm::Confirmer;
use super::identity::Roles;
use crate::diagnose::{Diagnoser, Diagnosis};
use crate::oracle::Check;
use crate::program::Recipe;
use crate::report::Reach;
use crate::search::{
    Candidates, CheckFailure, Crash, DistinctStates, History, SearchBudget, Verdict, call_pattern,
};

/// The most crash states to check at the end of one run with a failing call.
const STATES_PER_RUN_MAX: u64 = 8;

const RUN_HUNG: &str = "was not reached, since the run hung";
/// The most checks for finding the disks on which such a run fails.
const CHECKS_PER_RUN_MAX: usize = 24;

pub(super) struct Errors<'a> {
    pub recipe: &'a Recipe,
    pub checker: &'a Checker,
    pub start: &'a Tree,
    /// Those of the undisturbed run.
    pub roles: Roles<'a>,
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
        (confirmer, causes): (&mut Confirmer<'_>, &mut Causes),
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
                    .map(|(nth, fault)| ((*rank, nth), fault, call)),
            );
        }
        faults.sort_by_key(|(rank, ..)| *rank);
        let owned = (0..).zip(&faults).filter(|(turn, _)| budget.owns(*turn));
        let wanted = owned.clone().count();
        let jobs = owned.take_while(|(turn, _)| *turn < budget.checks && !budget.is_over());
        let results = self
            .checker
            .on_every_core(jobs, |worker, (_, (_, fault, call))| {
                self.run(worker, fault, call).inspect(|_| tick())
            })?;
        let runs = results.iter().flatten().count();
        for mut cause in results.into_iter().flatten().flatten() {
            let is_known = causes.all.iter().any(|it| it.signature == cause.signature);
            if !is_known && cause.failure.text != RUN_HUNG {
                let Some(failure) = confirmer.confirm(&cause.crashed, cause.failure)? else {
                    continue;
                };
                cause.failure = failure;
            }
            causes.add(cause);
        }
        let reach = if runs == wanted {
            Reach::Everything
        } else {
            Reach::Sample
        };
        Ok((runs as u64, reach))
    }

    /// `None` if the run was interrupted, or went another way and never made the call.
    fn run(
        &self,
        worker: Worker,
        fault: &Fault,
        aimed_at: &Fallible,
    ) -> Result<Option<Option<Cause>>, Error> {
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
                shell.run_command(run)?,
                place,
                Some(fault.clone()),
                Some(self.patience),
            )
        })?;
        // If the calls differ from run to run, this one may not be of a kind that the fault can strike.
        let struck = recording.struck.take();
        let Some(call) =
            struck.filter(|it| it.can_stop_short || fault.kind != FaultKind::ShortWrite)
        else {
            return Ok(None);
        };
        let history = History::of_program(&mut recording, *disk, *atomic_unit, None);
        let (end, mut seen) = (history.end(), HashSet::new());
        let mut harmed = DistinctStates::new(
            Candidates::new(&history, [end], *disk, 0),
            STATES_PER_RUN_MAX,
        );
        let harmed = std::iter::from_fn(|| {
            self.crashes
                .then(|| harmed.next(|_, it| self.checker.digest_of(it)))?
        });
        // A power failure that loses nothing still takes what a failed sync has dropped.
        let disks = [
            DiskKind::Kill,
            if *disk == DiskKind::Posix {
                DiskKind::Ext4
            } else {
                *disk
            },
        ];
        let unharmed = disks.map(|disk| {
            history.state(&Crash {
                disk,
                ..Crash::kill(end)
            })
        });
        let states = unharmed.into_iter().chain(harmed);
        for (crash, state) in states.filter(|(_, it)| seen.insert(self.checker.digest_of(it))) {
            let failure = match recording.ending {
                Ending::Exited(_) => match self.checker.check_on(worker, &state)? {
                    Verdict::Held => continue,
                    Verdict::Failed(failure) => failure,
                    Verdict::Interrupted => return Ok(None),
                },
                Ending::Interrupted => return Ok(None),
                Ending::TimedOut => CheckFailure {
                    check: Check::Hang,
                    text: RUN_HUNG.to_owned(),
                },
            };
            let trigger = Some(call_pattern(&call.event) ^ u64::from(fault.resumes));
            let signature = Signature {
                stage: Stage::Errors,
                lost: None,
                trigger,
            };
            let short = Some(&aimed_at.event).filter(|_| fault.resumes);
            let id = self.roles.id(Stage::Errors, short, Some(&aimed_at.event));
            let mut diagnoser =
                Diagnoser::new(&history, (self.checker, worker), CHECKS_PER_RUN_MAX);
            let shown = diagnoser.on_each_disk(&crash, crash.point);
            let mut events = history.events_until(&crash);
            if crash.disk == DiskKind::Kill {
                // What a failed sync has dropped can be read until the cache forgets it.
                events.iter_mut().for_each(|event| event.fate = None);
            }
            let stack = recording.stacks.describe(call.stack);
            let diagnosis = Diagnosis::of_error(
                shown.iter().map(|it| it.disk).collect(),
                events,
                Event {
                    stack,
                    ..call.event
                },
                fault.resumes,
            );
            return Ok(Some(Some(Cause::new(
                (signature, id),
                diagnosis,
                failure,
                state,
            ))));
        }
        Ok(Some(None))
    }
}
