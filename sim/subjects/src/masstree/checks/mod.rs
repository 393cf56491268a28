//! What must hold of a MassTree whenever no call is under way.

use std::collections::BTreeSet;

use treefall_core::linearize::Contents;
use treefall_core::{Bytes, Check, Model, Tally, Violation, summarised};
use treefall_engine::harness::masstree::{
    Body, EntryView, LayerView, LeafView, NodeId, NodeView, Place, Target,
};

use super::{Line, Number, Survey};

/// A slice has entries of up to eight bytes, and one for all that are longer.
const ENTRIES_PER_SLICE_MAX: usize = 10;

type Checked = Result<(), Violation>;

/// A leaf, where a walk down its layer finds it.
struct Found<'a> {
    index: usize,
    id: NodeId,
    leaf: &'a LeafView<Number>,
    depth: usize,
    /// The separators on either side.
    fences: [Place; 2],
}

/// The checks of each layer's shape.
pub(super) fn structure(survey: &Survey, width: usize, tally: &mut Tally) -> Checked {
    tally.ran(Check::Versions, versions(&survey.nodes))?;
    tally.ran(Check::Permutation, leaves(survey).try_for_each(permutation))?;
    let inner_layers = entries(survey).filter_map(|entry| match entry.target {
        Target::Layer(layer) => Some((layer, false)),
        Target::Value(_) => None,
    });
    let mut found = Vec::new();
    for (layer, is_top) in [(survey.top, true)].into_iter().chain(inner_layers) {
        found.clear();
        let (nodes, fences) = (&survey.nodes, [Place::FIRST, Place::END]);
        walk(nodes, layer.root, None, 0, fences, &mut found)?;
        heights(&found)?;
        layer_root(nodes, layer, is_top, &found)?;
        leaf_list(&found)?;
        found.iter().try_for_each(|it| bounds(it, width))?;
    }
    for check in [Check::Heights, Check::Layers, Check::LeafList, Check::Order] {
        tally.ran(check, ());
    }
    Ok(())
}

/// `versions`
fn versions(nodes: &[NodeView<Number>]) -> Checked {
    let Some(index) = nodes.iter().position(|it| it.is_locked || it.is_removed) else {
        return Ok(());
    };
    let state = match nodes[index].is_locked {
        true => "locked",
        false => "marked as removed",
    };
    let message = format!("node {index} is in the tree, and is {state} with no call under way");
    Err(Check::Versions.fails(state, message))
}

/// `permutation`
fn permutation((index, leaf): (usize, &LeafView<Number>)) -> Checked {
    let set = leaf.order.iter().fold(0u32, |set, slot| set | 1 << slot);
    let is_right = |(at, &slot): (_, &usize)| leaf.slots[slot].is_some() == (at < leaf.len);
    if set + 1 == 1 << leaf.slots.len() && leaf.order.iter().enumerate().all(is_right) {
        return Ok(());
    }
    let used = (0..leaf.slots.len()).filter(|&slot| leaf.slots[slot].is_some());
    let message = format!(
        "expected node {index} to list each slot once, with {:?} as those in use; found {} of {:?}",
        Vec::from_iter(used),
        leaf.len,
        leaf.order
    );
    Err(Check::Permutation.fails("slots", message))
}

/// Lists a layer's leaves in order. On the way it checks each parent, and the separators' order.
fn walk<'a>(
    nodes: &'a [NodeView<Number>],
    index: usize,
    parent: Option<NodeId>,
    depth: usize,
    fences: [Place; 2],
    found: &mut Vec<Found<'a>>,
) -> Checked {
    let NodeView { id, body, .. } = &nodes[index];
    if nodes[index].parent != parent {
        return Err(match parent {
            None => Check::Layers.fails("root", format!("node {index} is a root with a parent")),
            Some(_) => Check::Heights.fails("parent", format!("node {index} has a wrong parent")),
        });
    }
    if fences[0] >= fences[1] {
        let message = format!("the separators around node {index} do not ascend: {fences:?}");
        return Err(Check::Order.fails("separators", message));
    }
    match body {
        Body::Leaf(leaf) => found.push(Found {
            index,
            id: *id,
            leaf,
            depth,
            fences,
        }),
        Body::Inner(children) => {
            for (at, &(separator, child)) in children.iter().enumerate() {
                let floor = if at == 0 { fences[0] } else { separator };
                let limit = children.get(at + 1).map_or(fences[1], |next| next.0);
                walk(nodes, child, Some(*id), depth + 1, [floor, limit], found)?;
            }
        }
    }
    Ok(())
}

