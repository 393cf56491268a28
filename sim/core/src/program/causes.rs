//! From failing states to a few causes, each with the least loss and the earliest crash that show it.

use std::collections::BTreeSet;

use treefall_disk::fault::Fate;
use treefall_disk::model::{CrashState, Tick};
use treefall_disk::{DiskKind, Error};
use treefall_record::recorder::{StackId, Stacks};

use super::checker::Checker;
use super::explore::Explored;
use crate::diagnose::{Diagnoser, Diagnosis, Untried};
use crate::search::{CheckFailure, Crash, History, Point, Verdict};

/// So many failing states are examined, each with so many further checks. The rest are only matched.
const EXAMINATIONS_MAX: usize = 40;
const CHECKS_MAX: usize = 120;
/// The first this many lost changes are given their place in the source.
const PLACES_MAX: usize = 8;

/// The part of a search that has found a failure.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Run,
    Errors,
    Recovery,
}

/// What makes two failures one. Each number is the pattern of a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Signature {
    pub stage: Stage,
    pub lost: Option<u64>,
    pub trigger: Option<u64>,
}

pub(super) struct Cause {
    pub signature: Signature,
    pub diagnosis: Diagnosis,
    pub failure: CheckFailure,
    pub crashed: CrashState,
    pub count: u64,
    /// For a failure that loses nothing, the patterns of the calls after which it has been seen.
    last_calls: BTreeSet<u64>,
    /// For the same, the patterns of the changes whose loss has led back to such a state.
    losses: BTreeSet<u64>,
}

impl Cause {
    pub(super) fn new(
        signature: Signature,
        diagnosis: Diagnosis,
        failure: CheckFailure,
        crashed: CrashState,
    ) -> Self {
        Self {
            signature,
            diagnosis,
            failure,
            crashed,
            count: 1,
            last_calls: BTreeSet::new(),
            losses: BTreeSet::new(),
        }
    }
}

#[derive(Default)]
pub(super) struct Causes {
    pub all: Vec<Cause>,
    pub unexamined: u64,
    examinations: usize,
}

impl Causes {
    pub(super) fn add(&mut self, mut cause: Cause) {
        match self
            .all
            .iter_mut()
            .find(|it| it.signature == cause.signature)
        {
            Some(known) => {
                if cause.diagnosis.disk < known.diagnosis.disk {
                    std::mem::swap(known, &mut cause);
                }
                known.count += cause.count;
                known.last_calls.append(&mut cause.last_calls);
                known.losses.append(&mut cause.losses);
            }
            None => self.all.push(cause),
        }
    }

    /// Sorts the failures of `explored`. It took a disk of `base` to reach where `history` starts.
    pub(super) fn examine(
        &mut self,
        (history, stacks, explored): (&History, &Stacks, &Explored),
        checker: &Checker,
        stage: Stage,
        base: DiskKind,
    ) -> Result<(), Error> {
        let mut diagnoser = Diagnoser::new(history, checker, 0);
        let verdicts = explored
            .checked
            .iter()
            .map(|(_, digest, verdict)| (*digest, verdict.clone()));
        diagnoser.verdicts.extend(verdicts);
        let mut sorter = Sorter {
            diagnoser,
            stacks,
            stage,
            base,
        };
        let failures = explored
            .checked
            .iter()
            .filter(|(.., it)| matches!(it, Verdict::Failed(_)));
        let mut failures = Vec::from_iter(failures.map(|(candidate, ..)| *candidate));
        failures.sort_by_key(|candidate| (candidate.disk, candidate.point));
        for (crash, _) in failures
            .into_iter()
            .map(|candidate| candidate.crash(history))
        {
            if let Some(cause) = self.all.iter_mut().find(|it| sorter.explains(it, &crash)) {
                cause.count += 1;
            } else if self.examinations < EXAMINATIONS_MAX {
                self.examinations += 1;
                sorter
                    .causes(crash)
                    .into_iter()
                    .for_each(|cause| self.add(cause));
            } else {
                self.unexamined += 1;
            }
            sorter.diagnoser.trouble.take().map_or(Ok(()), Err)?;
        }
        Ok(())
    }
}

/// Sorts the failing states of one history by their causes.
struct Sorter<'a> {
    diagnoser: Diagnoser<'a, &'a Checker>,
    stacks: &'a Stacks,
    stage: Stage,
    base: DiskKind,
}

