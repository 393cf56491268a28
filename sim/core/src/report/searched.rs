//! What a search through one program's crash states has covered.

use std::fmt;

use serde::{Deserialize, Serialize};
use treefall_disk::DiskKind;

use super::{counted, grouped};

const OUTSIDE_SHOWN_MAX: usize = 5;

/// How far a search got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reach {
    #[default]
    Sample,
    /// At every point nothing was lost, everything, and each change alone, and each write was torn.
    SingleLosses,
    Everything,
}

/// Scripts rely on these fields.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Searched {
    /// The command that was run.
    pub program: String,
    pub disk: DiskKind,
    /// The calls that changed or synced anything in the folder.
    pub calls: u64,
    /// All the states that were checked, those of the next two fields included.
    pub states: u64,
    /// `None` unless it was asked for.
    pub error_states: Option<u64>,
    pub recovery_states: Option<u64>,
    pub exhaustive: bool,
    /// Of this shard's share.
    pub reach: Reach,
    /// Failing states for which no cause was looked for, since so many had been.
    pub unexamined: u64,
    /// Paths outside the folder that the run changed.
    pub outside: Vec<String>,
    /// What else the reader should know of how it was run.
    pub notes: Vec<String>,
    pub seconds: f64,
}

impl Searched {
    /// Adds another shard of the same search.
    pub fn add(&mut self, other: Self) {
        let sum = |a: Option<u64>, b: Option<u64>| a.zip(b).map(|(a, b)| a.saturating_add(b));
        self.error_states = sum(self.error_states, other.error_states);
        self.recovery_states = sum(self.recovery_states, other.recovery_states);
        self.states = self.states.saturating_add(other.states);
        self.unexamined = self.unexamined.saturating_add(other.unexamined);
        self.reach = self.reach.min(other.reach);
        self.seconds += other.seconds;
        for (known, more) in [
            (&mut self.outside, other.outside),
            (&mut self.notes, other.notes),
        ] {
            let new = Vec::from_iter(more.into_iter().filter(|it| !known.contains(it)));
            known.extend(new);
        }
    }

    /// What it left out, a line for each thing.
    pub fn untried(&self) -> Vec<String> {
        let mut untried = Vec::new();
        untried.extend(match self.reach {
            Reach::Sample => Some("some single losses, and their combinations (--budget, --time)"),
            Reach::SingleLosses => Some("some combinations of losses (--budget, --time)"),
            Reach::Everything => (!self.exhaustive).then_some("the other shards' states"),
        });
        untried.extend(match self.disk {
            DiskKind::Kill => Some("a power failure (--disk)"),
            DiskKind::Ext4 => Some("other file systems, and the zeros that a real ext4 can leave in place of an append (--disk)"),
            _ => None,
        });
        untried.extend(
            self.error_states
                .is_none()
                .then_some("calls that fail (--errors)"),
        );
        untried.extend(
            self.recovery_states
                .is_none()
                .then_some("a crash in the check (--recovery)"),
        );
        let mut lines = Vec::new();
        lines.extend((!untried.is_empty()).then(|| format!("Not tried: {}.", untried.join("; "))));
        if self.unexamined > 0 {
            let states = counted(self.unexamined, "more failing state");
            lines.push(format!(
                "{states} went unexamined, and may have other causes."
            ));
        }
        [lines, self.untried_by_recorder()].concat()
    }

    pub(crate) fn untried_by_recorder(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if !self.outside.is_empty() {
            let mut shown = Vec::from_iter(self.outside.iter().take(OUTSIDE_SHOWN_MAX).cloned());
            let more = self.outside.len() - shown.len();
            shown.extend((more > 0).then(|| format!("and {} more", grouped(more as u64))));
            lines.push(format!(
                "Written outside the folder, and so not simulated: {}",
                shown.join(", ")
            ));
        }
        lines.extend(self.notes.iter().cloned());
        lines
    }
}

/// One line.
impl fmt::Display for Searched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (calls, states) = (counted(self.calls, "call"), counted(self.states, "state"));
        let share = if self.exhaustive { "all" } else { "not all" };
        let (seconds, disk) = (self.seconds, self.disk);
        writeln!(
            f,
            "Recorded {calls}, and checked {states} in {seconds:.1} s: {share} that the {disk} disk allows."
        )
    }
}
