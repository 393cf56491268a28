//! A Plan of any subject.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use strum::IntoEnumIterator;
use treefall_disk::fault::FaultKind;
use treefall_disk::{DiskKind, Error};

use super::{Subject, find};
use crate::diagnose::Diagnosis;
use crate::engine::draw::{self, Dice};
use crate::engine::plan::{Document, PlantedBug, Script, file};
use crate::engine::run::diagnose::{self, Run};
use crate::engine::run::sweep::{self, Swept};
use crate::engine::run::{self, Adapter, Detail, Failure, Outcome, Profile, Task, Trace};
use crate::engine::shrink;
use crate::oracle::Check;

/// Settings, steps and faults for one [`Subject`]. On a simulated medium it runs the same way every time.
///
/// It prints as the TOML that [`parse`](Self::parse) reads.
#[derive(Clone)]
pub struct Plan(Arc<dyn Erased>);

impl Plan {
    /// Reads a Plan for whichever of `subjects` it names.
    pub fn parse(text: &str, subjects: &[Subject]) -> Result<Self, Error> {
        let document = Document::parse(text.trim_start_matches('\u{feff}'))?;
        let subject = document.subject(|name| find(subjects, name))?;
        subject.plan_from_document(document)
    }

    /// Reads a Plan file, in UTF-8 or UTF-16, for whichever of `subjects` it names.
    pub fn load(path: impl AsRef<Path>, subjects: &[Subject]) -> Result<Self, Error> {
        let path = path.as_ref();
        Self::parse(&file::read(path)?, subjects).map_err(|error| error.in_file(path))
    }

    /// Reads a Plan file for `subject`, whichever it names. That tries one engine's failure on
    /// another, or on another release.
    pub fn load_for(path: impl AsRef<Path>, subject: &Subject) -> Result<Self, Error> {
        let text = file::read(path.as_ref())?;
        let plan = Document::parse(&text).and_then(|document| subject.plan_from_document(document));
        plan.map_err(|error| error.in_file(path.as_ref()))
    }

    /// The Plan that a fuzzer's input stands for, or `None` without an input or a subject.
    ///
    /// The first byte picks the subject, and the rest take the place of a seed's random numbers.
    pub fn from_fuzz(input: &[u8], subjects: &[Subject]) -> Option<Self> {
        let (&first, rest) = input.split_first()?;
        let subject = &subjects[usize::from(first).checked_rem(subjects.len())?];
        Some(subject.schedule(Dice::loaded(rest), None))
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
        Some(self.shrunk(&failure, &|plan| Some(plan.outcome(Detail::Brief))))
    }

    /// How many steps there are.
    pub fn step_count(&self) -> usize {
        self.0.steps()
    }

    #[doc(hidden)]
    pub fn new<A: Adapter>(adapter: &Arc<A>, script: Script<A>) -> Self {
        let adapter = Arc::clone(adapter);
        Self(Arc::new(Bound { adapter, script }))
    }

    #[doc(hidden)]
    pub fn profile(&self) -> &Profile {
        self.0.profile()
    }

    #[doc(hidden)]
    pub fn title(&self) -> Option<&str> {
        self.0.title()
    }

    /// The kinds of fault that are written in it, and did nothing in the run that gave `outcome`.
    #[doc(hidden)]
    pub fn idle_faults(&self, outcome: &Outcome) -> Vec<FaultKind> {
        let is_idle = |kind: &FaultKind| outcome.record.effects[kind.effect()] == 0;
        FaultKind::iter()
            .filter(|kind| is_idle(kind) && self.0.has_fault(*kind))
            .collect()
    }

    #[doc(hidden)]
    pub fn outcome(&self, detail: Detail) -> Outcome {
        self.0.outcome(detail.into())
    }

    #[doc(hidden)]
    pub fn perform(&self, task: Task) -> Outcome {
        match (task.detail, task.twice) {
            (_, false) => self.0.outcome(task),
            (Detail::Brief, true) => self.outcome_twice(task),
            (Detail::Trace, true) => {
                let mut outcome = self.0.outcome(task);
                let varied = self.outcome_twice(task).failure;
                let varied = varied.filter(|it| it.violation.check == Check::Determinism);
                outcome.failure = varied.or(outcome.failure);
                outcome
            }
        }
    }

    /// All that it says, for [`Subject::unpack`] in another process.
    #[doc(hidden)]
    pub fn pack(&self) -> String {
        self.0.pack()
    }

    /// The first of two runs, as a failure of `determinism` if the second differs.
    fn outcome_twice(&self, task: Task) -> Outcome {
        let detail = Detail::Trace;
        let [mut first, second] = [(); 2].map(|()| self.0.outcome(Task { detail, ..task }));
        let varied = first.tally.ran(
            Check::Determinism,
            first.trace.first_difference(&second.trace),
        );
        first.failure = varied.or(first.failure);
        first.trace = Trace::default();
        first
    }

    /// `run` runs a candidate, or returns `None` once the best so far will have to do.
    #[doc(hidden)]
    pub fn shrunk(&self, failure: &Failure, run: &dyn Fn(&Plan) -> Option<Outcome>) -> Self {
        self.0.shrunk(failure, run)
    }

    #[doc(hidden)]
    pub fn planted(&self, bug: Option<PlantedBug>) -> Self {
        self.0.planted(bug)
    }

