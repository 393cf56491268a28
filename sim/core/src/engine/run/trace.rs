//! A run, step by step, for a person to read.

use std::fmt;
use std::iter::zip;

use serde::{Deserialize, Serialize};
use treefall_disk::Injector;
use treefall_disk::digest::Digest;

use super::Failure;
use crate::{Check, Picture, Violation};

/// A long run keeps pictures of its last steps only, where a failure is.
const PICTURES_MAX: usize = 500;
/// A failure's message tells what the last this many faults and unsynced changes came to.
const HISTORY_LINES_MAX: usize = 24;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Trace {
    pub frames: Vec<Frame>,
}

/// One step.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Frame {
    /// The step as a Plan writes it.
    pub step: String,
    /// It is one of the steps that end every run, and not the Plan's own.
    pub closing: bool,
    pub result: String,
    /// A line for each call to the medium, and for what became of each unsynced change.
    pub io: Vec<String>,
    /// The state after the step, or `None` if that is as before or is no longer kept.
    pub picture: Option<Picture>,
    /// What a check found wrong here.
    pub violation: Option<String>,
    /// The run's digest so far.
    #[serde(skip)]
    pub digest: Digest,
}

impl Frame {
    /// Of a step that never returned.
    pub fn failed(step: &str, violation: &Violation) -> Self {
        Self {
            step: step.to_owned(),

            result: "failed".to_owned(),

            violation: Some(format!("{}: {}", violation.check, violation.message)),
            ..Self::default()
        }
    }
}

impl Trace {
    /// The frames worth reading: the closing steps are left out unless one of them fails.
    pub fn shown(&self) -> &[Frame] {
        let failed = self.frames.last().is_some_and(|it| it.violation.is_some());
        let own = self.frames.iter().take_while(|it| failed || !it.closing);
        &self.frames[..own.count()]
    }

    /// The first step in which another run of the same Plan did something else.
    pub(crate) fn first_difference(&self, other: &Self) -> Option<Failure> {
        let lines = |frame: &Frame| {
            let mut lines = frame.io.clone();
            lines.push(frame.result.clone());
            lines.extend(frame.violation.clone());
            lines.push(format!("data with the digest {}", frame.digest));
            lines
        };
        let mut pairs = self.frames.iter().zip(&other.frames).enumerate();
        pairs.find_map(|(step, (first, second))| {
            let (once, again) = zip(lines(first), lines(second)).find(|(a, b)| a != b)?;
            let message = format!("expected the second run to repeat `{once}`; found `{again}`");
            Some(Failure {
                action: first.step.clone(),
                closing: first.closing,
                ..Failure::at(step, Check::Determinism.fails("runs differ", message))
            })
        })
    }

    /// The lines that tell of faults.
    pub fn history(&self) -> Vec<String> {
        let lines = self.frames.iter().zip(1..).flat_map(|(frame, number)| {
            let events = frame.io.iter().filter_map(|line| Injector::fault_in(line));
            events.map(move |line| format!("in step {number}: {line}"))
        });
        let mut lines: Vec<_> = lines.collect();
        if let Some(excess @ 1..) = lines.len().checked_sub(HISTORY_LINES_MAX) {
            lines.splice(
                ..excess,
                [format!("({excess} earlier events are in the trace)")],
            );
        }
        lines
    }

    pub fn push(&mut self, mut frame: Frame) {
        let mut pictures = self.frames.iter().rev().take(PICTURES_MAX);
        if frame.picture.is_some()
            && pictures.find_map(|it| it.picture.as_ref()) == frame.picture.as_ref()
        {
            frame.picture = None;
        }
        self.frames.push(frame);
        if let Some(stale) = self.frames.len().checked_sub(2 * PICTURES_MAX) {
            self.frames[stale].picture = None;
        }
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (frame, number) in self.shown().iter().zip(1..) {
            let closing = if frame.closing { " (closing)" } else { "" };
            writeln!(f, "step {number}{closing}: {}", frame.step)?;
            for line in &frame.io {
                writeln!(f, "    | {line}")?;
            }
            writeln!(f, "    => {}", frame.result)?;
            if let Some(picture) = &frame.picture {
                picture.fmt(f)?;
            }
            if let Some(violation) = &frame.violation {
                writeln!(f, "    !! {violation}")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
