//! Turns a fault's [`Aim`] into a call, by what earlier steps of the same kind have called.
//!
//! A Plan is drawn before any engine runs, so it cannot know that a commit makes 17 calls or 17,000.
//! It says only whereabouts to strike. What that comes to depends on the run so far and on nothing
//! else, so it replays.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use treefall_disk::fault::{Aim, Call, Fault};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Action, LifeOp, MapOp, Step};

/// How many different sequences of calls are remembered for each kind of step.
const REMEMBERED_MAX: usize = 8;

/// Steps of one kind are expected to make much the same calls.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum StepKind {
    Recovery,
    Life(Discriminant<LifeOp>),
    Map(Discriminant<MapOp>),
    Own(u64),
}

pub(super) fn kind_of(action: &Action) -> StepKind {
    match action {
        Action::Life(op) => StepKind::Life(discriminant(op)),
        Action::Map(op) => StepKind::Map(discriminant(op)),
        Action::Own(op) => StepKind::Own(op.0.variant()),
    }
}

/// The call that one fault's aim was resolved to.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pin {
    pub step: usize,
    pub fault: usize,
    pub at: NonZeroU32,
}

impl Pin {
    /// Writes it into the fault, which then strikes the same call whatever steps come before.
    pub fn apply(self, steps: &mut [Step]) {
        let step = steps.get_mut(self.step);
        if let Some(fault) = step.and_then(|step| step.faults.get_mut(self.fault)) {
            (fault.at, fault.aim) = (self.at, None);
        }
    }
}

/// The calls of the steps that have run to their end, newest last.
#[derive(Default)]
pub(super) struct EarlierSteps(HashMap<StepKind, Vec<Vec<Call>>>);

impl EarlierSteps {
    pub(super) fn learn(&mut self, kind: StepKind, calls: &[Call]) {
        let known = self.0.entry(kind).or_default();
        if calls.is_empty() || known.last().is_some_and(|last| last == calls) {
            return;
        }
        known.retain(|other| other != calls);
        if known.len() == REMEMBERED_MAX {
            // The longest stays, since a step that does much is rare, and is where bugs hide.
            let is_longest = known.iter().all(|other| other.len() <= known[0].len());
            known.remove(is_longest.into());
        }
        known.push(calls.to_vec());
    }

    pub(super) fn at(&self, kind: &StepKind, fault: &Fault, aim: Aim) -> NonZeroU32 {
        let known = self.0.get(kind).map_or(&[][..], Vec::as_slice);
        let has_target = |calls: &&Vec<Call>| calls.iter().any(|&call| fault.counts(call));
        let known = Vec::from_iter(known.iter().filter(has_target));
        let chance = |draw, among: usize| {
            (xxh3_64_with_seed(&fault.seed.to_le_bytes(), draw) % among.max(1) as u64) as usize
        };
        let calls = match chance(0, 4) {
            0 => known.iter().max_by_key(|calls| calls.len()),
            1 => known.get(chance(1, known.len())),
            _ => known.last(),
        };
        let Some(calls) = calls else {
            return fault.at;
        };
        let places = |wanted: &dyn Fn(Call) -> bool| {
            Vec::from_iter((0..calls.len()).filter(|&place| wanted(calls[place])))
        };
        let (targets, syncs) = (
            places(&|it| fault.counts(it)),
            places(&|it| it == Call::Sync),
        );
        let passes = match (aim, syncs.get(chance(2, syncs.len()))) {
            (Aim::End, _) => (targets.len() - 1).saturating_sub([0, 0, 0, 1, 1, 2][chance(3, 6)]),
            (Aim::Sync, Some(&sync)) => {
                let from_sync = targets.partition_point(|&place| place < sync);
                (from_sync + chance(3, 3))
                    .saturating_sub(1)
                    .min(targets.len() - 1)
            }
            (Aim::Any | Aim::Sync, _) => chance(3, targets.len()),
        };
        NonZeroU32::MIN.saturating_add(passes as u32)
    }
}
