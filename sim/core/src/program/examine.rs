//! From failing states to a few causes, each with the least loss and the earliest crash that show it.
//!
//! A cause's fix goes into the history as soon as it is found. The failing states that are left then have
//! other causes, and searching the repaired history shows whether there are any more.

use std::collections::VecDeque;

use treefall_disk::model::Tick;
use treefall_disk::{DiskKind, Error};
use treefall_record::recorder::{StackId, Stacks};

use super::causes::{Cause, Causes, Signature, Stage};
use super::checker::{Checker, Worker};
use super::confirm::Confirmer;
use super::explore::{Explored, Explorer};
use super::identity::Roles;
use crate::diagnose::{Diagnoser, Diagnosis, Repair, Untried, in_words, repaired};
use crate::oracle::Check;
use crate::report::{Limit, Pruning, Reach, Repaired};
use crate::search::{Crash, History, SearchBudget, Verdict, Verdicts};

/// So many failing states are examined, each with so many further checks. The rest are only matched.
const EXAMINATIONS_MAX: usize = 40;
const CHECKS_MAX: usize = 120;
/// Once so many failing states have passed when they were checked again, no more are examined.
const OVERTURNED_MAX: u64 = 20;
/// The first this many lost changes are given their place in the source.
const PLACES_MAX: usize = 8;
/// A fix that so many files need at the same place is taken to be one fix, in a loop over files.
const FILES_IN_A_LOOP: usize = 4;

type ProgramDiagnoser<'a> = Diagnoser<'a, (&'a Checker, Worker)>;

/// A cause that has been taken out of the history.
struct Fixed {
    cause: Cause,
    repair: Repair,
    for_every_file: Repair,
}

/// Finds the causes of the failures in one history.
pub(super) struct Examiner<'a, 'c> {
    recorded: &'a History,
    /// Those of each recording that the history has calls from.
    stacks: &'a [&'a Stacks],
    stage: Stage,
    /// It took this disk to reach where the history starts.
    base: DiskKind,
    confirmer: &'a mut Confirmer<'c>,
    causes: &'a mut Causes,
    /// The recorded history with every repair so far.
    history: History,
    repairs: Vec<Fixed>,
    verdicts: &'a mut Verdicts,
}

