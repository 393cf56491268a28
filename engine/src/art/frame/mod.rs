//! A frame: one connected piece of the tree, with its nodes packed into one run of bytes.
//!
//! A frame owns every key that starts with its *path*, the bytes from the tree's root to the end of
//! the link that stands for it, less those that its own links hand on. No edit changes the path of
//! a frame, so whoever holds a frame that is still alive need not hold its parent.
//!
//! Nothing here locks, or does I/O. The keys that these functions take are what follows the path.

mod codec;
mod edit;
#[cfg(feature = "harness")]
pub(crate) mod inspect;
mod node;
mod outline;
mod pack;
mod scan;
mod search;

pub(super) use edit::Edit;
pub use node::Kind;
use node::{Cell, Header, Layout, Node, Offset};
pub(super) use outline::{Finding, Outline};
pub(super) use scan::{Scan, Stop};

use crate::store::ObjectId;

/// What the budget charges for a frame, and for each of its links, beyond the bytes of the nodes.
const FRAME_OVERHEAD_BYTES: usize = 256;
const LINK_OVERHEAD_BYTES: usize = 32;
/// What a store adds to a frame: its header, and its entry in the object table.
pub(super) const STORED_OVERHEAD_BYTES: usize = 128;

/// Names a frame in memory, for as long as it stays there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FrameId {
    pub slot: u32,
    /// Tells apart the frames that have had the slot.
    pub generation: u64,
}

/// Where a child frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Link {
    Stored(ObjectId),
    /// It is in memory, where it may have changed, or else it was evicted and is as stored.
    Loaded(ObjectId, FrameId),
    /// It is newer than the last checkpoint, and so cannot have been evicted.
    Unwritten(FrameId),
}

impl Link {
    pub(super) fn object(self) -> Option<ObjectId> {
        match self {
            Self::Stored(object) | Self::Loaded(object, _) => Some(object),
            Self::Unwritten(_) => None,
        }
    }

    pub(super) fn frame(self) -> Option<FrameId> {
        match self {
            Self::Loaded(_, frame) | Self::Unwritten(frame) => Some(frame),
            Self::Stored(_) => None,
        }
    }
}

/// A link that a key passes through.
#[derive(Clone, Copy, Debug)]
pub(super) struct Crossing {
    pub link: Link,
    /// How much longer the child's path is than this frame's. It is never zero.
    pub consumed: usize,
}

/// What a frame knows of a key.
pub(super) enum Lookup<T> {
    Here(T),
    Beyond(Crossing),
}

/// What a frame holds, kept up to date by each edit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Census {
    /// By [`Kind`].
    pub nodes: [u32; Kind::COUNT],
    pub keys: u32,
    /// The bytes of the nodes that the root reaches.
    pub live_bytes: u32,
}

impl Census {
    #[inline(always)]
    fn add(&mut self, node: Header) {
        self.nodes[node.kind() as usize] += 1;
        self.keys += u32::from(node.value_bytes().is_some());
        self.live_bytes += node.node_bytes() as u32;
    }

    fn subtract(&mut self, node: Header) {
        self.nodes[node.kind() as usize] -= 1;
        self.keys -= u32::from(node.value_bytes().is_some());
        self.live_bytes -= node.node_bytes() as u32;
    }
}

/// The fields that a lookup reads come first, to share a cache line with the latch.
#[derive(Default)]
#[repr(C)]
pub(super) struct Frame {
    /// `None` only in the tree's root frame, when the tree is empty.
    root: Option<Offset>,
    /// New nodes go at the end, and those that they replace stay until the frame is repacked.
    bytes: Vec<u8>,
    /// A link that is removed leaves a gap until the frame is repacked.
    links: Vec<Option<Link>>,
    /// How long `bytes` may get before the frame is repacked.
    room: usize,
    census: Census,
}

/// What refers to a node.
#[derive(Clone, Copy)]
enum Pointer {
    Root,
    Cell(Cell),
}

/// Where the search for a key ends.
struct Spot {
    node: Layout,
    pointer: Pointer,
    /// The node above, what refers to that, and the byte that leads down from it.
    parent: Option<(Layout, Pointer, u8)>,
    /// How many bytes of the key lead to the start of the node's prefix.
    consumed: usize,
    end: End,
}

#[derive(Clone, Copy)]
enum End {
    /// The key leaves the node's prefix, or ends, after this many bytes of it.
    InPrefix(usize),
    /// The key ends with the node's prefix.
    AtNode,
    /// The node has no child under the key's next byte.
    BelowNode,
    Beyond(Crossing),
}

