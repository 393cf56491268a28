//! One cause of failure, of an engine or of a program. Scripts rely on these fields.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use treefall_disk::fault::{Effect, Harm};
use treefall_disk::{Error, Text};

use super::{Case, OutputFolder, Replays};
use crate::diagnose::Diagnosis;
use crate::engine::files;
use crate::engine::plan::file;
use crate::oracle::Check;

const SEEDS_LISTED_MAX: usize = 20;

/// A check, a cause, and the kinds of harm that led to it.
pub(crate) type Signature = (Check, String, Vec<Harm>);

pub fn signature(check: Check, cause: &str, effects: &[Effect]) -> Signature {
    let harms = BTreeSet::from_iter(effects.iter().filter_map(|effect| effect.harm()));
    (check, cause.to_owned(), harms.into_iter().collect())
}

/// One cause of failure, with the smallest Plan or the crash state that shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub subject: String,
    pub check: Check,
    pub cause: String,
    pub message: String,
    /// The Plan's file, or the folder of the kept state.
    #[serde(serialize_with = "as_text")]
    pub file: PathBuf,
    /// How many seeds, or how many crash states, failed this way.
    pub count: u64,
    /// The command that runs the Plan, or that checks the state again.
    pub replay: Option<String>,
    #[serde(flatten)]
    pub shown_by: Reproduction,
    /// Only of a failure on a disk.
    #[serde(flatten)]
    pub diagnosis: Option<Diagnosis>,
    /// Only on real files, and of a program: the folder as the crash left it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folder: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Reproduction {
    State(FailingState),
    Plan(Box<FailingPlan>),
}

/// A program's crash state.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailingState {
    /// What its check said.
    pub output: String,
    /// Names its cause, in any run.
    #[serde(default)]
    pub id: Option<String>,
    /// It does not fail the run.
    #[serde(default)]
    pub accepted: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl FailingState {
    /// Its id, and whether it is accepted.
    pub fn label(&self) -> Option<String> {
        let id = self.id.as_ref()?;
        Some(match (&self.reason, self.accepted) {
            (Some(reason), _) => format!("{id}, accepted: {}", Text(reason.trim().as_bytes())),
            (None, true) => format!("{id}, accepted"),
            (None, false) => id.clone(),
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailingPlan {
    /// The seed that it was shrunk from, unless it came from a file.
    pub seed: Option<u64>,
    pub steps: usize,
    /// The faults that take effect in it.
    pub faults: Vec<Effect>,
    /// The first few seeds that failed this way.
    pub seeds: Vec<u64>,
    /// The command that runs the seed again.
    pub rerun: Option<String>,
    /// Only on real files: how often it fails.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replays: Option<Replays>,
    /// A limit kept the shrinker from trying all that it would have.
    #[serde(default, skip_serializing_if = "treefall_disk::is_default")]
    pub shrinking_cut_short: bool,
    #[serde(skip)]
    pub case: Option<Case>,
}

/// A path need not be Unicode, and JSON has only Unicode.
fn as_text<S: serde::Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(&path.display())
}

impl Finding {
    /// `case` has failed. `origin` is its seed, with the command that runs that.
    pub fn new(case: Case, origin: Option<(u64, String)>) -> Self {
        let failure = case
            .failure
            .as_ref()
            .expect("a finding is made of a failure");
        let (seed, rerun) = origin.unzip();
        Self {
            subject: case.plan.profile().name.clone(),
            check: failure.violation.check,
            cause: failure.violation.cause.clone(),
            message: failure.to_string(),
            file: PathBuf::new(),
            count: 1,
            replay: None,
            diagnosis: case.diagnosis.clone(),
            folder: None,
            shown_by: Reproduction::Plan(Box::new(FailingPlan {
                seed,
                steps: case.plan.step_count(),
                faults: case.effects(),
                seeds: seed.into_iter().collect(),
                rerun,
                replays: case.replays,
                shrinking_cut_short: case.shrinking_cut_short,
                case: Some(case),
            })),
        }
    }

    pub fn plan(&self) -> Option<&FailingPlan> {
        match &self.shown_by {
            Reproduction::Plan(plan) => Some(plan),
            Reproduction::State(_) => None,
        }
    }

    pub fn state(&self) -> Option<&FailingState> {
        match &self.shown_by {
            Reproduction::State(state) => Some(state),
            Reproduction::Plan(_) => None,
        }
    }

    pub fn id(&self) -> Option<&str> {
        self.state()?.id.as_deref()
    }

    pub fn is_accepted(&self) -> bool {
        self.state().is_some_and(|it| it.accepted)
    }

    pub fn seed(&self) -> Option<u64> {
        self.plan()?.seed
    }

    pub fn case(&self) -> Option<&Case> {
        self.plan()?.case.as_ref()
    }

    /// What a report calls it.
    pub fn title(&self) -> String {
        match (self.plan(), self.seed()) {
            (None, _) => self.cause.clone(),
            (_, None) => self.file.display().to_string(),
            (_, Some(seed)) => format!("{}, seed {seed}", self.subject),
        }
    }

    /// The same for failures that count as one: their check, their cause, and the kinds of harm.
    pub fn signature(&self) -> Signature {
        signature(
            self.check,
            self.id().unwrap_or(&self.cause),
            self.plan().map_or(&[], |plan| &plan.faults),
        )
    }

    /// Counts `count` more failures of this kind, from these seeds.
    pub(crate) fn add_failures(&mut self, count: u64, seeds: &[u64]) {
        self.count = self.count.saturating_add(count);
        if let Reproduction::Plan(plan) = &mut self.shown_by {
            plan.seeds.extend(seeds);
            plan.seeds.sort_unstable();
            plan.seeds.truncate(SEEDS_LISTED_MAX);
        }
    }

    /// Makes one of two findings of the same kind. It keeps the shorter Plan, or else its own.
    pub fn merge(&mut self, mut other: Self) {
        if other.plan().map(|it| it.steps) < self.plan().map(|it| it.steps) {
            std::mem::swap(self, &mut other);
        }
        self.add_failures(other.count, other.plan().map_or(&[], |plan| &plan.seeds));
    }

    /// Writes the evidence beside the Plan file `plan`, in place of any earlier evidence. Returns the
    /// crashed folder's path.
    pub fn keep_evidence(
        &self,
        plan: &Path,
        output: &mut OutputFolder,
    ) -> Result<Option<PathBuf>, Error> {
        let failure = self.case().and_then(|case| case.failure.as_ref());
        let home = file::evidence_of(plan);
        match failure.and_then(|failure| failure.evidence.as_ref()) {
            Some(evidence) => output.write_folder(&home, || files::keep(evidence, plan).map(Some)),
            None => output.remove(&home).map(|()| None),
        }
    }

    /// The Plan, under a comment that tells how it fails.
    pub fn file_text(&self) -> String {
        self.case().map(Case::file_text).unwrap_or_default()
    }
}
