//! A frame as an object: its nodes, packed, with its children as the object's references.
//!
//! Decoding proves all that the rest of the code takes for granted, so no stored bytes can make a
//! search or an edit panic.

use super::node::{Header, Node, Offset, VACANT};
use super::{Census, Frame, Kind, Link};
use crate::art::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
use crate::store::ObjectId;
use crate::volume::object::{self, Object, ObjectKind};
use crate::{Error, Result};

impl Frame {
    /// Replaces the contents of `out` with the object `id`. `stored_as` gives each child's id.
    pub(in crate::art) fn encode(
        &self,
        out: &mut Vec<u8>,
        id: ObjectId,
        stored_as: impl FnMut(Link) -> ObjectId,
    ) {
        let packed = self.packed(self.root, self.live_bytes());
        let children: Vec<_> = packed.links().map(stored_as).collect();
        object::frame(out, id, ObjectKind::ArtFrame, &children, &[&packed.bytes]);
    }

    /// The frame in `object`, whose path has `depth` bytes.
    pub(in crate::art) fn decode(object: &Object<'_>, depth: usize) -> Result<Self> {
        let bytes = object.body(ObjectKind::ArtFrame)?;
        let links: Vec<_> = object
            .references()
            .map(|id| Some(Link::Stored(id)))
            .collect();
        let census = survey(bytes, links.len(), depth).map_err(|(at, flaw)| {
            Error::Corrupt(format!(
                "in frame {}, the node at byte {at} {flaw}",
                object.id
            ))
        })?;
        Ok(Self {
            root: Some(Offset(0)),
            bytes: bytes.to_vec(),
            links,
            room: bytes.len(),
            census,
        })
    }
}

/// Counts the nodes, or says where the first flaw is and what it is.
///
/// This is most of what a miss costs. Most nodes are sound leaves, which take a short way through.
fn survey(bytes: &[u8], links: usize, depth: usize) -> Result<Census, (usize, &'static str)> {
    let (mut census, mut leaves, mut at) = (Census::default(), 0, 0);
    // Where each node that is yet to come should be, last first, and the length of its key so far.
    let mut pending = Vec::with_capacity(128);
    pending.push((Offset(0), depth.min(KEY_BYTES_MAX + 1) as u32));
    while let Some((expected, depth)) = pending.pop() {
        if expected.get() != at {
            return Err((at, "is not where its parent says"));
        }
        let (rest, depth) = (&bytes[at..], depth as usize);
        if let Some(leaf) = Header::parse_leaf(rest)
            && leaf.node_bytes() <= rest.len()
            && leaf.value_bytes() <= Some(VALUE_BYTES_MAX)
            && depth + leaf.prefix_bytes() <= KEY_BYTES_MAX
        {
            leaves += 1;
            at += leaf.node_bytes();
            continue;
        }
        let node = check_node(bytes, expected).map_err(|flaw| (at, flaw))?;
        let depth = depth + node.layout.header.prefix_bytes();
        if depth > KEY_BYTES_MAX {
            return Err((at, "has a key that is too long"));
        }
        let below = |child: Offset| (child, depth as u32 + 1);
        match node.kind() {
            Kind::Link if node.link_cell().read(bytes) != census.nodes[Kind::Link as usize] => {
                return Err((at, "is a link out of order"));
            }
            Kind::Link if at == 0 && node.prefix().is_empty() => {
                return Err((at, "is a link that leads no deeper"));
            }
            Kind::Link | Kind::Leaf => {}
            Kind::Node4 | Kind::Node16 => pending.extend(node.sorted_children().rev().map(below)),
            Kind::Node48 | Kind::Node256 => {
                let first = pending.len();
                pending.extend(node.children().map(|child| below(child.at)));
                pending[first..].reverse();
            }
        }
        census.add(node.layout.header);
        at += node.layout.header.node_bytes();
    }
    census.nodes[Kind::Leaf as usize] += leaves;
    census.keys += leaves;
    census.live_bytes = at as u32;
    if at != bytes.len() {
        return Err((at, "has no parent"));
    }
    if census.nodes[Kind::Link as usize] as usize != links {
        return Err((
            0,
            "has more or fewer links below it than the object has references",
        ));
    }
    Ok(census)
}

#[inline(always)]
fn check_node(bytes: &[u8], at: Offset) -> Result<Node<'_>, &'static str> {
    let rest = &bytes[at.get()..];
    let header = Header::parse(rest).ok_or("has a malformed header")?;
    if header.node_bytes() > rest.len() {
        return Err("runs past the end");
    }
    let (node, children, value) = (
        Node::new(bytes, at),
        header.children(),
        header.value_bytes(),
    );
    if !node.kind().children().contains(&children) {
        return Err("has the wrong number of children for its kind");
    }
    if value.is_some_and(|bytes| bytes > VALUE_BYTES_MAX) {
        return Err("has a value that is too long");
    }
    let in_use = || {
        node.layout
            .cells()
            .filter(|cell| !cell.is_vacant(bytes))
            .count()
    };
    let index_agrees = match node.kind() {
        Kind::Link if value.is_some() => return Err("is a link with a value"),
        Kind::Link => true,
        _ if children < 2 && value.is_none() => return Err("has neither a value nor two children"),
        Kind::Leaf => true,
        Kind::Node4 | Kind::Node16 => node.index()[..children].is_sorted_by(|a, b| a < b),
        Kind::Node48 => {
            let mut numbers = node.index().iter().filter(|&&number| number != VACANT);
            numbers.clone().count() == children
                && numbers.all(|&number| number < 48)
                && in_use() == children
        }
        Kind::Node256 => in_use() == children,
    };
    index_agrees.then_some(node).ok_or("has a malformed index")
}
