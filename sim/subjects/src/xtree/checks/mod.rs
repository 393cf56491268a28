//! The checks of an X-tree. Each is a function of plain data, so each can be shown a broken state.

mod answers;
mod objects;
mod shape;
#[cfg(test)]
mod tests;

pub(super) use answers::{nearest, region};
pub(super) use objects::{caching, residency, stats};

use treefall_core::{Check, Tally, Violation};

use super::{IndexContents, Node, Survey};
use crate::volume::Claims;

/// What must hold of a tree whatever is in it. It claims the tree's objects.
pub(super) fn structure(
    survey: &Survey<'_>,
    claims: &mut Claims,
    tally: &mut Tally,
) -> Result<(), Violation> {
    tally.ran(Check::Cache, objects::cache(survey))?;
    tally.ran(Check::ObjectId, objects::object_id(survey, claims))?;
    tally.ran(Check::ChildObjectId, objects::child_object_id(survey))?;
    tally.ran(Check::Depth, shape::depth(survey))?;
    tally.ran(Check::Fill, shape::fill(survey))?;
    tally.ran(Check::Boxes, shape::boxes(survey))
}

/// `model`: the leaves hold `expected`, each entry once, and the index counts them right.
pub(super) fn model(
    survey: &Survey<'_>,
    len: u64,
    expected: &IndexContents,
) -> Result<(), Violation> {
    let mut found = Vec::from_iter(survey.entries());
    found.sort_unstable_by_key(|entry| entry.0);
    answers::same_entries(survey.name, found, expected.iter())?;
    Check::Model.same("the length", expected.len() as u64, len)
}

/// Fails `check` at the first node in which `flaw_in` finds a cause and its particulars.
fn each_node<'a>(
    survey: &Survey<'a>,
    check: Check,
    mut flaw_in: impl FnMut(&Node<'a>) -> Option<(&'static str, String)>,
) -> Result<(), Violation> {
    let mut nodes = survey.nodes.iter();
    match nodes.find_map(|node| Some((node, flaw_in(node)?))) {
        None => Ok(()),
        Some((node, (cause, flaw))) => {
            Err(check.fails(cause, format!("node {} {flaw}", survey.path(node))))
        }
    }
}