    /// The same Plan, on a disk of this kind.
    #[must_use]
    pub fn on_disk(&self, disk: DiskKind) -> Self {
        self.0.on_disk(disk)
    }

    /// With a variant, if this Plan does not show the failure on the mildest disk as it is.
    #[doc(hidden)]
    pub fn diagnosed(
        &self,
        failure: &Failure,
        run: Run<'_, Plan>,
    ) -> Option<(Diagnosis, Option<Plan>)> {
        self.0.diagnosed(failure, run)
    }

    /// The steps whose indexes pass `keep`.
    #[doc(hidden)]
    pub fn subsequence(&self, keep: &dyn Fn(usize) -> bool) -> Self {
        self.0.subsequence(keep)
    }

    #[doc(hidden)]
    pub fn with_seeded_faults(&self, seed: u64) -> Self {
        self.0.with_seeded_faults(seed)
    }

    #[doc(hidden)]
    pub fn sweep(
        &self,
        budget: u64,
        run: &dyn Fn(&Plan) -> Outcome,
        stop: &dyn Fn() -> bool,
    ) -> Swept<Plan> {
        self.0.sweep(budget, run, stop)
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.print(f)
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.print(f)
    }
}

trait Erased: Send + Sync {
    fn profile(&self) -> &Profile;
    fn title(&self) -> Option<&str>;
    fn steps(&self) -> usize;
    fn has_fault(&self, kind: FaultKind) -> bool;
    fn print(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result;
    fn pack(&self) -> String;
    fn outcome(&self, task: Task) -> Outcome;
    fn shrunk(&self, failure: &Failure, run: &dyn Fn(&Plan) -> Option<Outcome>) -> Plan;
    fn planted(&self, bug: Option<PlantedBug>) -> Plan;
    fn on_disk(&self, disk: DiskKind) -> Plan;
    fn diagnosed(&self, failure: &Failure, run: Run<'_, Plan>)
    -> Option<(Diagnosis, Option<Plan>)>;
    fn subsequence(&self, keep: &dyn Fn(usize) -> bool) -> Plan;
    fn with_seeded_faults(&self, seed: u64) -> Plan;
    fn sweep(
        &self,
        budget: u64,
        run: &dyn Fn(&Plan) -> Outcome,
        stop: &dyn Fn() -> bool,
    ) -> Swept<Plan>;
}

struct Bound<A: Adapter> {
    adapter: Arc<A>,
    script: Script<A>,
}

impl<A: Adapter> Erased for Bound<A> {
    fn profile(&self) -> &Profile {
        self.adapter.profile()
    }

    fn title(&self) -> Option<&str> {
        self.script.title.as_deref()
    }

    fn steps(&self) -> usize {
        self.script.steps.len()
    }

    fn has_fault(&self, kind: FaultKind) -> bool {
        let mut faults = self.script.steps.iter().flat_map(|step| &step.faults);
        faults.any(|fault| fault.kind == kind)
    }

    fn print(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.script.print(&self.profile().name, f)
    }

    fn pack(&self) -> String {
        self.script.pack()
    }

    fn outcome(&self, task: Task) -> Outcome {
        run::run(&*self.adapter, &self.script, task)
    }

    fn shrunk(&self, failure: &Failure, run: &dyn Fn(&Plan) -> Option<Outcome>) -> Plan {
        let run = |script: &Script<A>| run(&Plan::new(&self.adapter, script.clone()));
        let script = shrink::shrink(&*self.adapter, &self.script, failure, &run);
        Plan::new(&self.adapter, script)
    }

    fn planted(&self, plant: Option<PlantedBug>) -> Plan {
        let script = self.script.clone();
        Plan::new(&self.adapter, Script { plant, ..script })
    }

    fn on_disk(&self, disk: DiskKind) -> Plan {
        let script = self.script.clone();
        Plan::new(&self.adapter, Script { disk, ..script })
    }

    fn diagnosed(
        &self,
        failure: &Failure,
        run: Run<'_, Plan>,
    ) -> Option<(Diagnosis, Option<Plan>)> {
        let run =
            |script: &Script<A>, detail| run(&Plan::new(&self.adapter, script.clone()), detail);
        let (diagnosis, variant) = diagnose::diagnose(&*self.adapter, &self.script, failure, &run)?;
        Some((diagnosis, variant.map(|it| Plan::new(&self.adapter, it))))
    }

    fn subsequence(&self, keep: &dyn Fn(usize) -> bool) -> Plan {
        let kept = (0..self.steps()).filter(|&index| keep(index));
        let steps = kept.map(|index| self.script.steps[index].clone()).collect();
        Plan::new(&self.adapter, self.script.with_steps(steps))
    }

    fn with_seeded_faults(&self, seed: u64) -> Plan {
        let script = draw::with_seeded_faults(&*self.adapter, &self.script, seed);
        Plan::new(&self.adapter, script)
    }

    fn sweep(
        &self,
        budget: u64,
        run: &dyn Fn(&Plan) -> Outcome,
        stop: &dyn Fn() -> bool,
    ) -> Swept<Plan> {
        let run = |script: &Script<A>| run(&Plan::new(&self.adapter, script.clone()));
        let swept = sweep::sweep(&*self.adapter, &self.script, budget, &run, stop);
        swept.map(|script| Plan::new(&self.adapter, script))
    }
}