/// `heights`
fn heights(found: &[Found<'_>]) -> Checked {
    let Some([one, other]) = found.windows(2).find(|two| two[0].depth != two[1].depth) else {
        return Ok(());
    };
    let message = format!(
        "expected a layer's leaves at one depth; found node {} at {}, and node {} at {}",
        one.index, one.depth, other.index, other.depth
    );
    Err(Check::Heights.fails("depths", message))
}

/// `layers`
fn layer_root(
    nodes: &[NodeView<Number>],
    layer: LayerView,
    is_top: bool,
    found: &[Found<'_>],
) -> Checked {
    let fails = |problem| {
        let message = format!("the layer whose root is node {} {problem}", layer.root);
        Err(Check::Layers.fails(problem, message))
    };
    match (found, &nodes[layer.root].body) {
        ([first, ..], _) if first.id != layer.first_leaf => {
            fails("is not reached by its first leaf")
        }
        (_, Body::Inner(children)) if children.len() < 2 => fails("has a root with one child"),
        ([only], _) if only.leaf.len == 0 && !is_top => fails("is empty, and was not collected"),
        _ => Ok(()),
    }
}

/// `leaf-list`
fn leaf_list(found: &[Found<'_>]) -> Checked {
    for (at, this) in found.iter().enumerate() {
        let (index, leaf) = (this.index, this.leaf);
        let problem = if leaf.next != found.get(at + 1).map(|next| next.id) {
            "does not link to the leaf that follows it"
        } else if leaf.limit != this.fences[1] {
            "has a limit that is not the separator on its right"
        } else if leaf.len == 0 && at > 0 {
            "is empty, and was not taken out"
        } else {
            continue;
        };
        return Err(Check::LeafList.fails(problem, format!("node {index} {problem}")));
    }
    Ok(())
}

/// `order`
fn bounds(found: &Found<'_>, width: usize) -> Checked {
    let ([floor, limit], index) = (found.fences, found.index);
    let mut last = None;
    for entry in in_order(found.leaf) {
        let place = match entry.target {
            Target::Value(_) => Place::of(&entry.bytes),
            Target::Layer(_) => Place::of(&[&entry.bytes[..], &[0]].concat()),
        };
        let problem = if place != entry.place {
            "is not where its bytes sort"
        } else if last.replace(place) >= Some(place) {
            "is not above the entry before it"
        } else if !(floor..limit).contains(&place) {
            "is outside the separators around its leaf"
        } else if width >= ENTRIES_PER_SLICE_MAX
            && place.slice() == limit.slice()
            && limit != Place::END
        {
            "has a slice that goes on in the next leaf"
        } else {
            continue;
        };
        let entry = Bytes::from(&entry.bytes[..]);
        return Err(Check::Order.fails(problem, format!("{entry} in node {index} {problem}")));
    }
    Ok(())
}

/// `model`
pub(super) fn contents(survey: &Survey, lines: &[Line], model: &Contents) -> Checked {
    let (mut expected, mut is_same) = (model.iter(), true);
    visit(survey, |key, number| {
        let pair = expected.next().map(|(key, value)| (&key[..], value));
        is_same &= pair == Some((key, &lines[number].bytes));
    });
    if is_same && expected.next().is_none() {
        return Check::Model.same("the length", model.len(), survey.len);
    }
    let mut found = Contents::new();
    visit(survey, |key, number| {
        found.insert(key.into(), lines[number].bytes.clone());
    });
    Err(Check::Model.fails("contents", summarised(model.differences(&found))))
}

/// `drops`. There is no survey once the tree has been dropped.
pub(super) fn drops(survey: Option<&Survey>, lines: &[Line]) -> Checked {
    let mut held = BTreeSet::new();
    for entry in survey.into_iter().flat_map(entries) {
        if let Target::Value(number) = entry.target
            && (lines[number].drops > 0 || !held.insert(number))
        {
            let message = format!(
                "the tree holds {}, which it does not own",
                lines[number].bytes
            );
            return Err(Check::Drops.fails("held after its drop", message));
        }
    }
    if let Some(Line { bytes, drops }) = lines.iter().find(|line| line.drops > 1) {
        let message = format!("expected {bytes} to be dropped once; found {drops} drops");
        return Err(Check::Drops.fails("dropped twice", message));
    }
    Check::Drops.same(
        "the values not dropped, which are those in the tree and those that await the collector",
        held.len() + survey.map_or(0, |survey| survey.retired_values),
        lines.iter().filter(|line| line.drops == 0).count(),
    )
}

/// Each key and its value, ascending.
fn visit(survey: &Survey, mut pair: impl FnMut(&[u8], Number)) {
    enum Next<'a> {
        Node(usize),
        Entry(&'a EntryView<Number>),
    }
    let (mut key, mut pending) = (Vec::new(), vec![(0, Next::Node(survey.top.root))]);
    while let Some((length, next)) = pending.pop() {
        match next {
            Next::Node(index) => match &survey.nodes[index].body {
                Body::Inner(children) => {
                    pending.extend(children.iter().rev().map(|it| (length, Next::Node(it.1))));
                }
                Body::Leaf(leaf) => {
                    pending.extend(in_order(leaf).rev().map(|it| (length, Next::Entry(it))));
                }
            },
            Next::Entry(entry) => {
                key.truncate(length);
                key.extend(&entry.bytes);
                match entry.target {
                    Target::Value(number) => pair(&key, number),
                    Target::Layer(layer) => pending.push((key.len(), Next::Node(layer.root))),
                }
            }
        }
    }
}

fn leaves(survey: &Survey) -> impl Iterator<Item = (usize, &LeafView<Number>)> {
    let nodes = survey.nodes.iter().enumerate();
    nodes.filter_map(|(index, node)| match &node.body {
        Body::Leaf(leaf) => Some((index, leaf)),
        Body::Inner(_) => None,
    })
}

fn entries(survey: &Survey) -> impl Iterator<Item = &EntryView<Number>> {
    leaves(survey).flat_map(|(_, leaf)| in_order(leaf))
}

pub(super) fn in_order(
    leaf: &LeafView<Number>,
) -> impl DoubleEndedIterator<Item = &EntryView<Number>> {
    let slots = leaf.order[..leaf.len].iter();
    slots.filter_map(|&slot| leaf.slots[slot].as_ref())
}

#[cfg(test)]
mod tests;
