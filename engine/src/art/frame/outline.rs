//! What is kept of a stored frame so that a get can read one piece of it, and not the whole.
//!
//! Each node of a stored frame lies ahead of its children, so a subtree is one run of bytes. An outline
//! has the nodes whose subtrees are large, and a checksum of each piece between them. It is made from a
//! frame that has been validated, so a piece that has the same checksum needs no validation.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use super::node::{Node, Offset};
use super::{Frame, Kind, Link};
use crate::store::{ObjectId, ObjectStore};

/// What the budget charges for an outline, for each of its spans and for each child.
const OUTLINE_OVERHEAD_BYTES: usize = 160;
const SPAN_BYTES: usize = 24;
const CHILD_BYTES: usize = 8;

pub(in crate::art) struct Outline {
    object: ObjectId,
    /// Where the nodes are in the object.
    body: Range<usize>,
    /// They ascend, and cover the nodes.
    spans: Box<[Span]>,
    kept: Box<[u8]>,
    children: Box<[ObjectId]>,
}

/// Some nodes in a row. They end where the next span starts.
struct Span {
    start: Offset,
    contents: Contents,
}

#[derive(Clone, Copy)]
enum Contents {
    /// One node, which is at this place among those that are kept.
    Kept(Offset),
    /// Whole subtrees, which are only in the store.
    Piece { checksum: u64 },
}

/// What a stored frame knows of a key.
pub(in crate::art) enum Finding {
    Here(Option<Vec<u8>>),
    /// The child frame, and how much of the key leads to it.
    Beyond(ObjectId, usize),
}

impl Outline {
    /// That of a `frame` which has just been decoded from the `object_bytes` of `object`. Only a
    /// leaf that is longer than `piece_bytes` makes a longer piece.
    pub(in crate::art) fn of(
        frame: &Frame,
        object: ObjectId,
        object_bytes: usize,
        piece_bytes: usize,
    ) -> Self {
        let (mut spans, mut kept) = (Vec::<Span>::new(), Vec::new());
        let mut pending = vec![(Offset(0), frame.bytes.len())];
        while let Some((start, end)) = pending.pop() {
            let node = frame.node(start);
            let is_large = end - start.get() > piece_bytes && node.child_count() > 0;
            if is_large || node.kind() == Kind::Link {
                let contents = Contents::Kept(Offset::at(kept.len()));
                spans.push(Span { start, contents });
                kept.extend_from_slice(node.bytes());
                let children = Vec::from_iter(node.children().map(|child| child.at));
                let mut end = end;
                for &child in children.iter().rev() {
                    pending.push((child, std::mem::replace(&mut end, child.get())));
                }
            } else if !spans.last().is_some_and(|last| {
                matches!(last.contents, Contents::Piece { .. })
                    && end - last.start.get() <= piece_bytes
            }) {
                let contents = Contents::Piece { checksum: 0 };
                spans.push(Span { start, contents });
            }
        }
        let mut end = frame.bytes.len();
        for Span { start, contents } in spans.iter_mut().rev() {
            if let Contents::Piece { checksum } = contents {
                *checksum = xxh3_64(&frame.bytes[start.get()..end]);
            }
            end = start.get();
        }
        Self {
            object,
            body: object_bytes - frame.bytes.len()..object_bytes,
            spans: spans.into(),
            kept: kept.into(),
            children: frame.links().filter_map(Link::object).collect(),
        }
    }

    pub(in crate::art) fn object(&self) -> ObjectId {
        self.object
    }

    /// The length of the frame's nodes.
    pub(in crate::art) fn frame_bytes(&self) -> u64 {
        self.body.len() as u64
    }

    /// What it counts for in the memory budget.
    pub(in crate::art) fn weight(&self) -> u64 {
        let lists = self.spans.len() * SPAN_BYTES + self.children.len() * CHILD_BYTES;
        (self.kept.len() + lists + OUTLINE_OVERHEAD_BYTES) as u64
    }

    /// Follows `key`, and reads one piece at most. It is `None` if that cannot be read or is not as it
    /// was. Reading the whole frame then tells why.
    pub(in crate::art) fn find(&self, key: &[u8], store: &dyn ObjectStore) -> Option<Finding> {
        let (mut at, mut consumed) = (Offset(0), 0);
        let (mut piece, mut piece_start) = (Vec::new(), None);
        loop {
            let (bytes, place) = match piece_start {
                Some(start) => (&piece[..], Offset::at(at.get() - start)),
                None => {
                    let after = (self.spans).partition_point(|it| it.start.get() <= at.get());
                    let Span { start, contents } = self.spans[after - 1];
                    match contents {
                        Contents::Kept(place) => (&self.kept[..], place),
                        Contents::Piece { checksum } => {
                            let next = self.spans.get(after);
                            let end = next.map_or(self.body.len(), |next| next.start.get());
                            let part = self.body.start + start.get()..self.body.start + end;
                            store.read_part(self.object, part, &mut piece).ok()?;
                            (xxh3_64(&piece) == checksum).then_some(())?;
                            piece_start = Some(start.get());
                            continue;
                        }
                    }
                }
            };
            let node = Node::new(bytes, place);
            let Some(rest) = key[consumed..].strip_prefix(node.prefix()) else {
                return Some(Finding::Here(None));
            };
            consumed = key.len() - rest.len();
            if node.kind() == Kind::Link {
                let child = self.children[node.link_cell().read(bytes) as usize];
                return Some(Finding::Beyond(child, consumed));
            }
            match rest.first().map(|&byte| node.find(byte)) {
                None => return Some(Finding::Here(node.value().map(<[u8]>::to_vec))),
                Some(None) => return Some(Finding::Here(None)),
                Some(Some(cell)) => (at, consumed) = (Offset(cell.read(bytes)), consumed + 1),
            }
        }
    }
}