impl<'a, 'c> Examiner<'a, 'c> {
    pub(super) fn new(
        (history, stacks): (&'a History, &'a [&'a Stacks]),
        (stage, base): (Stage, DiskKind),
        confirmer: &'a mut Confirmer<'c>,
        (causes, verdicts): (&'a mut Causes, &'a mut Verdicts),
    ) -> Self {
        Self {
            recorded: history,
            stacks,
            stage,
            base,
            confirmer,
            causes,
            history: history.clone(),
            repairs: Vec::new(),
            verdicts,
        }
    }

    /// Adds the causes of the failures in `explored`. With a `budget` it then searches the repaired
    /// history, until that shows nothing more to repair. Also returns that history.
    pub(super) fn examine(
        mut self,
        explored: &Explored,
        mut budget: Option<SearchBudget>,
    ) -> Result<(Option<Repaired>, History), Error> {
        let (mut is_changed, mut last) = (self.sort(explored, true)?, None);
        let first_checks = explored.checks;
        while let Some(budget) = budget.as_mut().filter(|_| is_changed) {
            let (history, checker) = (&self.history, self.confirmer.checker);
            let explorer = Explorer {
                history,
                checker,
                budget: *budget,
                ends_at_failure: false,
                tick: &|| (),
            };
            let explored = explorer.explore(&Vec::from_iter(history.points()), self.verdicts)?;
            // It is as good as the first search if it has got as far, or has had half as many checks.
            let is_whole = explored.reach > Reach::Sample
                || explored.limit == Some(Limit::Budget) && 2 * explored.checks >= first_checks;
            budget.checks -= explored.checks;
            is_changed = self.sort(&explored, false)?;
            let is_exhaustive = explored.reach == Reach::Everything && budget.shard.count == 1;
            last = Some((explored.states, is_exhaustive, is_whole));
        }
        let is_all_fixed = self.causes.all.is_empty() && self.causes.unexamined == 0;
        let (_, done) = repaired(self.recorded, &self.repair_list());
        let mut fixes = Vec::new();
        for (
            Fixed {
                repair, mut cause, ..
            },
            done,
        ) in self.repairs.into_iter().zip(done)
        {
            let file = cause.diagnosis.lost.first().and_then(|it| it.file);
            cause.diagnosis.fix = in_words(self.recorded, repair, &done, file);
            cause.diagnosis.fix_verified = cause.diagnosis.fix.is_some();
            fixes.extend(cause.diagnosis.fix.clone());
            self.causes.add(cause);
        }
        let repaired = last.map(|(states, exhaustive, is_whole)| Repaired {
            fixes,
            passes: (is_whole || !is_all_fixed).then_some(is_all_fixed),
            states,
            exhaustive,
        });
        Ok((repaired, self.history))
    }

    fn repair_list(&self) -> Vec<Repair> {
        self.repairs.iter().map(|it| it.repair).collect()
    }

    fn has_failed(&self, crash: &Crash) -> bool {
        let digest = self
            .confirmer
            .checker
            .digest_of(&self.history.state(crash).1);
        matches!(
            self.verdicts.by_digest.get(&digest),
            Some(Verdict::Failed(_))
        )
    }

    /// Gives each failing state a cause, and returns whether that has changed the history. A state that
    /// has a known cause is counted only if `is_first`, since a later search meets it again.
    fn sort(&mut self, explored: &Explored, is_first: bool) -> Result<bool, Error> {
        let mut failing = Vec::new();
        for (candidate, digest, verdict) in explored.judged.iter().filter(|(.., it)| !it.holds()) {
            self.verdicts.by_digest.insert(*digest, verdict.clone());
            failing.push(candidate);
        }
        failing.sort_by_key(|candidate| (candidate.disk, candidate.point));
        let mut failing = VecDeque::from_iter(failing.iter().map(|it| it.crash(&self.history).0));
        let (mut is_changed, mut overturned) = (false, 0);
        while let Some(crash) = failing.pop_front() {
            let fails_as_kill = || self.has_failed(&Crash::kill(crash.point));
            let explains = |it: &Cause| {
                (it.signature.stage == self.stage
                    || (it.signature.stage, self.stage) == (Stage::Run, Stage::Restart))
                    && it.explains(&self.history, &crash, fails_as_kill)
            };
            if let Some(index) = self.causes.all.iter().position(explains) {
                self.causes.all[index].count += u64::from(is_first);
            } else if self.causes.examinations == EXAMINATIONS_MAX
                || self.confirmer.counts.states_that_passed >= OVERTURNED_MAX
                || self.confirmer.checker.is_out_of_time()
                    && self.causes.examinations + overturned > 0
            {
                self.causes.unexamined += u64::from(is_first || self.causes.unexamined == 0);
            } else if let Some((cause, repair)) = self.cause_of(crash)? {
                self.causes.examinations += 1;
                let Some(repair) = repair else {
                    self.causes.add(cause);
                    continue;
                };
                self.repair(repair, cause);
                let count = failing.len();
                failing.retain(|it| self.has_failed(it));
                let Fixed { cause, .. } = self.repairs.last_mut().expect("it has just been added");
                cause.count += (count - failing.len()) as u64;
                is_changed = true;
            } else {
                overturned += 1;
            }
        }
        Ok(is_changed)
    }

    /// Puts `repair` into the history, and last into the list.
    fn repair(&mut self, mut repair: Repair, mut cause: Cause) {
        let Diagnosis { lost, trigger, .. } = &cause.diagnosis;
        let (first, last) = (
            lost.first().or(trigger.as_ref()),
            trigger.as_ref().or(lost.last()),
        );
        let (first, last) = first.zip(last).expect("a repair is for some call");
        let for_every_file = repair.for_every_file(self.recorded, first.tick, last.tick);
        let is_alike = |it: &Fixed| it.for_every_file == for_every_file;
        if self.repairs.iter().filter(|it| is_alike(it)).count() + 1 >= FILES_IN_A_LOOP {
            let alike = self
                .repairs
                .extract_if(.., |it| is_alike(it))
                .map(|it| it.cause);
            let mut alike = alike.chain([cause]);
            (repair, cause) = (
                for_every_file,
                alike.next().expect("they have been counted"),
            );
            alike.for_each(|it| cause.absorb(it));
            cause.id.for_every_file();
        }
        // The newest goes first, so that an older one which it makes needless has nothing left to do.
        let (history, done) = repaired(self.recorded, &[vec![repair], self.repair_list()].concat());
        let mut done = done[1..].iter();
        let needless = self
            .repairs
            .extract_if(.., |_| done.next().is_some_and(Vec::is_empty));
        needless.for_each(|it| cause.absorb(it.cause));
        self.repairs.push(Fixed {
            cause,
            repair,
            for_every_file,
        });
        self.history = history;
    }

    /// The cause of the failure of `crash`, and a repair for it. `None` if the failure is not confirmed.
    fn cause_of(&mut self, crash: Crash) -> Result<Option<(Cause, Option<Repair>)>, Error> {
        let (history, checker) = (self.history.clone(), self.confirmer.checker);
        let mut diagnoser = Diagnoser::new(&history, (checker, Worker::default()), CHECKS_MAX);
        diagnoser.verdicts = std::mem::take(&mut self.verdicts.by_digest);
        let found = self.diagnose(&mut diagnoser, crash);
        self.verdicts.by_digest = diagnoser.verdicts;
        diagnoser.trouble.map_or(found, Err)
    }

    /// Whether `crash` keeps failing. If not, it counts as sound from now on.
    fn is_confirmed(
        &mut self,
        diagnoser: &mut ProgramDiagnoser<'_>,
        crash: &Crash,
    ) -> Result<bool, Error> {
        let Some(failure) = diagnoser.failure(crash) else {
            return Ok(false);
        };
        let (state, was_hang) = (
            diagnoser.history.state(crash).1,
            failure.check == Check::Hang,
        );
        let confirmed = self.confirmer.confirm(&state, failure)?;
        if was_hang && confirmed.is_none() {
            // The others may have been given too little time as well.
            (diagnoser.verdicts)
                .retain(|_, it| !matches!(it, Verdict::Failed(it) if it.check == Check::Hang));
        }
        if confirmed.is_none() && !was_hang {
            // A verdict that does not last cannot stand for other states.
            self.confirmer.checker.stop_pruning(Pruning::ReadsVary);
            self.verdicts.forget_reads();
        }
        let digest = self.confirmer.checker.digest_of(&state);
        (diagnoser.verdicts).insert(
            digest,
            confirmed.clone().map_or(Verdict::Held, Verdict::Failed),
        );
        Ok(confirmed.is_some())
    }

    fn diagnose(
        &mut self,
        diagnoser: &mut ProgramDiagnoser<'_>,
        crash: Crash,
    ) -> Result<Option<(Cause, Option<Repair>)>, Error> {
        let history = diagnoser.history;
        let (found, least, is_least, shown) = loop {
            (diagnoser.checks_left, diagnoser.has_run_out) = (CHECKS_MAX, false);
            if self.confirmer.is_flaky() && !self.is_confirmed(diagnoser, &crash)?
                || !diagnoser.fails(&crash)
            {
                return Ok(None);
            }
            let found = diagnoser.lose_least(crash.clone());
            let mut least = diagnoser.least(found.clone());
            let is_least = !diagnoser.has_run_out;
            (diagnoser.checks_left, diagnoser.has_run_out) = (CHECKS_MAX, false);
            let shown = diagnoser.on_each_disk(&least, found.point);
            if let Some(real) = shown.first().filter(|it| it.disk != least.disk) {
                least = diagnoser.least(real.clone());
            }
            if self.is_confirmed(diagnoser, &least)? {
                break (found, least, is_least, shown);
            }
        };
        let (mut events, mut trigger) = diagnoser.events(&least);
        let placed = events.iter_mut().filter(|it| it.is_lost()).take(PLACES_MAX);
        for event in placed.chain(&mut trigger) {
            let mut described = self
                .stacks
                .iter()
                .map(|it| it.describe(StackId(history.place(event.tick).0)));
            event.stack = described.find(|it| !it.is_empty()).unwrap_or_default();
        }
        let culprit = if trigger.is_some() {
            least.loss.0.first()
        } else {
            least.loss.0.last()
        };
        let signature = Signature {
            stage: self.stage,
            lost: culprit.map(|(tick, _)| history.call_pattern(*tick)),
            trigger: trigger.as_ref().map(|it| history.call_pattern(it.tick)),
        };
        let lost = culprit.map(|(tick, _)| history.event(*tick));
        let id = Roles::of(self.recorded).id(self.stage, lost, trigger.as_ref());
        let disks = shown
            .iter()
            .map(|it| it.disk)
            .filter(|it| it.covers(self.base));
        let mut diagnosis = Diagnosis::new(disks.collect(), events, trigger);
        diagnosis
            .untried
            .extend(diagnoser.has_run_out.then_some(Untried::MilderDisks));
        diagnosis
            .untried
            .extend((!is_least).then_some(Untried::SmallerLosses));
        let failure = diagnoser.failure(&least).expect("it has been confirmed");
        let mut cause = Cause::new((signature, id), diagnosis, failure, history.state(&least).1);
        let last = Tick(history.operations_by(found.point).max(1));
        cause.last_calls.insert(history.call_pattern(last));
        (cause.losses).extend(
            found
                .loss
                .0
                .iter()
                .map(|(tick, _)| history.call_pattern(*tick)),
        );

        diagnoser.checks_left = CHECKS_MAX;
        let (earlier, trigger) = (
            self.repair_list(),
            cause.diagnosis.trigger.as_ref().map(|it| it.tick),
        );
        let repair = (trigger.and_then(|it| diagnoser.sync_for(&least, it, &earlier)))
            .or_else(|| diagnoser.replacement_for(&least, &earlier));
        Ok(Some((cause, repair.filter(|it| !earlier.contains(it)))))
    }
}
