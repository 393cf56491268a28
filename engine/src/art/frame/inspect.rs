//! A frame's nodes as plain data, for the harness to judge by its own rules.

use super::{Frame, Kind, Link};

/// One node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeView<'a> {
    /// Its shape.
    pub kind: Kind,
    /// How many nodes are above it in the frame.
    pub level: usize,
    /// The byte under which its parent has it, unless it is the frame's root.
    pub byte: Option<u8>,
    /// What follows that byte.
    pub prefix: &'a [u8],
    /// The value of the key that ends here.
    pub value: Option<&'a [u8]>,
    /// How many children its header claims.
    pub children: usize,
}

impl Frame {
    /// The nodes in key order, each ahead of its children, and for a link where it leads.
    pub(in crate::art) fn nodes(&self) -> impl Iterator<Item = (NodeView<'_>, Option<Link>)> {
        let mut pending = Vec::from_iter(self.root.map(|root| (root, 0, None)));
        std::iter::from_fn(move || {
            let (at, level, byte) = pending.pop()?;
            let (node, first) = (self.node(at), pending.len());
            pending.extend(
                node.children()
                    .map(|child| (child.at, level + 1, Some(child.byte))),
            );
            pending[first..].reverse();
            let view = NodeView {
                kind: node.kind(),
                level,
                byte,
                prefix: node.prefix(),
                value: node.value(),
                children: node.child_count(),
            };
            Some((view, (node.kind() == Kind::Link).then(|| self.link(node))))
        })
    }

    /// The same frame, to be read without its latch.
    pub(in crate::art) fn duplicate(&self) -> Self {
        Self {
            bytes: self.bytes.clone(),
            links: self.links.clone(),
            ..*self
        }
    }
}
