//! The states that a crash can leave of a history, and the order in which they are tried.

mod aim;
mod candidate;
mod candidates;
mod combinations;
mod footprint;
mod history;
mod singles;
mod states;
mod survey;
#[cfg(test)]
mod tests;
mod verdicts;
mod wording;

pub(crate) use candidate::{Candidate, Listed, Ticket};
pub(crate) use candidates::{Candidates, Turn};
pub(crate) use history::{Crash, History, Patch, Point};
pub(crate) use states::{DistinctStates, SearchBudget};
use treefall_disk::Error;
use treefall_disk::model::CrashState;
pub(crate) use verdicts::Verdicts;
pub(crate) use wording::{call_pattern, is_generated, without_counters, wording};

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

impl Verdict {
    pub fn holds(&self) -> bool {
        matches!(self, Self::Held)
    }
}

/// Says whether a crash state is sound: a program's check, or an engine's recovery under its oracle.
pub(crate) trait Judge {
    /// The same for crashes that it cannot tell apart.
    fn digest(&self, crash: &Crash, state: &CrashState) -> u128;

    fn check(&mut self, crash: &Crash, state: &CrashState) -> Result<Verdict, Error>;
}