impl Sorter<'_> {
    fn last_tick(&self, point: Point) -> Tick {
        Tick(self.diagnoser.history.operations_by(point).max(1))
    }

    /// Whether `crash` has all that `cause` takes, so that there is no need to examine it.
    fn explains(&self, cause: &Cause, crash: &Crash) -> bool {
        let (history, last) = (self.diagnoser.history, self.last_tick(crash.point));
        let Signature {
            stage,
            lost,
            trigger,
        } = cause.signature;
        if stage != self.stage || cause.diagnosis.disk > crash.disk.max(self.base) {
            return false;
        }
        let mut alike = crash
            .loss
            .0
            .iter()
            .filter(|(tick, _)| Some(history.call_pattern(*tick)) == lost);
        let undoes = |(tick, _): &(Tick, _)| cause.losses.contains(&history.call_pattern(*tick));
        match (lost, trigger) {
            (None, _) if crash.loss.0.iter().any(undoes) => true,
            (None, _) => {
                let killed = self
                    .diagnoser
                    .verdicts
                    .get(&self.diagnoser.judge.digest_of(&history.killed(crash.point)));
                cause.last_calls.contains(&history.call_pattern(last))
                    && matches!(killed, Some(Verdict::Failed(_)))
            }
            (_, None) => alike.any(|(_, surviving)| surviving.fate() == Fate::Torn),
            (_, Some(trigger)) => alike.next().is_some_and(|(first, _)| {
                let survives = |tick| crash.loss.0.binary_search_by_key(&tick, |it| it.0).is_err();
                (first.0 + 1..=last.0)
                    .map(Tick)
                    .any(|tick| history.call_pattern(tick) == trigger && survives(tick))
            }),
        }
    }

    /// Its cause, and that of the same loss on ext4 if that fails too. They are mostly the same.
    fn causes(&mut self, crash: Crash) -> Vec<Cause> {
        let history = self.diagnoser.history;
        (self.diagnoser.checks_left, self.diagnoser.has_run_out) = (CHECKS_MAX, false);
        let found = self.diagnoser.lose_least(crash);
        let least = self.diagnoser.least(found.clone());
        let Some(mut cause) = self.cause(&least) else {
            return Vec::new();
        };
        cause
            .last_calls
            .insert(history.call_pattern(self.last_tick(found.point)));
        cause.losses.extend(
            found
                .loss
                .0
                .iter()
                .map(|(tick, _)| history.call_pattern(*tick)),
        );
        (self.diagnoser.checks_left, self.diagnoser.has_run_out) = (CHECKS_MAX, false);
        let on_ext4 = [least.point, found.point].map(|point| Crash {
            point,
            disk: DiskKind::Ext4,
            loss: least.loss.clone(),
        });
        let milder = on_ext4
            .into_iter()
            .find(|it| least.disk > it.disk && self.diagnoser.fails(it));
        let milder = milder
            .map(|it| self.diagnoser.least(it))
            .and_then(|it| self.cause(&it));
        let milder = milder.map(|milder| Cause {
            count: u64::from(milder.signature != cause.signature),
            ..milder
        });
        [cause].into_iter().chain(milder).collect()
    }

    fn cause(&mut self, crash: &Crash) -> Option<Cause> {
        let (history, failure) = (self.diagnoser.history, self.diagnoser.failure(crash)?);
        let (mut events, mut trigger) = self.diagnoser.events(crash);
        let lost = Vec::from_iter(events.iter().filter(|it| it.is_lost()).map(|it| it.tick));
        let placed = events.iter_mut().filter(|it| it.is_lost()).take(PLACES_MAX);
        for event in placed.chain(&mut trigger) {
            event.stack = self.stacks.describe(StackId(history.place(event.tick).0));
        }
        let culprit = if trigger.is_some() {
            lost.first()
        } else {
            lost.last()
        };
        let signature = Signature {
            stage: self.stage,
            lost: culprit.map(|&tick| history.call_pattern(tick)),
            trigger: trigger.as_ref().map(|it| history.call_pattern(it.tick)),
        };
        let mut diagnosis = Diagnosis::new(crash.disk.max(self.base), events, trigger);
        diagnosis
            .untried
            .extend(self.diagnoser.has_run_out.then_some(Untried::SmallerLosses));
        Some(Cause::new(
            signature,
            diagnosis,
            failure,
            self.diagnoser.state(crash).1,
        ))
    }
}
