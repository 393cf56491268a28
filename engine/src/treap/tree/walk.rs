//! The read-only walks. None changes what is resident, and each holds one path of evicted nodes.
//!
//! - The **in-memory** walk ([`InOrder::resident`]) passes over evicted subtrees.
//! - The **disk-only** walk follows ids alone. It is what an [`InOrder`] does below an evicted
//!   link, where each node is [`Held::Transient`].
//! - The **hybrid** walk ([`InOrder::hybrid`]) is the first, turning into the second at each
//!   evicted link.
//! - The **post-order** walk ([`PostOrder`]) gives resident children before their parents.

use std::borrow::Borrow;
use std::ops::Bound;

use super::{Bounds, Edge, Held, Link, Mode, Node, Side, Source, side_of};

/// A walk looks ahead once it has given this many nodes, so a short one pays nothing for it.
const LONG_WALK_NODES: u64 = 16;
/// Among so many of the next nodes.
const LOOK_AHEAD_NODES: usize = 24;

/// A node, and the subtree between it and the next on the stack.
type Upcoming<'a, K, V, M> = (Held<'a, K, V, M>, Edge<'a, K, V, M>);

pub(in crate::treap) struct InOrder<'a, K, V, M: Mode> {
    /// What is still to be given, the next one last.
    stack: Vec<Upcoming<'a, K, V, M>>,
    /// Empty, but while it looks ahead.
    spare: Vec<Upcoming<'a, K, V, M>>,
    given: u64,
    /// A subtree that comes before all of `stack`. It is entered only when its first node is wanted.
    pending: Edge<'a, K, V, M>,
    /// The side that the walk starts from.
    from: Side,
    loads: bool,
    entered: u64,
}

impl<'a, K, V, M: Mode> InOrder<'a, K, V, M> {
    pub(in crate::treap) fn hybrid(root: &'a Link<K, V, M>, from: Side) -> Self {
        Self {
            stack: Vec::new(),
            spare: Vec::new(),
            given: 0,
            pending: root.edge(),
            from,
            loads: true,
            entered: 0,
        }
    }

    pub(in crate::treap) fn resident(root: &'a Link<K, V, M>) -> Self {
        Self {
            loads: false,
            ..Self::hybrid(root, Side::Left)
        }
    }

    /// Passes over the keys that come before `start`. It must be the first call.
    pub(in crate::treap) fn seek<Q: Ord + ?Sized, S: Source<K, V, M>>(
        &mut self,
        source: &S,
        start: Bound<&Q>,
    ) -> Result<(), M::Error>
    where
        K: Borrow<Q>,
    {
        let (Bound::Included(key) | Bound::Excluded(key)) = start else {
            return Ok(());
        };
        let mut passed = None::<Held<'a, K, V, M>>;
        while let Some(node) = self.enter_pending(source, passed.as_ref().map(|it| &it.key))? {
            let side = side_of(key, &node.key);
            if side == Some(self.from) {
                self.pending = node.edge(self.from);
                self.push(node);
            } else if side.is_none() && matches!(start, Bound::Included(_)) {
                self.push(node);
            } else {
                self.pending = node.edge(!self.from);
                passed = Some(node);
            }
        }
        Ok(())
    }

