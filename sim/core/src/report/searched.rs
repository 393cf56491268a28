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
    /// The check reads the output, and all of that came after the last change to the folder.
    #[serde(default)]
    pub output_came_last: bool,
    /// The sockets on which the run spoke to a process that it had not started.
    #[serde(default)]
    pub sockets: Vec<String>,
    /// Only of a check that has both failed and passed in one state.
    #[serde(default)]
    pub flaky: Option<Flaky>,
    /// Only if a fix was found.
    #[serde(default)]
    pub repaired: Option<Repaired>,
    pub seconds: f64,
}

/// What checking failing states again has shown. Scripts rely on these fields.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Flaky {
    /// The failing states that were checked again, alone, and those of them that then passed.
    pub states_checked_again: u64,
    pub states_that_passed: u64,
    /// The checks of a state that is known to be sound, and those of them that failed.
    pub sound_checks: u64,
    pub sound_failures: u64,
    /// What the check said in one of those failures.
    pub output: String,
}

/// The search of the history with every fix in it. Scripts rely on these fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Repaired {
    pub fixes: Vec<String>,
    /// No state failed. `None` if the search could not be finished.
    pub passes: Option<bool>,
    pub states: u64,
    pub exhaustive: bool,
}

impl fmt::Display for Flaky {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the check is flaky. Of {} in which it had failed, it passed in {} when it ran there again, \
             alone. In a state that is known to be sound it failed {} of {}. It {}",
            counted(self.states_checked_again, "state"),
            grouped(self.states_that_passed),
            grouped(self.sound_failures),
            counted(self.sound_checks, "time"),
            self.output
        )
    }
}

impl fmt::Display for Repaired {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fixes = match self.fixes.len() {
            1 => "this fix".to_owned(),
            count => format!("these {count} fixes"),
        };
        let (states, share) = (
            counted(self.states, "state"),
            if self.exhaustive { "all" } else { "not all" },
        );
        match self.passes {
            Some(true) => writeln!(
                f,
                "With {fixes} the run passes, in {states}: {share} that the disk allows."
            ),
            Some(false) => writeln!(
                f,
                "With {fixes} the run still fails, in a way for which no fix is known."
            ),
            None => writeln!(
                f,
                "With {fixes} those failures are gone. A limit ended the search for others."
            ),
        }?;
        self.fixes
            .iter()
            .try_for_each(|fix| writeln!(f, "  - {fix}"))
    }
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
        self.output_came_last |= other.output_came_last;
        self.flaky = self.flaky.take().or(other.flaky);
        // Each shard has repaired only what it had found.
        self.repaired = None;
        for (known, more) in [
            (&mut self.outside, other.outside),
            (&mut self.sockets, other.sockets),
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
            DiskKind::Posix => None,
            _ => Some("other file systems (--disk)"),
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
        let mut lines = Vec::from_iter(self.output_came_last.then(|| {
            "All of the output came after the last change, so no earlier crash was held to it. Buffering \
             does that: flush each acknowledgement.".to_owned()
        }));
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
        lines.extend((!self.sockets.is_empty()).then(|| {
            let sockets = self.sockets.join(", ");
            format!(
                "Spoke to a process that the run did not start, and so not simulated: {sockets}"
            )
        }));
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
