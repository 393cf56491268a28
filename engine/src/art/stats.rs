//! What a tree can say of itself.

use super::frame::{Frame, Kind};
use crate::store::FileReport;

/// What one frame holds, or all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Keys, which end at leaves or at inner nodes.
    pub keys: u64,
    /// Nodes with no children.
    pub leaves: u64,
    /// Inner nodes with room for 4 children.
    pub node4: u64,
    /// Inner nodes with room for 16.
    pub node16: u64,
    /// Inner nodes with room for 48.
    pub node48: u64,
    /// Inner nodes with room for 256.
    pub node256: u64,
    /// Links to child frames.
    pub links: u64,
    /// The bytes of those nodes and links, with their keys and values.
    pub live_bytes: u64,
    /// The bytes in memory of nodes that were replaced. They are never stored.
    pub dead_bytes: u64,
}

impl Counts {
    pub(super) fn of(frame: &Frame) -> Self {
        let census = frame.census();
        let nodes = |kind: Kind| u64::from(census.nodes[kind as usize]);
        Self {
            keys: census.keys.into(),
            leaves: nodes(Kind::Leaf),
            node4: nodes(Kind::Node4),
            node16: nodes(Kind::Node16),
            node48: nodes(Kind::Node48),
            node256: nodes(Kind::Node256),
            links: nodes(Kind::Link),
            live_bytes: census.live_bytes.into(),
            dead_bytes: frame.dead_bytes() as u64,
        }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            keys: self.keys + other.keys,
            leaves: self.leaves + other.leaves,
            node4: self.node4 + other.node4,
            node16: self.node16 + other.node16,
            node48: self.node48 + other.node48,
            node256: self.node256 + other.node256,
            links: self.links + other.links,
            live_bytes: self.live_bytes + other.live_bytes,
            dead_bytes: self.dead_bytes + other.dead_bytes,
        }
    }
}

/// One frame.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FrameStats {
    /// What each key in the frame, and below it, starts with.
    pub path: Vec<u8>,
    /// How many frames are above it.
    pub level: u32,
    /// What it holds.
    pub counts: Counts,
}

impl FrameStats {
    pub(super) fn new(path: Vec<u8>, level: u32, frame: &Frame) -> Self {
        let counts = Counts::of(frame);
        Self {
            path,
            level,
            counts,
        }
    }
}

/// What [`Art::stats`](super::Art::stats) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Each frame, in the order of their paths. The root is first.
    pub frames: Vec<FrameStats>,
    /// The sum over the frames.
    pub total: Counts,
    /// How much of the memory budget is in use.
    pub resident_bytes: u64,
    /// The part of that which cannot be evicted before the next checkpoint.
    pub dirty_bytes: u64,
    /// The bytes that have been logged since the last checkpoint.
    pub log_bytes: u64,
    /// How often the log has been synced since the tree was opened.
    pub log_syncs: u64,
}

impl Stats {
    pub(super) fn of(frames: Vec<FrameStats>) -> Self {
        Self {
            total: frames
                .iter()
                .map(|frame| frame.counts)
                .fold(Counts::default(), Counts::plus),
            frames,
            ..Self::default()
        }
    }
}

/// What [`Art::verify`](super::Art::verify) found in a sound tree.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// How many keys it has, with its log replayed.
    pub keys: u64,
    /// How many frames hold them.
    pub frames: u64,
    /// How many records of the log are newer than the last checkpoint.
    pub log_records: u64,
    /// As [`Art::discarded_commit`](super::Art::discarded_commit).
    pub discarded_commit: bool,
    /// The state of the file of frames.
    pub file: FileReport,
}
