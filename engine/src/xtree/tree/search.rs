//! Queries by region.

use super::scan::{Hits, covers, meets};
use super::{Boxes, Counted, Pending, Resolve, Tree};
use crate::xtree::{Entry, Rect};

/// Enough for most queries, so that the list of pending nodes is allocated once.
const PENDING_EXPECTED: usize = 32;

#[derive(Clone, Copy)]
pub(in crate::xtree) enum Query<'q> {
    All,
    Intersecting(Rect<'q>),
    Within(Rect<'q>),
    Containing(Rect<'q>),
}

impl Query<'_> {
    /// In a leaf, the boxes of the run that match. In a directory node, those that may hold a match.
    #[inline]
    fn hits(self, boxes: &Boxes, run: usize, is_leaf: bool) -> Hits {
        match self {
            Self::All => boxes.all(run),
            Self::Within(rect) if is_leaf => boxes.select(run, rect, |own, it| covers(it, own)),
            Self::Intersecting(rect) | Self::Within(rect) => boxes.select(run, rect, meets),
            Self::Containing(rect) => boxes.select(run, rect, covers),
        }
    }
}

impl<V, M: Resolve<V>> Tree<V, M> {
    #[inline]
    pub(in crate::xtree) fn search<'q>(&self, query: Query<'q>) -> Search<'_, 'q, V, M> {
        Search {
            counted: Counted::new(&self.mode),
            query,
            root: self.root.as_ref(),
            pending: Pending {
                nodes: Vec::new(),
                unread: Vec::new(),
            },
            leaf: None,
            hits: Hits::default(),
        }
    }
}

/// It ends after an error.
pub(in crate::xtree) struct Search<'a, 'q, V: 'a, M: Resolve<V>> {
    counted: Counted<'a, M>,
    query: Query<'q>,
    /// Until the search begins.
    root: Option<&'a M::Slot<V>>,
    pending: Pending<M::Ref<'a, V>>,
    leaf: Option<M::Ref<'a, V>>,
    /// What is left to yield of `leaf`.
    hits: Hits,
}

impl<V, M: Resolve<V>> Search<'_, '_, V, M> {
    /// Moves on to the next leaf that may have a match, and returns whether there is one.
    #[inline(never)]
    fn advance(&mut self) -> Result<bool, M::Error> {
        if let Some(root) = self.root.take() {
            self.pending.nodes = Vec::with_capacity(PENDING_EXPECTED);
            self.pending
                .nodes
                .push(self.counted.needing(root).resolve(root)?);
        }
        loop {
            let node = match self.pending.nodes.pop() {
                Some(node) => node,
                None => match self.pending.unread.pop() {
                    Some((parent, index)) => self.counted.mode.child(&parent, index)?,
                    None => return Ok(false),
                },
            };
            if node.level() == 0 {
                self.hits = self.query.hits(&node.boxes, 0, true);
                self.leaf = Some(node);
                return Ok(true);
            }
            let known = self.pending.nodes.len();
            for run in node.boxes.runs() {
                let hits = self.query.hits(&node.boxes, run, false);
                let Counted { mode, lookup } = &mut self.counted;
                mode.children(&node, hits, &mut self.pending, lookup)?;
            }
            for child in self.pending.nodes[known..].iter().rev() {
                child.prefetch();
            }
        }
    }
}

impl<'a, V, M: Resolve<V>> Iterator for Search<'a, '_, V, M> {
    type Item = Result<Entry<'a, V, M>, M::Error>;

    // As a call, it hands each entry over through memory, which nearly doubles a durable window query.
    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(index) = self.hits.next() {
                let leaf = self.leaf.clone()?;
                return Some(Ok(Entry { leaf, index }));
            }
            match self.advance() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => {
                    self.pending.nodes.clear();
                    self.pending.unread.clear();
                    return Some(Err(error));
                }
            }
        }
    }
}
