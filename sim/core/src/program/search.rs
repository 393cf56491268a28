//! One search, from its setup to its findings.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use treefall_disk::model::DiskState;
use treefall_disk::{DiskKind, Error, Event, Text, Verb};
use treefall_record::scratch::{Scratch, StateFolder};

use super::audit::Auditor;
use super::causes::{Cause, Causes, Stage};
use super::checker::Checker;
use super::confirm::Confirmer;
use super::errors::Errors;
use super::examine::Examiner;
use super::explore::{Explored, Explorer};
use super::identity::Roles;
use super::prepare::{Prepared, copy_of, describe, environment, run};
use super::recovery::recoveries;
use super::trial::{Placement, Trial, trial};
use super::{Recipe, Search, kept, paths};
use crate::report::{FailingState, Finding, Flaky, OutputFolder, Reach, Reproduction, Searched};
use crate::search::{History, SearchBudget, Verdicts};

const BUDGET_DEFAULT: u64 = 1000;
/// With a call failing, a run may take this many times as long, besides the time that a check may.
const SLOWDOWN_MAX: u32 = 10;
const CHECKS_CLASH: &str = "The check is flaky beside other copies of itself, as when each wants the same port, \
    so the states were checked again, one at a time.";

const CHECKS_PINNED: &str =
    "The program stores its folder's path, so each state was checked there, one at a time.";
const HANG_UNCONFIRMED: &str =
    "The time ended before a check that hung could be run again alone, with the whole timeout.";

/// `progress` is told how many checks there have been, and what part of the search that is.
pub fn search(
    search: &Search,
    output: &mut OutputFolder,
    progress: &(dyn Fn(u64, f64) + Sync),
) -> Result<(Searched, Vec<Finding>), Error> {
    let (recipe, began) = (&search.recipe, Instant::now());
    recipe.validate()?;
    let origin = fs::canonicalize(&recipe.origin)
        .map_err(|error| Error::io("find", &recipe.origin, error))?;
    let copy = recipe.dir.as_deref().map_or_else(
        || Ok(DiskState::default().tree()),
        |dir| copy_of(dir, &output.earlier_results()),
    )?;
    let (scratch, environment) = (Scratch::for_commands()?, environment(recipe, origin));
    let mut prepared = run(recipe, copy, &scratch, &environment)?;
    let mut searched = describe(recipe, &prepared.recording);
    let ignored = paths::ignored(recipe, &prepared.recording.log.events)?;
    searched.ignored_calls = ignored.len() as u64;
    let history = History::of_program(
        &mut prepared.recording,
        recipe.disk,
        recipe.atomic_unit,
        None,
    )
    .ignoring(ignored);
    let trial = trial(search, &history, (&scratch, environment), &searched)?;
    let (events, is_print) = (&history.log.events, |it: &&Event| it.call == Verb::Print);
    searched.output_came_last = trial.reads_output
        && (events
            .iter()
            .find(is_print)
            .zip(events.iter().rfind(|it| it.call.is_change())))
        .is_some_and(|(print, change)| print.tick > change.tick);
    let is_pinned = trial.placement == Placement::Pinned && search.jobs() > 1;
    searched
        .notes
        .extend(is_pinned.then(|| CHECKS_PINNED.to_owned()));

    let checks = recipe
        .budget
        .unwrap_or(recipe.time.map_or(BUDGET_DEFAULT, |_| u64::MAX));
    let parts_left =
        1 + u32::from(recipe.audit_syncs) + u32::from(recipe.errors) + u32::from(recipe.recovery);
    let (planned, checked) = (
        checks as f64 * f64::from(parts_left) / search.shard.count as f64,
        AtomicU64::new(0),
    );
    let tick = || {
        let checked = checked.fetch_add(1, Relaxed) + 1;
        let by_time = recipe
            .time
            .map_or(0.0, |time| began.elapsed().div_duration_f64(time));
        progress(checked, by_time.max(checked as f64 / planned));
    };
    let mut parts = Parts {
        recipe,
        prepared: &prepared,
        history: &history,
        scratch: &scratch,
        budget: SearchBudget {
            checks,
            deadline: recipe.time.map(|time| began + time),
            shard: search.shard,
            seed: recipe.seed,
        },
        parts_left,
        tick: &tick,
        trial,
        causes: Causes::default(),
        verdicts: Verdicts::default(),
        searched,
    };
    parts.run()?;
    let Parts {
        trial,
        causes,
        mut searched,
        ..
    } = parts;
    searched.exhaustive = searched.reach == Reach::Everything
        && search.shard.count == 1
        && searched.ignored_calls == 0;
    (searched.unexamined, searched.pruning) = (causes.unexamined, trial.checker.pruning());
    searched.flaky = trial.counts.is_flaky().then_some(trial.counts);

    let folder_in = |output: &OutputFolder| {
        let folder = output.path();
        search.kept.map_or(folder.to_owned(), |it| folder.join(it))
    };
    kept::clear(&folder_in(output), output)?;
    let mut causes = causes.all;
    causes.sort_by_key(|cause| {
        (
            recipe.accept.contains_key(&cause.id.to_string()),
            cause.signature.stage,
            cause.diagnosis.disk,
        )
    });
    let finding = |cause: Cause| {
        output.claim()?;
        let home = kept::free_home(&folder_in(output));
        let scratch = (trial.placement != Placement::Anywhere).then_some(scratch.path());
        let kept = output.write_folder(&home, || {
            kept::keep(&home, &cause.crashed, &trial.checker, scratch)
        })?;
        Ok(finding(cause, (recipe, &searched.program), &kept))
    };
    let findings: Vec<_> = causes
        .into_iter()
        .map(finding)
        .collect::<Result<_, Error>>()?;
    let is_absent = |id: &&String| findings.iter().all(|it| it.id() != Some(id));
    searched.accepted_and_absent = recipe.accept.keys().filter(is_absent).cloned().collect();
    searched.seconds = began.elapsed().as_secs_f64();
    Ok((searched, findings))
}

