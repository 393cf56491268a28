//! What a search through one program's crash states has covered.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use treefall_disk::{DiskKind, Text};

use super::{AuditedSync, Coverage, Limit, Pruning, Reach, counted, grouped};

const OUTSIDE_SHOWN_MAX: usize = 5;

/// Scripts rely on these fields.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Searched {
    /// The command that was run.
    pub program: String,
    pub disk: DiskKind,
    /// The calls that changed or synced anything in the folder or the bucket.
    pub calls: u64,
    /// How many times the search ran the check. The summary has it as its `checks`.
    #[serde(skip)]
    pub checks: u64,
    #[serde(default)]
    pub coverage: Coverage,
    #[serde(default)]
    pub pruning: Pruning,
    #[serde(default)]
    pub limit: Option<Limit>,
    /// The run is no pass unless the search got this far.
    #[serde(default)]
    pub required: Reach,
    /// `None` unless they were audited.
    #[serde(default)]
    pub syncs: Option<Vec<AuditedSync>>,
    /// The ids that were accepted, and that no failure has.
    #[serde(default)]
    pub accepted_and_absent: Vec<String>,
    /// Those that the recipe names, each with its value if it has one.
    #[serde(default)]
    pub variables: BTreeMap<String, Option<String>>,
    /// The calls that the paths to aim at, and those to ignore, have left out.
    #[serde(default)]
    pub ignored_calls: u64,
    /// All the distinct states that got a verdict of their own, those of the next three fields included.
    pub states: u64,
    /// `None` unless it was asked for.
    pub error_states: Option<u64>,
    pub recovery_states: Option<u64>,
    #[serde(default)]
    pub restart_states: Option<u64>,
    /// Several threads or processes used the folder at once.
    #[serde(default)]
    pub concurrent: bool,
    /// How many times the run was recorded.
    #[serde(default)]
    pub schedules: u64,
    /// The files that the run could store to through a map.
    #[serde(default)]
    pub mapped: Vec<String>,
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
    /// What the commands asked of the bucket, and it lacks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_implemented: Vec<String>,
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