impl Frame {
    pub(super) fn census(&self) -> Census {
        self.census
    }

    /// Whether it is a single leaf or link, so that one removal would empty it.
    pub(super) fn is_single(&self) -> bool {
        self.root
            .is_some_and(|root| self.node(root).child_count() == 0)
    }

    pub(super) fn live_bytes(&self) -> usize {
        self.census.live_bytes as usize
    }

    /// The bytes of nodes that were replaced or removed.
    pub(super) fn dead_bytes(&self) -> usize {
        self.bytes.len() - self.live_bytes()
    }

    /// What the frame counts for in the memory budget.
    pub(super) fn weight(&self) -> u64 {
        let links = self.links.len() * LINK_OVERHEAD_BYTES;
        (self.room.max(self.bytes.len()) + links + FRAME_OVERHEAD_BYTES) as u64
    }

    /// The most that it takes in a store. It is rounded up by as much as a sixteenth, so that few
    /// edits change it.
    #[inline]
    pub(super) fn stored_bytes_max(&self) -> u64 {
        let bytes = (self.live_bytes() + 8 * self.links.len() + STORED_OVERHEAD_BYTES) as u64;
        bytes | (u64::MAX >> 5 >> bytes.leading_zeros())
    }

    pub(super) fn links(&self) -> impl Iterator<Item = Link> {
        self.links.iter().flatten().copied()
    }

    pub(super) fn links_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.links.iter_mut().flatten()
    }

    #[inline(always)]
    pub(super) fn get(&self, key: &[u8]) -> Lookup<Option<&[u8]>> {
        match self.locate(key, |_, _| ()) {
            Some(Spot { node, end, .. }) => match end {
                End::AtNode => Lookup::Here(self.node(node.at).value()),
                End::InPrefix(_) | End::BelowNode => Lookup::Here(None),
                End::Beyond(crossing) => Lookup::Beyond(crossing),
            },
            None => Lookup::Here(None),
        }
    }

    /// The length and the value of this frame's longest key that `key` starts with, and the link
    /// beyond which there may be a longer one.
    pub(super) fn longest_prefix(&self, key: &[u8]) -> (Option<(usize, &[u8])>, Option<Crossing>) {
        let mut longest = None;
        let spot = self.locate(key, |length, node| {
            longest = node.value().map(|value| (length, value)).or(longest);
        });
        match spot.map(|spot| spot.end) {
            Some(End::Beyond(crossing)) => (longest, Some(crossing)),
            _ => (longest, None),
        }
    }

    /// Follows `key` as far as it goes in this frame, if that has any node. `passed` sees each node
    /// whose whole prefix matches, after the length of the match.
    #[inline(always)]
    fn locate<'a>(&'a self, key: &[u8], mut passed: impl FnMut(usize, Node<'a>)) -> Option<Spot> {
        let (mut at, mut pointer, mut parent, mut consumed) = (self.root?, Pointer::Root, None, 0);
        loop {
            search::prefetch_after(&self.bytes, at.get());
            let node = self.node(at);
            let prefix = node.prefix();
            let pairs = prefix.iter().zip(&key[consumed..]);
            let shared = pairs.take_while(|(ours, theirs)| ours == theirs).count();
            let matched = consumed + shared;
            let end = if shared < prefix.len() {
                End::InPrefix(shared)
            } else if node.kind() == Kind::Link {
                End::Beyond(Crossing {
                    link: self.link(node),
                    consumed: matched,
                })
            } else {
                passed(matched, node);
                match key.get(matched).map(|&byte| (byte, node.find(byte))) {
                    None => End::AtNode,
                    Some((_, None)) => End::BelowNode,
                    Some((byte, Some(cell))) => {
                        parent = Some((node.layout, pointer, byte));
                        (at, pointer) = (Offset(cell.read(&self.bytes)), Pointer::Cell(cell));
                        consumed = matched + 1;
                        continue;
                    }
                }
            };
            return Some(Spot {
                node: node.layout,
                pointer,
                parent,
                consumed,
                end,
            });
        }
    }

    #[inline(always)]
    fn node(&self, at: Offset) -> Node<'_> {
        Node::new(&self.bytes, at)
    }

    #[inline(always)]
    fn link(&self, node: Node<'_>) -> Link {
        let link = self.links[node.link_cell().read(&self.bytes) as usize];
        link.expect("a link node that the root reaches has its link")
    }

    fn point(&mut self, pointer: Pointer, at: Offset) {
        match pointer {
            Pointer::Root => self.root = Some(at),
            Pointer::Cell(cell) => cell.write(&mut self.bytes, at.0),
        }
    }
}
