//! Plans as data: keys, operations and steps, and reading and printing Plan files.
//!
//! A scenario, a seed, a fuzzer's input and a saved failure all become a [`Plan`], and go through one
//! runner.

mod bytes;
pub mod file;
pub mod limits;
mod ops;
pub mod print;
mod step;
mod text;

use serde_json::Value;
use treefall_disk::DiskKind;
use treefall_disk::fault::{FaultKind, Keep};

use crate::engine::{draw, run, shrink};
use crate::{Detail, Dice, Failure, Outcome, Profile, Subject};

pub use bytes::Bytes;
pub(crate) use bytes::{hex, unhex};
pub use limits::Limits;
pub(crate) use ops::LifeOp;
pub use ops::{MapOp, Op, Settings, bound};
pub use step::{Action, OwnOp, Step};

/// A bug that can be planted in a subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlantedBug {
    pub name: &'static str,
    pub about: &'static str,
}

/// Settings, steps and faults for one [`Subject`]. On a simulated medium it runs the same way every time.
///
/// It prints as the TOML that [`parse`](Self::parse) reads.
#[derive(Clone)]
pub struct Plan {
    pub(crate) subject: Subject,
    /// What the Plan shows, in a line.
    pub(crate) title: Option<String>,
    pub(crate) plant: Option<PlantedBug>,
    pub(crate) disk: DiskKind,
    /// The table of all the subject's settings.
    pub(crate) settings: Value,
    /// Any subsequence of these is valid too.
    pub(crate) steps: Vec<Step>,
}

impl Plan {
    /// The Plan that a fuzzer's input stands for, or `None` without an input or a subject.
    ///
    /// The first byte picks the subject, and the rest take the place of a seed's random numbers.
    pub fn from_fuzz(input: &[u8], subjects: &[Subject]) -> Option<Self> {
        let (&first, rest) = input.split_first()?;
        let subject = &subjects[usize::from(first).checked_rem(subjects.len())?];
        Some(draw::schedule(subject, Dice::loaded(rest), None))
    }

    /// Runs the Plan on this thread, with every check after every step.
    pub fn run(&self) -> Result<(), Failure> {
        let failure = self.outcome(Detail::Brief).failure;
        // Only a traced run can say what became of each unsynced write.
        let explained = |failure| self.outcome(Detail::Trace).failure.unwrap_or(failure);
        failure.map(explained).map_or(Ok(()), Err)
    }

    /// The smallest Plan that could be found to fail as this one does, or `None` if this passes.
    pub fn shrink(&self) -> Option<Self> {
        let failure = self.outcome(Detail::Brief).failure?;
        let run = |plan: &Self| Some(plan.outcome(Detail::Brief));
        Some(shrink::shrink(self, &failure, Default::default(), &run).0)
    }

    /// How many steps there are.
    pub fn step_count(&self) -> usize {
        self.steps.len()
    }

    /// The same Plan, on a disk of this kind.
    #[must_use]
    pub fn on_disk(&self, disk: DiskKind) -> Self {
        Self {
            disk,
            ..self.clone()
        }
    }

    #[doc(hidden)]
    pub fn profile(&self) -> &Profile {
        self.subject.profile()
    }

    #[doc(hidden)]
    pub fn title(&self) -> Option<&str> {
        self.title.as_deref()
    }

    #[doc(hidden)]
    pub fn planted(self, plant: Option<PlantedBug>) -> Self {
        Self { plant, ..self }
    }

    /// The faults that are written in it and did nothing in the run that gave `outcome`, each by its step.
    #[doc(hidden)]
    pub fn idle_faults(&self, outcome: &Outcome) -> Vec<(usize, FaultKind)> {
        let steps = self.steps.iter().enumerate();
        let faults =
            steps.flat_map(|(index, step)| step.faults.iter().map(move |it| (index, it.kind)));
        // One that has struck a call may still have found nothing to harm.
        let mut idle = Vec::from_iter(faults.filter(|fault| {
            outcome.idle_faults.contains(fault) || outcome.record.effects[fault.1.effect()] == 0
        }));
        idle.dedup();
        idle
    }

    pub(crate) fn outcome(&self, detail: Detail) -> Outcome {
        run::run(self, detail.into())
    }

    /// The steps whose indexes pass `keep`.
    pub(crate) fn subsequence(&self, keep: impl Fn(usize) -> bool) -> Self {
        let (mut plan, mut indexes) = (self.clone(), 0..);
        plan.steps.retain(|_| indexes.next().is_some_and(&keep));
        plan
    }

    /// Drops the written expectations from step `first` on, since an added fault may falsify them.
    pub(crate) fn drop_expectations_from(&mut self, first: usize) {
        let later = self.steps.split_off(first.min(self.steps.len()));
        (self.steps).extend(later.into_iter().filter_map(Step::without_expectations));
    }

    /// Each choice of what survives, with the seed that goes with it.
    pub(crate) fn keeps(&mut self) -> Vec<(&mut Keep, &mut u32)> {
        let mut keeps = Vec::new();
        for step in &mut self.steps {
            if let Action::Life(LifeOp::Crash { keep, seed, .. }) = &mut step.action {
                keeps.push((keep, seed));
            }
            let faults = step.faults.iter_mut().filter(|it| it.kind.has_survival());
            keeps.extend(faults.map(|fault| (&mut fault.keep, &mut fault.seed)));
        }
        keeps
    }
}
