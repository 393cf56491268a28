//! Moving whole subtrees: repacking a frame, spilling from it, and merging a child into it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::node::{CELL_BYTES, Cell, HEADER_BYTES, Offset};
use super::{Frame, Kind, Link, Pointer};

/// How much of a spilled subtree's prefix stays behind in its link. With it, most misses and most
/// rolled-up names are settled without reading the child.
const LINK_PREFIX_BYTES_MAX: usize = 24;

/// Spare capacity beyond a frame's room, so that the edit which fills it seldom reallocates.
const OVERRUN_BYTES: usize = 96;

/// A node, in a list of a frame's nodes with each before its children.
struct Subtree {
    at: Offset,
    pointer: Pointer,
    parent: usize,
    /// The place in the list after the last node below this one.
    end: usize,
    bytes: usize,
    /// The size of the link that would take its place.
    link_bytes: usize,
}

impl Frame {
    /// Whether edits have filled the frame's room, or left it mostly dead.
    pub(in crate::art) fn wants_repacking(&self) -> bool {
        self.bytes.len() > self.room || self.live_bytes() * 3 < self.room
    }

    /// Drops dead nodes and puts the rest in key order, with room to grow by half.
    pub(in crate::art) fn repack(&mut self, frame_bytes: usize) {
        let live = self.live_bytes();
        *self = self.packed(self.root, live + live.min(frame_bytes) / 2);
    }

    /// As [`repack`](Self::repack), with no room to grow.
    pub(in crate::art) fn repack_tightly(&mut self) {
        *self = self.packed(self.root, self.live_bytes());
    }

    /// Moves subtrees to new frames until this one is well under `frame_bytes`, or until no subtree
    /// is larger than a link to it. `adopt` takes each new frame, which may be too large itself.
    pub(in crate::art) fn spill(
        &mut self,
        frame_bytes: usize,
        mut adopt: impl FnMut(Frame) -> Link,
    ) {
        while self.live_bytes() > frame_bytes && self.spill_disjoint(frame_bytes, &mut adopt) {}
    }

    /// Spills subtrees of which none holds another. Returns whether there were any.
    fn spill_disjoint(&mut self, frame_bytes: usize, mut adopt: impl FnMut(Frame) -> Link) -> bool {
        let subtrees = self.subtrees();
        let total = self.live_bytes();
        let worthwhile = |&place: &usize| subtrees[place].bytes > subtrees[place].link_bytes;
        let mut candidates: Vec<_> = (1..subtrees.len()).filter(worthwhile).collect();
        // The most even cut comes first, which keeps frames large and the tree of them shallow.
        let evenness = |bytes: usize| bytes.min(total - bytes);
        candidates.sort_unstable_by_key(|&place| (Reverse(evenness(subtrees[place].bytes)), place));

        let (mut taken, mut remaining) = (BTreeMap::new(), total);
        for place in candidates {
            let subtree = &subtrees[place];
            let nearest = taken.range(..subtree.end).next_back();
            if nearest.is_some_and(|(_, &end)| end > place) {
                continue;
            }
            taken.insert(place, subtree.end);
            let prefix = self.node(subtree.at).prefix();
            let kept = prefix[..prefix.len().min(LINK_PREFIX_BYTES_MAX)].to_vec();
            let room = subtree.bytes + subtree.bytes.min(frame_bytes) / 2;
            let mut child = self.packed(Some(subtree.at), room);
            child.root = Some(child.trim_prefix(child.node(Offset(0)).layout, kept.len()));
            let link = self.append_link(&kept, adopt(child));
            self.point(subtree.pointer, link);
            remaining -= subtree.bytes - subtree.link_bytes;
            if remaining <= frame_bytes / 4 * 3 {
                break;
            }
        }
        if !taken.is_empty() {
            *self = self.packed(self.root, remaining + remaining.min(frame_bytes) / 2);
        }
        !taken.is_empty()
    }

