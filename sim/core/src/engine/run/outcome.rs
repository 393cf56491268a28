//! What a run comes to.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use treefall_disk::Record;
use treefall_disk::digest::Digest;
use treefall_disk::fault::{Effect, FaultKind, Keep};

use super::Trace;
use super::aim::Pin;
use super::sweep::{AddedCrash, Stretch};
use crate::diagnose::Diagnosis;
use crate::engine::shrink::Effort;
use crate::{Check, Tally, Violation};

/// How long one step may take before it is called a hang.
pub const PATIENCE_DEFAULT: Duration = Duration::from_secs(10);
const NO_PROGRESS: &str = "no progress";

/// How much a run writes down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Detail {
    Brief,
    Trace,
}

/// How to run a Plan.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Task {
    pub detail: Detail,
    /// Also see whether two runs do the same.
    pub twice: bool,
    /// How long a step may take.
    pub patience: Duration,
    pub wants_evidence: bool,
    /// Whether the steps that close every run follow.
    pub closes: bool,
    /// Whether to diagnose a failure, by opening crash states of this very run.
    pub diagnoses: Option<Effort>,
    /// Where to list the crashes that a sweep is to try.
    pub lists: Option<Stretch>,
}

impl Task {
    pub(super) fn keeps_history(&self) -> bool {
        self.diagnoses.is_some() || self.lists.is_some()
    }
}

impl From<Detail> for Task {
    fn from(detail: Detail) -> Self {
        Self {
            detail,
            twice: false,
            patience: PATIENCE_DEFAULT,
            wants_evidence: false,
            closes: true,
            diagnoses: None,
            lists: None,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub failure: Option<Failure>,
    pub record: Record,
    pub tally: Tally,
    /// How many of the Plan's steps began.
    pub steps: usize,
    pub keys_max: usize,
    pub crashes_on_unsynced: u64,
    pub digest: Digest,
    /// Each stretch of the Plan that called the medium.
    pub phases: Vec<Phase>,
    /// The steps in which a written fault struck no call, each with the fault's kind.
    pub idle_faults: Vec<(usize, FaultKind)>,
    /// What each fault's aim came to.
    pub pins: Vec<Pin>,
    /// The subject's process ended after a simulated crash. That is no failure, but nothing can follow.
    pub is_cut_short: bool,
    /// Why nothing could be judged, if the recorder has given up.
    pub trouble: Option<String>,
    /// Empty unless it was asked for.
    pub trace: Trace,
    pub diagnosed: Option<Diagnosed>,
    /// `None` unless they were asked for, and the medium is a disk.
    pub crashes: Option<Vec<AddedCrash>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Diagnosed {
    pub diagnosis: Diagnosis,
    /// What the Plan's first crashes have to keep, for it to fail on the disk that the diagnosis names.
    /// Each is given by its step, and by the attempt at recovery that follows it.
    pub keeps: Vec<(usize, u8, Keep)>,
}

/// A step's operation, or one of its attempts at recovery.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Phase {
    pub step: usize,
    /// As a fault's `recovery`.
    pub recovery: u8,
    pub calls: u32,
}

/// A check that a run broke. It prints as the step, the check, and what was expected and found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub(crate) violation: Box<Violation>,
    /// The step's index. One past the Plan's end is among those that close every run.
    pub(crate) step: usize,
    /// The step as a Plan writes it.
    pub(crate) action: String,
    pub(crate) closing: bool,
    /// What the faults up to here did, if the run was traced.
    pub(crate) history: Vec<String>,
    /// The faults that took effect in the step.
    pub(crate) effects: Vec<Effect>,
    pub(crate) evidence: Option<Box<Evidence>>,
}

/// What a failure on real files has left. It stands even if no later run fails.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    /// The folder as the last crash or kill left it, or else as the engine last found it, packed.
    pub folder: String,
    /// The trace of that very run.
    pub calls: String,
    /// The end of what the engine wrote to standard error in it.
    pub stderr: String,
}

impl fmt::Debug for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Evidence").finish_non_exhaustive()
    }
}

impl Failure {
    /// The check's name, as `treefall list checks` gives it.
    pub fn check(&self) -> &str {
        self.violation.check.into()
    }

    /// A failure that is found from outside the run.
    #[doc(hidden)]
    pub fn at(step: usize, violation: Violation) -> Self {
        Self {
            violation: Box::new(violation),
            step,
            action: String::new(),
            closing: false,
            history: Vec::new(),
            effects: Vec::new(),
            evidence: None,
        }
    }

    pub(crate) fn hang(step: usize, patience: Duration) -> Self {
        let patience = humantime::format_duration(patience);
        let message = format!("expected the step to end; it was still running after {patience}");
        Self::at(step, Check::Hang.fails(NO_PROGRESS, message))
    }

    /// Whether the step was given up on, so that each run which fails so costs the whole wait.
    pub(crate) fn is_timeout(&self) -> bool {
        self.violation.check == Check::Hang && self.violation.cause == NO_PROGRESS
    }

    /// The check and the step, in a line.
    #[doc(hidden)]
    pub fn place(&self) -> String {
        let mut place = format!("check `{}` failed at step {}", self.check(), self.step + 1);
        place.extend(
            self.closing
                .then_some(", one of those that close every run"),
        );
        place.extend((!self.action.is_empty()).then(|| format!(": {}", self.action)));
        place
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        let (this, other) = (&self.violation, &other.violation);
        (this.check, &this.cause) == (other.check, &other.cause)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n  {}", self.place(), self.violation.message)?;
        self.history
            .iter()
            .try_for_each(|line| write!(f, "\n  {line}"))
    }
}

impl std::error::Error for Failure {}
