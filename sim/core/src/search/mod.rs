//! The states that a crash can leave of a history, and the order in which they are tried.

mod candidates;
mod history;
mod states;

pub(crate) use candidates::{Candidate, Candidates};
pub(crate) use history::{Crash, History, Patch, Point, call_pattern, is_generated, wording};
pub(crate) use states::{DistinctStates, SearchBudget};
use treefall_disk::Error;
use treefall_disk::model::CrashState;

use crate::oracle::Check;

/// What a check that fails has to say.
#[derive(Clone)]
pub(crate) struct CheckFailure {
    pub check: Check,
    pub text: String,
}

#[derive(Clone)]
pub(crate) enum Verdict {
    Held,
    Failed(CheckFailure),
    /// The state was not judged, since the time was over or the user had asked to stop.
    Interrupted,
}

/// Says whether a crash state is sound: a program's check, or an engine's recovery under its oracle.
pub(crate) trait Judge {
    /// The same for crashes that it cannot tell apart.
    fn digest(&self, crash: &Crash, state: &CrashState) -> u128;

    fn check(&mut self, crash: &Crash, state: &CrashState) -> Result<Verdict, Error>;
}