    /// Puts the nodes of `child` in the place of the link that `path` passes through.
    pub(in crate::art) fn merge(&mut self, path: &[u8], child: &Frame) {
        let link = self.take_link(path);
        let lead = self.node(link.node.at).prefix().to_vec();
        self.census.subtract(link.node.header);
        let top = self.copy_from(child, child.root.expect("only the root frame can be empty"));
        let top = self.extend_prefix(top, &lead);
        self.point(link.pointer, top);
    }

    /// What follows this frame's path in the path of each child, ascending.
    pub(in crate::art) fn child_paths(&self) -> Vec<Vec<u8>> {
        let (mut paths, mut path) = (Vec::new(), Vec::new());
        let mut pending = Vec::from_iter(self.root.map(|root| (root, 0, None)));
        while let Some((at, length, byte)) = pending.pop() {
            let node = self.node(at);
            path.truncate(length);
            path.extend(byte.iter().chain(node.prefix()));
            if node.kind() == Kind::Link {
                paths.push(path.clone());
            }
            pending.extend(
                node.children()
                    .map(|child| (child.at, path.len(), Some(child.byte))),
            );
        }
        paths.reverse();
        paths
    }

    /// A frame of the subtree at `top`, with each node ahead of its children.
    pub(super) fn packed(&self, top: Option<Offset>, room: usize) -> Frame {
        let mut packed = Frame {
            bytes: Vec::with_capacity(room + OVERRUN_BYTES),
            room,
            ..Frame::default()
        };
        packed.root = top.map(|top| packed.copy_from(self, top));
        packed
    }

    /// Appends a copy of the subtree at `top` in `source`, and returns where that starts.
    fn copy_from(&mut self, source: &Frame, top: Offset) -> Offset {
        let start = Offset::at(self.bytes.len());
        let mut pending = Vec::with_capacity(64);
        pending.push((top, None::<Cell>));
        while let Some((from, cell)) = pending.pop() {
            let (node, to) = (source.node(from), Offset::at(self.bytes.len()));
            self.bytes.extend_from_slice(node.bytes());
            self.census.add(node.layout.header);
            if let Some(cell) = cell {
                cell.write(&mut self.bytes, to.0);
            }
            match node.kind() {
                Kind::Leaf => {}
                Kind::Link => self.bind_link(to, source.link(node)),
                _ => {
                    let first = pending.len();
                    let moved = |cell: Cell| Cell(cell.0 - from.get() + to.get());
                    pending.extend(
                        node.children()
                            .map(|child| (child.at, Some(moved(child.cell)))),
                    );
                    pending[first..].reverse();
                }
            }
        }
        start
    }

    fn subtrees(&self) -> Vec<Subtree> {
        let nodes: u32 = self.census.nodes.iter().sum();
        let mut subtrees = Vec::with_capacity(nodes as usize);
        let mut pending = Vec::from_iter(self.root.map(|root| (root, Pointer::Root, 0)));
        while let Some((at, pointer, parent)) = pending.pop() {
            let (node, place) = (self.node(at), subtrees.len());
            let kept = match node.kind() {
                Kind::Link => node.prefix().len(),
                _ => node.prefix().len().min(LINK_PREFIX_BYTES_MAX),
            };
            subtrees.push(Subtree {
                at,
                pointer,
                parent,
                end: place + 1,
                bytes: node.bytes().len(),
                link_bytes: HEADER_BYTES + kept + CELL_BYTES,
            });
            pending.extend(
                node.children()
                    .map(|child| (child.at, Pointer::Cell(child.cell), place)),
            );
        }
        for place in (1..subtrees.len()).rev() {
            let Subtree {
                parent, end, bytes, ..
            } = subtrees[place];
            subtrees[parent].bytes += bytes;
            subtrees[parent].end = subtrees[parent].end.max(end);
        }
        subtrees
    }
}
