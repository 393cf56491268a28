//! Queries by region.

use super::scan::{Hits, covers, meets};
use super::{Boxes, Counted, Node, Pending, Resolve, Tree};
use crate::xtree::{Entry, Rect};

/// Enough for most queries, so that a list of pending nodes is allocated once.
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
            resident: Vec::new(),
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
    /// The nodes in memory that it has yet to look at. They come first.
    resident: Vec<&'a Node<V, M>>,
    /// Those at which it has met a child that is not in memory, and the nodes below them.
    pending: Pending<M::Ref<'a, V>>,
    leaf: Option<M::Ref<'a, V>>,
    /// What is left to yield of `leaf`.
    hits: Hits,
}

impl<V, M: Resolve<V>> Search<'_, '_, V, M> {
    /// Moves on to the next leaf that may have a match and that takes no read to reach, and returns
    /// whether there is one. Most queries need nothing else, and this cannot fail.
    #[inline(never)]
    fn advance_in_memory(&mut self) -> bool {
        if let Some(root) = self.root.and_then(M::used) {
            (self.root, self.resident) = (None, Vec::with_capacity(PENDING_EXPECTED));
            self.resident.push(root);
        }
        'nodes: while let Some(node) = self.resident.pop() {
            if node.level() == 0 {
                self.hits = self.query.hits(&node.boxes, 0, true);
                self.leaf = Some(M::borrowed(node));
                return true;
            }
            let (known, children) = (self.resident.len(), node.children());
            for run in node.boxes.runs() {
                for index in self.query.hits(&node.boxes, run, false) {
                    let Some(child) = M::used(&children[index].slot) else {
                        self.resident.truncate(known);
                        self.pending.nodes.push(M::borrowed(node));
                        continue 'nodes;
                    };
                    self.resident.push(child);
                }
            }
            for child in self.resident[known..].iter().rev() {
                child.prefetch();
            }
        }
        false
    }

    /// The same for the other leaves.
    #[cold]
    fn advance_and_load(&mut self) -> Result<bool, M::Error> {
        if let Some(root) = self.root.take() {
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
            for run in node.boxes.runs() {
                let hits = self.query.hits(&node.boxes, run, false);
                let Counted { mode, lookup } = &mut self.counted;
                mode.children(&node, hits, &mut self.pending, lookup)?;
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
            if self.advance_in_memory() {
                continue;
            }
            let Pending { nodes, unread } = &self.pending;
            if self.root.is_none() && nodes.is_empty() && unread.is_empty() {
                return None;
            }
            match self.advance_and_load() {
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