    /// The next node. `last` is the key of the one that was given last, which bounds those that this loads.
    pub(in crate::treap) fn peek<S: Source<K, V, M>>(
        &mut self,
        source: &S,
        last: Option<&K>,
    ) -> Result<Option<&Held<'a, K, V, M>>, M::Error> {
        while let Some(node) = self.enter_pending(source, last)? {
            self.pending = node.edge(self.from);
            self.push(node);
            if self.given >= LONG_WALK_NODES && matches!(self.pending, Edge::Resident(_)) {
                self.look_ahead();
            }
        }
        Ok(self.stack.last().map(|(node, _)| node))
    }

    pub(in crate::treap) fn next<S: Source<K, V, M>>(
        &mut self,
        source: &S,
        last: Option<&K>,
    ) -> Result<Option<Held<'a, K, V, M>>, M::Error> {
        self.peek(source, last)?;
        Ok(self.take_peeked())
    }

    #[inline]
    fn take_peeked(&mut self) -> Option<Held<'a, K, V, M>> {
        let (node, after) = self.stack.pop()?;
        self.pending = after;
        self.given += 1;
        Some(node)
    }

    #[inline]
    fn push(&mut self, node: Held<'a, K, V, M>) {
        let after = node.edge(!self.from);
        self.stack.push((node, after));
    }

    /// Goes one level down into each of the next resident subtrees. The walk is about to wait for
    /// memory, and waits no longer for many nodes than for one.
    fn look_ahead(&mut self) {
        let start = self.stack.len().saturating_sub(LOOK_AHEAD_NODES);
        self.spare.extend(self.stack.drain(start..));
        for (node, mut after) in self.spare.drain(..) {
            if let Edge::Resident(root) = after {
                root.prefetch_whole_children();
                self.stack
                    .push((Held::Resident(root), root[!self.from].edge()));
                after = root[self.from].edge();
                self.entered += 1;
            }
            self.stack.push((node, after));
        }
    }

    /// How many nodes the walk has gone down through.
    pub(in crate::treap) fn entered(&self) -> u64 {
        self.entered
    }

    fn enter_pending<S: Source<K, V, M>>(
        &mut self,
        source: &S,
        last: Option<&K>,
    ) -> Result<Option<Held<'a, K, V, M>>, M::Error> {
        match std::mem::replace(&mut self.pending, Edge::Absent) {
            Edge::Evicted(_) if !self.loads => Ok(None),
            edge => {
                self.entered += u64::from(!matches!(edge, Edge::Absent));
                let upcoming = || self.stack.last().map(|(node, _)| &node.key);
                let bound = |side| if side == self.from { last } else { upcoming() };
                Held::borrow_or_load(edge, source, || Bounds::new(bound))
            }
        }
    }
}

/// Two trees, walked in step.
pub(in crate::treap) struct Merge<'a, K, V, W, M: Mode> {
    this: InOrder<'a, K, V, M>,
    other: InOrder<'a, K, W, M>,
}

/// The nodes that each tree has for one key. At least one is there.
type Merged<'a, K, V, W, M> = (Option<Held<'a, K, V, M>>, Option<Held<'a, K, W, M>>);

impl<'a, K: Ord, V, W, M: Mode> Merge<'a, K, V, W, M> {
    pub(in crate::treap) fn new(this: &'a Link<K, V, M>, other: &'a Link<K, W, M>) -> Self {
        Self {
            this: InOrder::hybrid(this, Side::Left),
            other: InOrder::hybrid(other, Side::Left),
        }
    }

    /// The lowest key that is left, or neither node at the end. `last` is what this gave last.
    pub(in crate::treap) fn next(
        &mut self,
        this_source: &impl Source<K, V, M>,
        other_source: &impl Source<K, W, M>,
        last: Merged<'a, K, V, W, M>,
    ) -> Result<Merged<'a, K, V, W, M>, M::Error> {
        let this = (self.this).peek(this_source, last.0.as_ref().map(|node| &node.key))?;
        let other = (self.other).peek(other_source, last.1.as_ref().map(|node| &node.key))?;
        let lower = this
            .zip(other)
            .and_then(|(this, other)| side_of(&this.key, &other.key));
        Ok(match lower {
            Some(Side::Left) => (self.this.take_peeked(), None),
            Some(Side::Right) => (None, self.other.take_peeked()),
            None => (self.this.take_peeked(), self.other.take_peeked()),
        })
    }
}

/// Gives each resident node: left subtree, right subtree, then the node.
pub(in crate::treap) struct PostOrder<'a, K, V, M: Mode> {
    /// Nodes still to be given, each with whether its children have been stacked.
    stack: Vec<(&'a Node<K, V, M>, bool)>,
}

impl<'a, K, V, M: Mode> PostOrder<'a, K, V, M> {
    pub(in crate::treap) fn resident(root: &'a Link<K, V, M>) -> Self {
        let stack = Vec::from_iter(root.resident().map(|node| (node, false)));
        Self { stack }
    }
}

impl<'a, K, V, M: Mode> Iterator for PostOrder<'a, K, V, M> {
    type Item = &'a Node<K, V, M>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (node, expanded) = self.stack.pop()?;
            if expanded {
                return Some(node);
            }
            node.prefetch_children();
            let children = node.children.iter().rev().filter_map(Link::resident);
            self.stack.push((node, true));
            self.stack.extend(children.map(|child| (child, false)));
        }
    }
}
