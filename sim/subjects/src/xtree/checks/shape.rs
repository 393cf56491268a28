//! `depth`, `fill` and `boxes`: the form of a tree.

use treefall_core::{Check, Violation};

use super::each_node;
use crate::xtree::Survey;
use crate::xtree::model::shown;

pub(super) fn depth(survey: &Survey<'_>) -> Result<(), Violation> {
    let top = survey.nodes.first().map_or(0, |root| root.view.level);
    each_node(survey, Check::Depth, |node| {
        let (depth, level) = (node.depth, node.view.level);
        let is_leaf = node.view.children.is_empty();
        (depth + usize::from(level) != usize::from(top) || is_leaf != (level == 0)).then(|| {
            let kind = if is_leaf { "leaf" } else { "directory node" };
            let flaw = format!("is a {kind} of level {level} at depth {depth}, of {top}");
            ("misplaced", flaw)
        })
    })
}

pub(super) fn fill(survey: &Survey<'_>) -> Result<(), Violation> {
    let settings = survey.settings;
    let [leaf, fanout, blocks] = [settings.leaf, settings.fanout, settings.blocks].map(usize::from);
    each_node(survey, Check::Fill, |node| {
        let (floor, share, most) = match node.view.level {
            0 => (1, leaf * 3 / 10, leaf),
            _ => (2, fanout * 3 / 10, fanout * blocks),
        };
        let least = floor.max(if node.depth == 0 { 0 } else { share });
        let entries = node.view.payloads.len() + node.view.children.len();
        let boxes = survey.boxes(node).len();
        if boxes != entries {
            let flaw = format!("has {boxes} boxes for {entries} entries");
            return Some(("unpaired", flaw));
        }
        let flaw = || format!("has {entries} entries, and may have from {least} to {most}");
        (!(least..=most).contains(&entries)).then(|| ("out of bounds", flaw()))
    })
}

pub(super) fn boxes(survey: &Survey<'_>) -> Result<(), Violation> {
    each_node(survey, Check::Boxes, |node| {
        let (parent, index) = node.parent?;
        let held = survey.boxes(&survey.nodes[parent]).nth(index)?;
        let tight = (0..held.len()).map(|axis| {
            let spans = survey.boxes(node).map(|spans| spans[axis]);
            let empty = [f64::INFINITY, f64::NEG_INFINITY];
            spans.fold(empty, |hull, [low, high]| {
                [hull[0].min(low), hull[1].max(high)]
            })
        });
        tight.clone().ne(held.iter().copied()).then(|| {
            let (tight, held) = (shown(&Vec::from_iter(tight)), shown(held));
            let flaw = format!("covers {tight}, and its parent has {held} for it");
            ("not tight", flaw)
        })
    })
}