/// The parts of a search: the crashes of the run, and then each that was asked for.
struct Parts<'a> {
    recipe: &'a Recipe,
    prepared: &'a Prepared,
    history: &'a History,
    scratch: &'a Scratch,
    budget: SearchBudget,
    parts_left: u32,
    tick: &'a (dyn Fn() + Sync),
    trial: Trial,
    causes: Causes,
    verdicts: Verdicts,
    searched: Searched,
}

impl Parts<'_> {
    /// Each part has the whole budget, and its share of the time that is left.
    fn begin_part(&mut self) -> SearchBudget {
        let deadline = self.budget.share(self.parts_left).deadline;
        (self.parts_left, self.trial.checker.deadline) = (self.parts_left - 1, deadline);
        SearchBudget {
            deadline,
            ..self.budget
        }
    }

    fn confirming<T>(
        &mut self,
        work: impl FnOnce(&mut Confirmer<'_>, &mut Causes, &mut Verdicts) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (sound, checker): (_, &Checker) = (
            &self.history.killed(self.history.end()),
            &self.trial.checker,
        );
        let mut confirmer = Confirmer {
            checker,
            sound,
            counts: std::mem::take(&mut self.trial.counts),
            has_hurried: false,
        };
        let result = work(&mut confirmer, &mut self.causes, &mut self.verdicts);
        let is_news =
            confirmer.has_hurried && !self.searched.notes.iter().any(|it| it == HANG_UNCONFIRMED);
        self.searched
            .notes
            .extend(is_news.then(|| HANG_UNCONFIRMED.to_owned()));
        self.trial.counts = confirmer.counts;
        result
    }

    fn run(&mut self) -> Result<(), Error> {
        let Self {
            recipe,
            prepared,
            history,
            tick,
            ..
        } = *self;
        let (explored, repaired) = self.crash_the_run()?;
        if recipe.audit_syncs {
            let (budget, stacks) = (self.begin_part(), &prepared.recording.stacks);
            let is_repaired = self
                .searched
                .repaired
                .as_ref()
                .is_some_and(|it| it.passes != Some(false));
            self.searched.syncs = Some(self.confirming(|confirmer, causes, verdicts| {
                let passes = is_repaired || causes.all.is_empty() && causes.unexamined == 0;
                let mut auditor = Auditor {
                    history: &repaired,
                    stacks,
                    confirmer,
                    verdicts,
                    other_failures: 0,
                    tick,
                };
                auditor
                    .audit(budget, passes)
                    .inspect(|_| causes.unexamined += auditor.other_failures)
            })?);
        }
        // The recorder has to know a folder by the path that the program knows it by.
        if self.trial.placement == Placement::Aliased && (recipe.errors || recipe.recovery) {
            self.trial.place(Placement::Pinned, self.scratch, 1)?;
        }
        if recipe.errors {
            let budget = self.begin_part();
            let found = self.confirming(|confirmer, causes, _| {
                let errors = Errors {
                    recipe,
                    checker: confirmer.checker,
                    start: &prepared.start,
                    roles: Roles::of(history),
                    patience: prepared.run_time * SLOWDOWN_MAX + recipe.check_timeout,
                    crashes: causes.all.is_empty(),
                };
                errors.explore(
                    &prepared.recording.fallible,
                    budget,
                    (confirmer, causes),
                    tick,
                )
            })?;
            self.searched.error_states = Some(self.add(found));
        }
        if recipe.recovery {
            let budget = self.begin_part();
            let found = self.confirming(|confirmer, causes, _| {
                recoveries((history, &explored), confirmer, budget, causes, tick)
            })?;
            self.searched.recovery_states = Some(self.add(found));
        }
        Ok(())
    }

    fn add(&mut self, (states, reach): (u64, Reach)) -> u64 {
        self.searched.states += states;
        self.searched.reach = self.searched.reach.min(reach);
        states
    }

    /// Also returns the history with every fix in it.
    fn crash_the_run(&mut self) -> Result<(Explored, History), Error> {
        let budget = self.begin_part();
        let Self {
            history,
            tick,
            prepared,
            ..
        } = *self;
        loop {
            let (explored, examined, needs_to_be_alone) =
                self.confirming(|confirmer, causes, verdicts| {
                    let explorer = Explorer {
                        history,
                        checker: confirmer.checker,
                        budget,
                        ends_at_failure: false,
                        tick,
                    };
                    let explored = explorer.explore(&Vec::from_iter(history.points()), verdicts)?;
                    let place = (Stage::Run, DiskKind::Kill);
                    let examiner = Examiner::new(
                        (history, &prepared.recording.stacks),
                        place,
                        confirmer,
                        (causes, verdicts),
                    );
                    let examined = examiner.examine(&explored, Some(budget))?;
                    Ok((explored, examined, confirmer.needs_to_be_alone()?))
                })?;
            if !needs_to_be_alone {
                let searched = &mut self.searched;
                (searched.states, searched.checks, searched.repaired) =
                    (explored.states, explored.checks, examined.0);
                (searched.coverage, searched.reach, searched.limit) =
                    (explored.coverage.clone(), explored.reach, explored.limit);
                return Ok((explored, examined.1));
            }
            self.searched.notes.push(CHECKS_CLASH.to_owned());
            self.trial.place(self.trial.placement, self.scratch, 1)?;
            (self.trial.counts, self.causes, self.verdicts) =
                (Flaky::default(), Causes::default(), Verdicts::default());
        }
    }
}

fn finding(
    Cause {
        signature,
        id,
        diagnosis,
        failure,
        count,
        ..
    }: Cause,
    (recipe, program): (&Recipe, &str),
    kept: &StateFolder,
) -> Finding {
    let story = diagnosis.story.as_deref().unwrap_or_default();
    let cause = match signature.stage {
        Stage::Recovery => format!("in the check, after a first crash: {story}"),
        Stage::Run | Stage::Errors => story.to_owned(),
    };
    let acceptance = recipe.accept.get(&id.to_string());
    Finding {
        subject: program.to_owned(),
        check: failure.check,
        message: format!("{cause}\ncheck: {}", failure.text),
        cause,
        file: kept.home().to_owned(),
        count,
        replay: None,
        shown_by: Reproduction::State(FailingState {
            output: failure.text,
            id: Some(id.to_string()),
            accepted: acceptance.is_some(),
            reason: acceptance.cloned().flatten(),
        }),
        diagnosis: Some(diagnosis),
        folder: Some(Text(kept.folder().as_os_str().as_bytes()).to_string()),
    }
}