impl Flaky {
    pub fn is_flaky(&self) -> bool {
        self.states_that_passed + self.sound_failures > 0
    }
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
        self.restart_states = sum(self.restart_states, other.restart_states);
        self.states = self.states.saturating_add(other.states);
        self.unexamined = self.unexamined.saturating_add(other.unexamined);
        self.reach = self.reach.min(other.reach);
        self.checks = self.checks.saturating_add(other.checks);
        // Each shard counts the others' states as covered, so the slowest tells how far they all got.
        if other.coverage.single_losses.left() > self.coverage.single_losses.left() {
            (self.coverage.single_losses, self.coverage.files) =
                (other.coverage.single_losses, other.coverage.files);
        }
        if other.coverage.points.left() > self.coverage.points.left() {
            self.coverage.points = other.coverage.points;
        }
        (self.limit, self.required) = (
            self.limit.or(other.limit),
            self.required.max(other.required),
        );
        self.accepted_and_absent
            .retain(|it| other.accepted_and_absent.contains(it));
        for (own, theirs) in self
            .syncs
            .iter_mut()
            .flatten()
            .zip(other.syncs.into_iter().flatten())
        {
            own.reach = own.reach.min(theirs.reach);
            if own.needed != Some(true) && theirs.needed != Some(false) {
                own.needed = theirs.needed;
            }
        }
        self.seconds += other.seconds;
        self.output_came_last |= other.output_came_last;
        self.flaky = self.flaky.take().or(other.flaky);
        // Each shard has repaired only what it had found.
        self.repaired = None;
        for (known, more) in [
            (&mut self.outside, other.outside),
            (&mut self.sockets, other.sockets),
            (&mut self.not_implemented, other.not_implemented),
            (&mut self.notes, other.notes),
        ] {
            let new = Vec::from_iter(more.into_iter().filter(|it| !known.contains(it)));
            known.extend(new);
        }
    }

    /// Why it is no pass, even if it has no failure that counts.
    pub fn why_no_pass(&self) -> Option<String> {
        let is_short = match self.required {
            Reach::SingleLosses => !self.coverage.is_whole(),
            required => self.reach < required,
        };
        let rest = if self.coverage.is_whole() {
            ", and not all else"
        } else {
            ""
        };
        let short = || {
            format!(
                "--require {} is not met: the search covered {}{rest}",
                self.required, self.coverage
            )
        };
        let unexamined = || {
            format!(
                "{} could not be examined",
                counted(self.unexamined, "failing state")
            )
        };
        (self.flaky.as_ref().map(ToString::to_string))
            .or_else(|| is_short.then(short))
            .or_else(|| (self.unexamined > 0).then(unexamined))
    }

    /// What it has found besides failures, and what it was run with.
    pub fn remarks(&self) -> Vec<String> {
        let variable = |(name, value): (_, &Option<String>)| match value {
            Some(value) => format!("{name}={}", Text(value.as_bytes())),
            None => format!("{name} unset"),
        };
        let variables = Vec::from_iter(self.variables.iter().map(variable)).join(", ");
        let mut lines =
            Vec::from_iter((!variables.is_empty()).then(|| format!("With {variables}.")));
        lines.extend((self.schedules > 1).then(|| {
            format!(
                "The run was recorded {} times, each with other delays.",
                self.schedules
            )
        }));
        if let Some(syncs) = &self.syncs {
            lines.push(
                if syncs.is_empty() {
                    "The run makes no sync to audit."
                } else {
                    "Each place's syncs were taken out in turn:"
                }
                .to_owned(),
            );
            lines.extend(syncs.iter().map(|it| format!("  {it}")));
            lines.extend(syncs.iter().any(|it| it.needed == Some(false)).then(|| {
                "A sync that is not missed is spare, or else the check is too weak to see what it protects.".to_owned()
            }));
        }
        let doubt = if self.exhaustive {
            ""
        } else {
            " in the states that were covered"
        };
        lines.extend(
            (self.accepted_and_absent.iter())
                .map(|id| format!("The accepted failure {id} no longer occurs{doubt}.")),
        );
        lines
    }

    /// What it left out, a line for each thing.
    pub fn untried(&self) -> Vec<String> {
        let flags = match self.limit {
            Some(Limit::Budget) => " (--budget)",
            Some(Limit::Time) => " (--time)",
            Some(Limit::NothingNew) => {
                ", since none that the check could tell apart had come for long (--time)"
            }
            Some(Limit::Interrupted) => "",
            None => " (--budget, --time)",
        };
        let states = match self.reach {
            Reach::Everything => (!self.exhaustive && self.ignored_calls == 0)
                .then(|| "the other shards' states".to_owned()),
            _ if self.limit.is_none() && self.coverage.points.of > 0 => Some(format!(
                "some states of --errors, --restart or --recovery{flags}"
            )),
            Reach::Sample => Some(format!("some single losses, and their combinations{flags}")),
            Reach::SingleLosses => Some(format!("some combinations of losses{flags}")),
        };
        let ignored = (self.ignored_calls > 0).then(|| {
            format!(
                "{} on other paths (--aim, --ignore)",
                counted(self.ignored_calls, "call")
            )
        });
        let mut untried = Vec::from_iter(states.iter().chain(&ignored).map(String::as_str));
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
        untried.extend(
            self.restart_states
                .is_none()
                .then_some("a kill and another run (--restart)"),
        );
        untried.extend(
            self.concurrent
                .then_some("other orders of its threads and processes (--schedules)"),
        );
        let stores = self
            .mapped
            .first()
            .map(|path| format!("a crash between two stores to a map, such as that of {path}"));
        untried.extend(stores.as_deref());
        let mut lines = Vec::from_iter(self.output_came_last.then(|| {
            "All of the output came after the last change, so no earlier crash was held to it. Buffering \
             does that: flush each acknowledgement.".to_owned()
        }));
        lines.extend((!untried.is_empty()).then(|| format!("Not tried: {}.", untried.join("; "))));
        lines.extend(self.coverage.rest());
        lines.extend(match self.pruning {
            Pruning::CannotWatch if self.limit.is_some() => Some(
                "It cannot be seen what the check reads, so each state took a run of its own."
                    .to_owned(),
            ),
            Pruning::ReadsVary if self.limit.is_some() => Some(
                "The check reads differently each time, so each state took a run of its own."
                    .to_owned(),
            ),
            _ => None,
        });
        if self.unexamined > 0 {
            let states = counted(self.unexamined, "more failing state");
            lines.push(format!(
                "{states} went unexamined, and may have other causes."
            ));
        }
        [lines, self.untried_by_recorder()].concat()
    }

    /// [What the recorder left out](Self::untried_by_recorder), to follow the last line of an error.
    #[cfg(recorder)]
    pub(crate) fn notes_of_recorder(&self) -> String {
        String::from_iter(
            self.untried_by_recorder()
                .iter()
                .map(|it| format!("\n{it}")),
        )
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
        lines.extend((!self.not_implemented.is_empty()).then(|| {
            format!(
                "Asked of the bucket, and not implemented: {}.",
                self.not_implemented.join("; ")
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
            "Recorded {calls}, and checked {states} in {seconds:.1} s: {share} that the {disk} disk allows. \
             {} of the check covered {}.",
            counted(self.checks, "run"),
            self.coverage
        )
    }
}
