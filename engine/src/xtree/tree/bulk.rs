//! Builds a tree from the top down, by halving its entries along the axis on which they spread most.
//!
//! A node's entries are shared evenly among the fewest children that can hold them. Each child is
//! then at least half full, and so are its own, whatever the number of entries.

use super::{History, Items, Mode, Node, Tree};
use crate::xtree::Rect;
use crate::xtree::options::Shape;
use crate::xtree::rect::Span;
use crate::{Error, Result};

/// The spread of more entries than this is judged from about this many.
const SAMPLE: u64 = 128;

/// An entry's number, behind its centre on the axis at hand.
type Ranked = (f64, usize);

impl<V, M: Mode> Tree<V, M> {
    pub(in crate::xtree) fn bulk_load<'r>(
        &mut self,
        entries: impl IntoIterator<Item = (Rect<'r>, V)>,
    ) -> Result<()> {
        if self.root.is_some() {
            return Err(Error::InvalidInput(format!(
                "a bulk load needs an empty index, and this one has {} entries",
                self.len
            )));
        }
        let mut loader = Loader {
            shape: self.shape,
            entries: Vec::new(),
            centres: Vec::new(),
            children: 0,
        };
        for (rect, payload) in entries {
            rect.check(self.shape.dimensions)?;
            let spans = rect.spans().map(Span::tamed);
            loader.centres.extend(spans.map(|it| it.low + it.high));
            loader.entries.push(Some((rect, payload)));
        }
        let len = loader.entries.len();
        let level = (0..u8::MAX).find(|&level| loader.capacity(level) >= len);
        if let Some(level) = level.filter(|_| len > 0) {
            let mut all = Vec::from_iter((0..len).map(|number| (0.0, number)));
            self.root = Some(M::slot(loader.build(level, &mut all, History::default())));
            self.len = len as u64;
            self.mode.count_children(loader.children);
        }
        Ok(())
    }
}

struct Loader<'r, V> {
    shape: Shape,
    /// Each is taken by its leaf.
    entries: Vec<Option<(Rect<'r>, V)>>,
    /// Twice each entry's centre, a row for each.
    centres: Vec<f64>,
    children: i64,
}

impl<V> Loader<'_, V> {
    /// The most entries below a node at `level`.
    fn capacity(&self, level: u8) -> usize {
        let leaves = self.shape.fanout.saturating_pow(level.into());
        leaves.saturating_mul(self.shape.leaf_capacity)
    }

    fn build<M: Mode>(&mut self, level: u8, part: &mut [Ranked], history: History) -> Node<V, M> {
        let len = match level.checked_sub(1) {
            Some(below) => part.len().div_ceil(self.capacity(below)),
            None => part.len(),
        };
        let mut node = Node::new(level, self.shape.dimensions, len);
        let Items::Payloads(payloads) = &mut node.items else {
            self.share(&mut node, len, part, history);
            return node;
        };
        // Selecting leaves them in an order that may differ between releases of Rust.
        part.sort_unstable_by_key(|&(_, number)| number);
        for (rect, payload) in part.iter().filter_map(|it| self.entries[it.1].take()) {
            node.boxes.push(rect.spans());
            payloads.push(payload);
        }
        node
    }

    /// Gives `parent` another `children`, which have the entries of `part` between them.
    fn share<M: Mode>(
        &mut self,
        parent: &mut Node<V, M>,
        children: usize,
        part: &mut [Ranked],
        history: History,
    ) {
        if children == 1 {
            self.children += 1;
            return parent.adopt(self.build(parent.level() - 1, part, history), history);
        }
        let axis = self.widest_axis(part);
        for (centre, number) in part.iter_mut() {
            *centre = self.centres[*number * self.shape.dimensions + axis];
        }
        let first = children / 2;
        let middle = part.len() * first / children;
        part.select_nth_unstable_by(middle, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        let (low, high) = part.split_at_mut(middle);
        self.share(parent, first, low, history.with(axis));
        self.share(parent, children - first, high, history.with(axis));
    }

    fn widest_axis(&self, part: &[Ranked]) -> usize {
        let mut hull = vec![Span::EMPTY; self.shape.dimensions];
        // The sample goes by number, not by place, so the order of `part` has no say in it.
        let cutoff = (u64::MAX / part.len() as u64).saturating_mul(SAMPLE);
        let is_sampled = |number| (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) <= cutoff;
        for &(_, number) in part.iter().filter(|it| is_sampled(it.1)) {
            let row = &self.centres[number * hull.len()..];
            for (span, &at) in hull.iter_mut().zip(row) {
                *span = span.union(Span { low: at, high: at });
            }
        }
        let longer = |best: usize, axis: usize| match hull[axis].length() > hull[best].length() {
            true => axis,
            false => best,
        };
        (0..hull.len()).fold(0, longer)
    }
}
