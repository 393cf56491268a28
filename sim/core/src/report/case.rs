//! One Plan that has been run for a person to look at.

use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};
use strum::IntoEnumIterator;
use treefall_disk::fault::Effect;

use crate::diagnose::Diagnosis;
use crate::engine::Plan;
use crate::engine::run::{Failure, Outcome};

#[derive(Clone, Debug)]
pub struct Case {
    pub plan: Plan,
    pub failure: Option<Failure>,
    pub outcome: Outcome,
    pub diagnosis: Option<Diagnosis>,
    pub replays: Option<Replays>,
    /// A limit kept the shrinker from trying all that it would have.
    pub shrinking_cut_short: bool,
}

/// How often a Plan on real files has failed again.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Replays {
    pub failed: u32,
    pub runs: u32,
}

impl fmt::Display for Replays {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", self.failed, self.runs)
    }
}

impl Case {
    pub fn new(plan: Plan, failure: Option<Failure>, outcome: Outcome) -> Self {
        Self {
            plan,
            failure,
            outcome,
            diagnosis: None,
            replays: None,
            shrinking_cut_short: false,
        }
    }

    /// The kinds of fault that took effect.
    pub fn effects(&self) -> Vec<Effect> {
        Effect::iter()
            .filter(|&effect| self.outcome.record.effects[effect] > 0)
            .collect()
    }

    /// The Plan, under a comment that tells how it fails.
    pub fn file_text(&self) -> String {
        let mut text = String::new();
        let story = self
            .failure
            .as_ref()
            .map(Failure::to_string)
            .unwrap_or_default();
        for line in story.lines() {
            let _ = writeln!(text, "# {}", line.replace(char::is_control, " "));
        }
        text + &self.plan.to_string()
    }
}
