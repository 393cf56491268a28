//! The causes of a search's failures, and what makes two of them one.

use std::collections::BTreeSet;

use treefall_disk::fault::Fate;
use treefall_disk::model::{CrashState, Tick};

use super::WholeFiles;
use super::identity::FailureId;
use crate::diagnose::Diagnosis;
use crate::search::{CheckFailure, Crash, History};

/// The part of a search that has found a failure.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// The end of a run that nothing but its own threads and processes has disturbed.
    Race,
    Run,
    Errors,
    Restart,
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
    pub id: FailureId,
    pub diagnosis: Diagnosis,
    pub failure: CheckFailure,
    pub crashed: CrashState,
    /// The rule that it has failed, for a program with no check, if that is not the rule of the first run.
    pub rule: Option<WholeFiles>,
    pub count: u64,
    /// For a failure that loses nothing, the patterns of the calls after which it has been seen.
    pub last_calls: BTreeSet<u64>,
    /// For the same, the patterns of the changes whose loss has led back to such a state.
    pub losses: BTreeSet<u64>,
}

impl Cause {
    pub(super) fn new(
        (signature, id): (Signature, FailureId),
        diagnosis: Diagnosis,
        failure: CheckFailure,
        crashed: CrashState,
    ) -> Self {
        Self {
            signature,
            id,
            diagnosis,
            failure,
            crashed,
            rule: None,
            count: 1,
            last_calls: BTreeSet::new(),
            losses: BTreeSet::new(),
        }
    }

    /// Whether `crash` has all that this cause takes, so that there is no need to examine it.
    /// `fails_as_kill` tells whether a crash at its point fails even with nothing lost.
    pub(super) fn explains(
        &self,
        history: &History,
        crash: &Crash,
        fails_as_kill: impl Fn() -> bool,
    ) -> bool {
        let (Signature { lost, trigger, .. }, loss) = (self.signature, &crash.loss.0);
        let last = Tick(history.operations_by(crash.point).max(1));
        let mut alike = loss
            .iter()
            .filter(|(tick, _)| Some(history.call_pattern(*tick)) == lost);
        let undoes = |(tick, _): &(Tick, _)| self.losses.contains(&history.call_pattern(*tick));
        match (lost, trigger) {
            (None, _) if loss.iter().any(undoes) => true,
            (None, _) => self.last_calls.contains(&history.call_pattern(last)) && fails_as_kill(),
            (_, None) => alike.any(|(_, surviving)| surviving.fate() == Fate::Torn),
            (_, Some(trigger)) => alike.next().is_some_and(|(first, _)| {
                let survives = |tick| loss.binary_search_by_key(&tick, |it| it.0).is_err();
                (first.0 + 1..=last.0)
                    .map(Tick)
                    .any(|tick| history.call_pattern(tick) == trigger && survives(tick))
            }),
        }
    }

    /// Counts the states of `other` as its own.
    pub(super) fn absorb(&mut self, mut other: Self) {
        self.count += other.count;
        self.last_calls.append(&mut other.last_calls);
        self.losses.append(&mut other.losses);
    }
}

#[derive(Default)]
pub(super) struct Causes {
    pub all: Vec<Cause>,
    pub unexamined: u64,
    pub examinations: usize,
}

impl Causes {
    pub(super) fn add(&mut self, mut cause: Cause) {
        let is_same = |it: &&mut Cause| {
            it.signature == cause.signature
                && (it.diagnosis.fix == cause.diagnosis.fix || it.signature.stage != Stage::Run)
        };
        let Some(known) = self.all.iter_mut().find(is_same) else {
            return self.all.push(cause);
        };
        if cause.diagnosis.disk < known.diagnosis.disk {
            std::mem::swap(known, &mut cause);
        }
        let disks = known.diagnosis.disks.iter().chain(&cause.diagnosis.disks);
        known.diagnosis.disks = BTreeSet::from_iter(disks.copied()).into_iter().collect();
        known.absorb(cause);
    }
}
