//! The shapes of nodes, the sizes of frames, and the counts of both.

use treefall_core::{Check, Violation};
use treefall_engine::art::{Counts, Stats};
use treefall_engine::harness::art::Kind;

use crate::art::{Frame, Node, Survey};

/// The largest link that a spill leaves: a header, 24 bytes of prefix and a cell.
const SPILLED_LINK_BYTES_MAX: usize = 36;

fn bytes(node: &Node) -> usize {
    let body = match node.kind {
        Kind::Leaf => 0,
        Kind::Link => 4,
        Kind::Node4 => 4 * 5,
        Kind::Node16 => 16 * 5,
        Kind::Node48 => 256 + 48 * 4,
        Kind::Node256 => 256 * 4,
    };
    8 + node.prefix_bytes + body + node.value_bytes.unwrap_or(0)
}

/// For each node, how many children it has and the bytes of its subtree.
fn subtrees(frame: &Frame) -> Vec<(usize, usize)> {
    // At each level, what has been passed there since the last node above it, going backwards.
    let mut passed: Vec<(usize, usize)> = Vec::new();
    let subtree = |node: &Node| {
        passed.resize(passed.len().max(node.level + 2), (0, 0));
        let (children, below) = std::mem::take(&mut passed[node.level + 1]);
        passed[node.level].0 += 1;
        passed[node.level].1 += below + bytes(node);
        (children, below + bytes(node))
    };
    let mut subtrees: Vec<_> = frame.nodes.iter().rev().map(subtree).collect();
    subtrees.reverse();
    subtrees
}

/// `nodes`
pub(super) fn shapes(survey: &Survey) -> Result<(), Violation> {
    for frame in &survey.frames {
        for (node, (children, _)) in frame.nodes.iter().zip(subtrees(frame)) {
            let allowed = match node.kind {
                Kind::Leaf | Kind::Link => 0..=0,
                Kind::Node4 => 1..=4,
                Kind::Node16 => 4..=16,
                Kind::Node48 => 13..=48,
                Kind::Node256 => 38..=256,
            };
            let flaw = match (node.kind, node.value_bytes) {
                _ if node.children != children => "has a header that miscounts them",
                _ if !allowed.contains(&children) => "is of the wrong kind for that many",
                (Kind::Link, Some(_)) => "has a value",
                (Kind::Link, None) => continue,
                (_, None) if children < 2 => "has no value, so its path is not compressed",
                _ => continue,
            };
            let message = format!(
                "in the frame at {}, a {:?} with {children} children {flaw}",
                frame.path, node.kind
            );
            return Err(Check::Nodes.fails(flaw, message));
        }
    }
    Ok(())
}

/// `frames`
pub(super) fn frame_sizes(survey: &Survey, frame_bytes: usize) -> Result<(), Violation> {
    for frame in &survey.frames {
        let path = &frame.path;
        if frame.nodes.is_empty() && frame.parent.is_some() {
            let message = format!("the frame at {path} is empty, and was not freed");
            return Err(Check::Frames.fails("empty frame", message));
        }
        let total: usize = frame.nodes.iter().map(bytes).sum();
        if total <= frame_bytes {
            continue;
        }
        let below_root = frame.nodes.iter().zip(subtrees(frame)).skip(1);
        let spillable = below_root.filter(|(node, _)| node.kind != Kind::Link);
        if let Some(largest) = spillable.map(|(_, (_, bytes))| bytes).max()
            && largest > SPILLED_LINK_BYTES_MAX
        {
            let message = format!(
                "the frame at {path} has {total} bytes, over its {frame_bytes}, and could spill {largest}"
            );
            return Err(Check::Frames.fails("not spilled", message));
        }
    }
    Ok(())
}

/// Keys; leaves, each kind of inner node, and links; bytes.
type Figures = (u64, [u64; 6], u64);

fn recount<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Figures {
    let mut figures = Figures::default();
    for node in nodes {
        figures.0 += u64::from(node.value_bytes.is_some());
        figures.1[node.kind as usize] += 1;
        figures.2 += bytes(node) as u64;
    }
    figures
}

fn figures(counts: &Counts) -> Figures {
    let nodes = [
        counts.leaves,
        counts.node4,
        counts.node16,
        counts.node48,
        counts.node256,
        counts.links,
    ];
    (counts.keys, nodes, counts.live_bytes)
}

/// `stats`, for the counters that the engine keeps as it goes.
pub(super) fn counters(survey: &Survey) -> Result<(), Violation> {
    for frame in &survey.frames {
        let what = "a frame's keys, nodes of each kind, and bytes";
        let compared = Check::Stats.same(what, recount(&frame.nodes), figures(&frame.counts));
        compared.map_err(|found| found.at(format_args!("at {}", frame.path)))?;
    }
    let what = "the number of keys";
    Check::Stats.same(what, survey.entries.len() as u64, survey.claims.keys)
}

/// `stats`, for what the call of that name returns.
pub(in crate::art) fn reported_stats(survey: &Survey, stats: &Stats) -> Result<(), Violation> {
    let mut expected: Vec<(&[u8], u32, Figures)> = Vec::new();
    for frame in &survey.frames {
        let level = frame.parent.map_or(0, |parent| expected[parent].1 + 1);
        expected.push((&frame.path, level, recount(&frame.nodes)));
    }
    let found = stats
        .frames
        .iter()
        .map(|frame| (&frame.path[..], frame.level, figures(&frame.counts)));
    Check::Stats.same_items("the frames in `stats`", &expected, &Vec::from_iter(found))?;
    let total = recount(survey.frames.iter().flat_map(|frame| &frame.nodes));
    Check::Stats.same("the total in `stats`", total, figures(&stats.total))
}
