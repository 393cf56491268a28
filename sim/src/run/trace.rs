//! A run, step by step, for a person to read.

use std::fmt;

use serde::Serialize;

use super::{Check, Failure};
use crate::digest::Digest;

/// A long run keeps pictures of its last steps only, where a failure is.
const PICTURES_MAX: usize = 500;

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Trace {
    pub frames: Vec<Frame>,
}

/// One step.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Frame {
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

/// An engine and its medium at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Picture {
    pub trees: Vec<TreePicture>,
    /// The store's objects, or whatever else the subject lists.
    pub items: Vec<Item>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct TreePicture {
    pub name: String,
    /// Parents first, and left before right.
    pub nodes: Vec<NodePicture>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct NodePicture {
    pub depth: usize,
    pub key: String,
    pub value: String,
    pub priority: u32,
    pub residency: Residency,
    /// The node's object, if it has one.
    pub id: Option<String>,
    /// What it holds for its left and right child: an id, `dirty`, or `None` for no child.
    pub children: [Option<String>; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, Serialize)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Residency {
    /// In memory, and as it is stored.
    Resident,
    /// In memory, and changed since the last commit.
    Dirty,
    /// Only in the store.
    Evicted,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Item {
    pub name: String,
    pub contents: String,
    /// Its standing, such as `reachable` or `awaiting commit`.
    pub state: String,
}

impl Trace {
    /// The frames worth reading: the closing steps are left out unless one of them fails.
    pub(crate) fn shown(&self) -> &[Frame] {
        let failed = self
            .frames
            .last()
            .is_some_and(|frame| frame.violation.is_some());
        let own = self
            .frames
            .iter()
            .take_while(|frame| failed || !frame.closing);
        &self.frames[..own.count()]
    }

    /// The first step in which another run of the same Plan did something else.
    pub(crate) fn first_difference(&self, other: &Self) -> Option<Failure> {
        let lines = |frame: &Frame| {
            let ending = [frame.result.clone()]
                .into_iter()
                .chain(frame.violation.clone());
            let digest = format!("data with the digest {}", frame.digest);
            frame
                .io
                .iter()
                .cloned()
                .chain(ending)
                .chain([digest])
                .collect::<Vec<_>>()
        };
        let mut pairs = self.frames.iter().zip(&other.frames).enumerate();
        pairs.find_map(|(step, (first, second))| {
            let (once, again) = lines(first)
                .into_iter()
                .zip(lines(second))
                .find(|(a, b)| a != b)?;
            let message = format!("expected the second run to repeat `{once}`; found `{again}`");
            Some(Failure {
                action: first.step.clone(),
                closing: first.closing,
                ..Failure::at(step, Check::Determinism.fails("runs differ", message))
            })
        })
    }

    pub(super) fn push(&mut self, mut frame: Frame) {
        let mut pictures = self.frames.iter().rev().take(PICTURES_MAX);
        if pictures.find_map(|frame| frame.picture.as_ref()) == frame.picture.as_ref() {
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

impl Picture {
    /// How many nodes and items there are to draw.
    pub(crate) fn shapes(&self) -> usize {
        self.items.len()
            + self
                .trees
                .iter()
                .map(|tree| tree.nodes.len())
                .sum::<usize>()
    }
}

impl fmt::Display for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.trees.iter().try_for_each(|tree| tree.fmt(f))?;
        let mut states: Vec<_> = self.items.iter().map(|item| &item.state).collect();
        states.sort();
        states.dedup();
        for state in states {
            let items = self.items.iter().filter(|item| item.state == *state);
            let names: Vec<_> = items.map(|item| &item.name).collect();
            writeln!(f, "    {state}: {}", super::listed(&names))?;
        }
        Ok(())
    }
}

impl fmt::Display for TreePicture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // For each ancestor of the next node, the sides that are still to be drawn, last first.
        let mut sides: Vec<Vec<char>> = Vec::new();
        let mut labels = Vec::new();
        for node in &self.nodes {
            sides.truncate(node.depth);
            let mut label = String::new();
            if let Some((parent, above)) = sides.split_last_mut() {
                label.extend(
                    above
                        .iter()
                        .map(|rest| if rest.is_empty() { "  " } else { "│ " }),
                );
                let side = parent.pop().unwrap_or('?');
                label.extend([if parent.is_empty() { '└' } else { '├' }, side, ' ']);
            }
            labels.push(label + &node.key);
            let present = node.children.iter().zip(['L', 'R']).rev();
            sides.push(
                present
                    .filter_map(|(child, side)| child.as_ref().and(Some(side)))
                    .collect(),
            );
        }
        let widths = labels.iter().map(|label| label.chars().count());
        let width = widths.fold(self.name.len(), usize::max);
        let mut row = |[key, residency, id, left, right, value]: [&str; 6]| {
            writeln!(
                f,
                "    {key:width$}  {residency:9}  {id:6} {left:6} {right:6} {value}"
            )
        };
        row([&self.name, "residency", "objId", "L", "R", "value"])?;
        for (node, label) in self.nodes.iter().zip(&labels) {
            let [left, right] = &node.children;
            let [id, left, right] = [&node.id, left, right].map(|id| id.as_deref().unwrap_or("-"));
            row([
                label,
                &node.residency.to_string(),
                id,
                left,
                right,
                &node.value,
            ])?;
        }
        Ok(())
    }
}
