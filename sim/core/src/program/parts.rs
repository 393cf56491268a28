//! The parts of a search: the crashes of each recording, and then each part that was asked for.

use std::ops::Range;

use treefall_disk::{DiskKind, Error};
use treefall_record::os;
use treefall_record::scratch::Scratch;

use super::Recipe;
use super::audit::Auditor;
use super::causes::{Cause, Causes, Signature, Stage};
use super::checker::Rule;
use super::confirm::Confirmer;
use super::errors::Errors;
use super::examine::Examiner;
use super::explore::{Explored, Explorer};
use super::identity::Roles;
use super::prepare::{Prepared, Run};
use super::recovery::recoveries;
use super::restart::Restarts;
use super::trial::{Placement, Trial};
use crate::diagnose::Diagnosis;
use crate::report::{Flaky, Limit, Reach, Searched};
use crate::search::{Crash, History, SearchBudget, Verdict, Verdicts};

const CHECKS_CLASH: &str = "The check is flaky beside other copies of itself, as when each wants the same port, \
    so the states were checked again, one at a time.";
const HANG_UNCONFIRMED: &str =
    "The time ended before a check that hung could be run again alone, with the whole timeout.";

pub(super) struct Parts<'a> {
    pub recipe: &'a Recipe,
    pub prepared: &'a Prepared<'a>,
    /// The first run after which the check passes.
    pub run: &'a Run,
    pub scratch: &'a Scratch,
    pub budget: SearchBudget,
    pub parts_left: u32,
    pub tick: &'a (dyn Fn() + Sync),
    pub trial: Trial,
    pub causes: Causes,
    pub searched: Searched,
}

/// What the crashes of one recording have shown.
struct Crashed {
    explored: Explored,
    /// The history with every fix in it.
    repaired: History,
    verdicts: Verdicts,
}

