//! How the nodes in memory stand to their objects, and to the budget.

use treefall_core::{Check, Residency, Violation};
use treefall_engine::harness::xtree::NodeView;
use treefall_engine::xtree::Stats;

use super::each_node;
use crate::volume::{Claims, IdSet};
use crate::xtree::survey::described;
use crate::xtree::{Node, Payload, Survey};

/// What the object of a cached node holds.
fn object_of<'a>(node: &Node<'a>) -> Option<&'a NodeView<Payload>> {
    node.stored
        .filter(|_| node.residency == Residency::Resident)
}

pub(super) fn cache(survey: &Survey<'_>) -> Result<(), Violation> {
    each_node(survey, Check::Cache, |node| {
        let (cached, stored, id) = (node.view, object_of(node)?, node.id?);
        let histories = [cached, stored].map(|it| it.children.iter().map(|child| child.history));
        let part = match histories {
            _ if cached.payloads != stored.payloads => "payloads",
            _ if (cached.level, &cached.spans) != (stored.level, &stored.spans) => "boxes",
            [cached, stored] => cached.ne(stored).then_some("split histories")?,
        };
        let [cached, stored] = [cached, stored].map(described);
        let flaw = format!(
            "stands for object {id}, and their {part} differ: it has {cached}, and the object {stored}"
        );
        Some(("stale", flaw))
    })
}

pub(super) fn object_id(survey: &Survey<'_>, claims: &mut Claims) -> Result<(), Violation> {
    each_node(survey, Check::ObjectId, |node| match node.id {
        Some(id) => {
            (!claims.reach(id)).then(|| ("shared", format!("shares object {id} with another node")))
        }
        None => (survey.nodes[node.parent?.0].id).map(|id| {
            let flaw = format!("is dirty, and its parent is object {id}");
            ("clean ancestor", flaw)
        }),
    })
}

pub(super) fn child_object_id(survey: &Survey<'_>) -> Result<(), Violation> {
    each_node(survey, Check::ChildObjectId, |node| {
        let [held, stored] =
            [node.view, object_of(node)?].map(|it| it.children.iter().map(|child| child.id));
        held.clone().ne(stored.clone()).then(|| {
            let [held, stored] = [held, stored].map(|ids| Vec::from_iter(ids.flatten()));
            let flaw = format!("has the children {held:?} in memory, and {stored:?} in its object");
            ("stale reference", flaw)
        })
    })
}

/// What the nodes of this residency count for, by the rule that the engine documents.
fn weight(survey: &Survey<'_>, residency: Residency) -> u64 {
    let dimensions = usize::from(survey.settings.dimensions);
    // The key takes three words. A trace cannot get past it, so the value counts as an unknown type.
    let payload_bytes = 24 + 72;
    let on_heap = |bytes: &[u8]| match bytes.len() {
        0 => 0,
        len => (len + 8).next_multiple_of(16).max(32),
    };
    let weight = |node: &Node<'_>| {
        let entries = node.view.payloads.iter().zip(survey.boxes(node));
        let entries = entries.map(|((key, value), spans)| {
            let is_point = spans.iter().all(|[low, high]| low == high);
            let ends = if is_point { 1 } else { 2 };
            8 * ends * dimensions + payload_bytes + on_heap(&key.0) + on_heap(&value.0)
        });
        (entries.sum::<usize>() + node.view.children.len() * (16 * dimensions + 128)) as u64
    };
    let nodes = survey.nodes.iter().filter(|it| it.residency == residency);
    nodes.map(weight).sum()
}

/// `stats`: the engine's figures are those of a recount.
pub(in crate::xtree) fn stats(survey: &Survey<'_>, claimed: Stats) -> Result<(), Violation> {
    let [clean, dirty] = [Residency::Resident, Residency::Dirty].map(|it| weight(survey, it));
    Check::Stats.same("the clean bytes", clean, claimed.clean_bytes)?;
    Check::Stats.same("the dirty bytes", dirty, claimed.dirty_bytes)
}

/// `residency`: between operations, only dirty nodes can be over the budget.
pub(in crate::xtree) fn residency(stats: Stats, budget: u64) -> Result<(), Violation> {
    if stats.clean_bytes <= budget.saturating_sub(stats.dirty_bytes) {
        return Ok(());
    }
    let message = format!("expected a budget of {budget} bytes to be kept; found {stats:?}");
    Err(Check::Residency.fails("over budget", message))
}

/// `residency`: a query has cached all that it `read`, or else the index does not fit in the budget,
/// and the query has left a quarter of the cache free for the next.
pub(in crate::xtree) fn caching(
    survey: &Survey<'_>,
    read: &IdSet,
    budget: u64,
) -> Result<(), Violation> {
    let [clean, dirty, evicted] = [Residency::Resident, Residency::Dirty, Residency::Evicted]
        .map(|residency| weight(survey, residency));
    let share = budget.saturating_sub(dirty);
    each_node(survey, Check::Residency, |node| {
        let is_passed = node.residency == Residency::Evicted && read.contains(&node.id?);
        let (cause, although) = match is_passed {
            true if clean + evicted <= share => ("not cached", "the whole index fits"),
            true if clean > share - share / 4 => ("no room made", "no room has been made"),
            _ => return None,
        };
        Some((cause, format!("was read and not cached, yet {although}")))
    })
}
