//! Where Plans run, so that a subject which hangs or dies is a failure like any other.
//!
//! In a [process](self::process) of its own it can do either, as often as shrinking takes. On a
//! [thread](self::thread) it shares the program's statics and thread pools, but a death is the end of
//! the campaign.

#[cfg(unix)]
mod child;
#[cfg(unix)]
mod process;
mod thread;

use std::sync::Arc;
use std::sync::atomic::AtomicI32;

use serde::{Deserialize, Serialize};
use treefall_disk::DiskKind;

use crate::engine::draw::schedule;
use crate::engine::run::PATIENCE_DEFAULT;
use crate::{Check, Dice, Outcome, Plan, Subject, Task};

#[cfg(unix)]
use process::Processes;
pub(super) use thread::HUNG;

#[derive(Clone, Default)]
pub enum Executor {
    /// A death ends the program.
    #[default]
    Threads,
    /// After a death or a hang, the caller never returns. The signal, or [`HUNG`], is stored here.
    ContainedThreads(Arc<AtomicI32>),
    #[cfg(unix)]
    Processes(Arc<Processes>),
}

/// A Plan that has yet to be drawn, which is left to whoever runs it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Seeded {
    pub seed: u64,
    pub steps: Option<usize>,
    pub plant: Option<String>,
    pub disk: DiskKind,
}

impl Seeded {
    pub(super) fn plan(&self, subject: &Subject) -> Plan {
        Plan {
            disk: self.disk,
            plant: (self.plant.as_ref()).and_then(|name| subject.profile().bug(name).ok()),
            ..schedule(subject, Dice::seeded(self.seed), self.steps)
        }
    }
}

#[derive(Clone)]
pub(super) enum Work {
    Seed(Subject, Seeded),
    Plan(Plan),
}

impl Work {
    fn plan(&self) -> Plan {
        match self {
            Self::Seed(subject, seeded) => seeded.plan(subject),
            Self::Plan(plan) => plan.clone(),
        }
    }
}

/// What becomes of what a subject writes to stderr, if it runs in a process of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stderr {
    Shown,
    /// Shrinking would show the same words hundreds of times.
    Hidden,
}

impl Executor {
    /// `count` copies of this process for `subjects`, or `None` if the system will not make any.
    ///
    /// They are copies of it as it is now, so this comes before any thread runs a subject.
    pub(crate) fn processes(subjects: &[Subject], count: usize) -> Option<Self> {
        #[cfg(unix)]
        return Processes::start(subjects, count).map(|it| Self::Processes(Arc::new(it)));
        #[cfg(not(unix))]
        None.filter(|_| !subjects.is_empty() && count > 0)
    }

    /// Whether a run that hangs can be stopped.
    pub(super) fn is_isolated(&self) -> bool {
        !matches!(self, Self::Threads | Self::ContainedThreads(_))
    }

    pub(super) fn run(&self, work: Work, task: Task, stderr: Stderr) -> Outcome {
        let profile = match &work {
            Work::Seed(subject, _) => subject.profile(),
            Work::Plan(plan) => plan.profile(),
        };
        // An engine on real files is given up on by the run itself, which then still has the evidence.
        let patience = match profile.access.is_real() {
            true => task.patience.saturating_add(PATIENCE_DEFAULT),
            false => task.patience,
        };
        let outcome = match (self, stderr) {
            #[cfg(unix)]
            (Self::Processes(processes), stderr) => processes.run(&work, task, patience, stderr),
            _ => None,
        };
        let report = match self {
            Self::ContainedThreads(report) => Some(report),
            _ => None,
        };
        let mut outcome =
            outcome.unwrap_or_else(|| thread::run(work.clone(), task, patience, report));
        if let Some(failure) = &mut outcome.failure
            && (failure.is_timeout() || failure.violation.check == Check::Abort)
        {
            failure.closing = failure.step >= work.plan().step_count();
        }
        let trouble = (outcome.failure).take_if(|it| it.violation.check == Check::Recording);
        outcome.trouble = trouble.map(|it| it.violation.message);
        outcome
    }
}

impl std::fmt::Debug for Executor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let is_isolated = self.is_isolated();
        f.write_str(if is_isolated { "Processes" } else { "Threads" })
    }
}