impl Parts<'_> {
    /// The check has failed after `raced`. The program is also recorded under each of `schedules`.
    pub(super) fn search(
        &mut self,
        raced: Option<Run>,
        schedules: Range<u32>,
    ) -> Result<(), Error> {
        let Self {
            recipe,
            prepared,
            run,
            tick,
            ..
        } = *self;
        let budget = self.begin_part();
        // The run that nothing has delayed is the likeliest, so it gets half.
        let half = budget.share(if schedules.is_empty() { 1 } else { 2 });
        self.searched.reach = Reach::Everything;
        let mut crashed = self.crash(
            run,
            SearchBudget {
                checks: half.checks.max(1),
                ..half
            },
        )?;
        raced.map(|raced| self.has_raced(&raced)).transpose()?;
        self.crash_others(schedules, budget)?;
        if recipe.audit_syncs {
            let (budget, stacks) = (self.begin_part(), &run.recording.stacks);
            let is_repaired = self
                .searched
                .repaired
                .as_ref()
                .is_some_and(|it| it.passes != Some(false));
            self.searched.syncs = Some(self.confirming(|confirmer, causes| {
                let passes = is_repaired || causes.all.is_empty() && causes.unexamined == 0;
                let (history, verdicts) = (&crashed.repaired, &mut crashed.verdicts);
                let mut auditor = Auditor {
                    history,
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
        if self.trial.placement == Placement::Aliased
            && (recipe.errors || recipe.restart || recipe.recovery)
        {
            self.trial.place(Placement::Pinned, self.scratch, 1)?;
        }
        if recipe.errors {
            self.searched.error_states = self.part(|budget, confirmer, causes| {
                let (checker, roles, crashes) = (
                    confirmer.checker,
                    Roles::of(&run.history),
                    causes.all.is_empty(),
                );
                Errors {
                    recipe,
                    checker,
                    prepared,
                    run,
                    roles,
                    crashes,
                }
                .explore(budget, (confirmer, causes), tick)
            })?;
        }
        if recipe.restart {
            let restarts = Restarts {
                recipe,
                prepared,
                run,
                tick,
            };
            self.searched.restart_states =
                self.part(|budget, confirmer, causes| restarts.explore(budget, confirmer, causes))?;
        }
        if recipe.recovery {
            let first = (&run.history, &crashed.explored);
            self.searched.recovery_states = self.part(|budget, confirmer, causes| {
                recoveries(first, confirmer, budget, causes, tick)
            })?;
        }
        Ok(())
    }

    /// Each part has the whole budget, and its share of the time that is left.
    fn begin_part(&mut self) -> SearchBudget {
        let deadline = self.budget.share(self.parts_left).deadline;
        (self.parts_left, self.trial.checker.deadline) = (self.parts_left - 1, deadline);
        SearchBudget {
            deadline,
            ..self.budget
        }
    }

    /// `work` returns how many states it has checked, and how far that got.
    fn part(
        &mut self,
        work: impl FnOnce(SearchBudget, &mut Confirmer<'_>, &mut Causes) -> Result<(u64, Reach), Error>,
    ) -> Result<Option<u64>, Error> {
        let budget = self.begin_part();
        let (states, reach) =
            self.confirming(|confirmer, causes| work(budget, confirmer, causes))?;
        self.searched.states += states;
        self.searched.reach = self.searched.reach.min(reach);
        Ok(Some(states))
    }

    fn confirming<T>(
        &mut self,
        work: impl FnOnce(&mut Confirmer<'_>, &mut Causes) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (sound, checker, counts) = (
            &self.run.end(),
            &self.trial.checker,
            std::mem::take(&mut self.trial.counts),
        );
        let mut confirmer = Confirmer {
            checker,
            sound,
            counts,
            has_hurried: false,
        };
        let result = work(&mut confirmer, &mut self.causes);
        let has_hurried = confirmer.has_hurried;
        self.trial.counts = confirmer.counts;
        if has_hurried {
            self.note(HANG_UNCONFIRMED.to_owned());
        }
        result
    }

    fn note(&mut self, note: String) {
        if !self.searched.notes.contains(&note) {
            self.searched.notes.push(note);
        }
    }

    fn crash(&mut self, run: &Run, budget: SearchBudget) -> Result<Crashed, Error> {
        let (history, tick, known) = (&run.history, self.tick, self.causes.all.len());
        // The search of a repaired history has the whole budget, and the time of the diagnosis.
        let for_repairs = SearchBudget {
            deadline: self.trial.checker.deadline,
            ..self.budget
        };
        loop {
            let mut verdicts = Verdicts::default();
            let (explored, (report, repaired), needs_to_be_alone) =
                self.confirming(|confirmer, causes| {
                    let explorer = Explorer {
                        history,
                        checker: confirmer.checker,
                        budget,
                        ends_at_failure: false,
                        tick,
                    };
                    let explored =
                        explorer.explore(&Vec::from_iter(history.points()), &mut verdicts)?;
                    let (stacks, place) = ([&run.recording.stacks], (Stage::Run, DiskKind::Kill));
                    let examiner = Examiner::new(
                        (history, &stacks),
                        place,
                        confirmer,
                        (causes, &mut verdicts),
                    );
                    let examined = examiner.examine(&explored, Some(for_repairs))?;
                    Ok((explored, examined, confirmer.needs_to_be_alone()?))
                })?;
            if !needs_to_be_alone {
                let searched = &mut self.searched;
                searched.states += explored.states;
                searched.checks += explored.checks;
                searched.coverage.add(&explored.coverage);
                (searched.reach, searched.limit) = (
                    searched.reach.min(explored.reach),
                    searched.limit.or(explored.limit),
                );
                searched.repaired = report.or(searched.repaired.take());
                return Ok(Crashed {
                    explored,
                    repaired,
                    verdicts,
                });
            }
            self.note(CHECKS_CLASH.to_owned());
            self.trial.place(self.trial.placement, self.scratch, 1)?;
            self.causes.all.truncate(known);
            (self.trial.counts, self.causes.unexamined) = (Flaky::default(), 0);
        }
    }

    /// Records and crashes the program under each of `schedules`, with what is left of `budget`, until one
    /// has a failure that counts.
    fn crash_others(&mut self, schedules: Range<u32>, budget: SearchBudget) -> Result<(), Error> {
        for number in schedules.clone() {
            if self
                .causes
                .all
                .iter()
                .any(|it| !self.recipe.accept.contains_key(&it.id.to_string()))
            {
                break;
            } else if budget.is_over() {
                (self.searched.reach, self.searched.limit) =
                    (Reach::Sample, self.searched.limit.or(Some(Limit::Time)));
                break;
            }
            let recorded = self
                .prepared
                .run_again(number, self.run.patience(self.recipe));
            self.trial.place(
                self.trial.placement,
                self.scratch,
                self.trial.checker.worker_count(),
            )?;
            let run = match recorded {
                Ok(run) => run,
                Err(_) if os::is_interrupted() => break,
                Err(why) => {
                    self.note(format!("A run with delays was not judged: {why}"));
                    continue;
                }
            };
            self.searched.schedules += 1;
            // With no check, what counts as the new contents of a file is what this run has left.
            let (known, files) = (
                self.causes.all.len(),
                self.recipe.check.is_none().then(|| run.whole_files()),
            );
            let first_rule = files
                .clone()
                .map(|it| std::mem::replace(&mut self.trial.checker.rule, Rule::WholeFiles(it)));
            if !self.has_raced(&run)? {
                let left = SearchBudget {
                    checks: budget
                        .checks
                        .saturating_sub(self.searched.checks * budget.shard.count),
                    ..budget
                };
                self.crash(&run, left.share(schedules.end - number))?;
            }
            self.causes.all[known..]
                .iter_mut()
                .for_each(|it| it.rule = files.clone());
            if let Some(rule) = first_rule {
                self.trial.checker.rule = rule;
            }
        }
        Ok(())
    }

    /// Whether the check fails at the end of `run`. If so, that is a cause.
    fn has_raced(&mut self, run: &Run) -> Result<bool, Error> {
        let (history, end) = (&run.history, run.end());
        let Verdict::Failed(failure) = self.trial.checker.check_alone(&end)? else {
            return Ok(false);
        };
        self.confirming(|confirmer, causes| {
            let Some(failure) = confirmer.confirm(&end, failure)? else {
                return Ok(false);
            };
            let signature = Signature {
                stage: Stage::Race,
                lost: None,
                trigger: None,
            };
            let diagnosis = Diagnosis::of_race(history.events_until(&Crash::kill(history.end())));
            let id = Roles::of(history).id(Stage::Race, None, None);
            causes.add(Cause::new((signature, id), diagnosis, failure, end));
            Ok(true)
        })
    }
}
