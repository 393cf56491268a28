//! Builds a tree from the top down, by halving its entries along the axis on which they spread most.
//!
//! A node's entries are shared evenly among the fewest children that can hold them. Each child is
//! then at least half full, and so are its own, whatever the number of entries.

use super::{History, Items, Mode, Node, Tree};
use crate::prefetch::prefetch;
use crate::xtree::Rect;
use crate::xtree::options::Shape;
use crate::xtree::rect::Span;
use crate::{Error, Result};

/// The spread of more entries than this is judged from about this many.
const SAMPLE: u64 = 128;
/// An iterator's word for its length is taken up to this.
const RESERVED_MAX: usize = 1 << 20;

/// An entry's number in the low bits, and above them as much as fits of its centre on the axis at
/// hand. Plain integers are selected among several times as fast as pairs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ranked(u64);

/// The bits of a [`Ranked`] that hold the number.
#[derive(Clone, Copy)]
struct Mask(u64);

impl Mask {
    fn for_numbers_below(count: usize) -> Self {
        Self((count as u64).next_power_of_two() - 1)
    }

    fn number(self, ranked: Ranked) -> usize {
        (ranked.0 & self.0) as usize
    }

    fn rank(self, number: usize, centre: f64) -> Ranked {
        let bits = centre.to_bits();
        let ascending = bits ^ ((bits as i64 >> 63) as u64 | 1 << 63);
        Ranked(ascending & !self.0 | number as u64)
    }
}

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
        let entries = entries.into_iter();
        let mut loader = Loader {
            shape: self.shape,
            entries: Vec::with_capacity(entries.size_hint().0.min(RESERVED_MAX)),
            centres: Vec::new(),
            mask: Mask(0),
            hull: Vec::new(),
            children: 0,
        };
        (loader.centres).reserve(loader.entries.capacity() * self.shape.dimensions.min(4));
        for (rect, payload) in entries {
            rect.check(self.shape.dimensions)?;
            let spans = rect.spans().map(Span::tamed);
            loader.centres.extend(spans.map(|it| it.low + it.high));
            loader.entries.push(Some((rect, payload)));
        }
        let len = loader.entries.len();
        let level = (0..u8::MAX).find(|&level| loader.capacity(level) >= len);
        if let Some(level) = level.filter(|_| len > 0) {
            loader.mask = Mask::for_numbers_below(len);
            let mut all = Vec::from_iter((0..len as u64).map(Ranked));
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
    mask: Mask,
    /// A buffer for `widest_axis`.
    hull: Vec<Span>,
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
        part.iter_mut().for_each(|it| it.0 &= self.mask.0);
        part.sort_unstable();
        let numbers = part.iter().map(|&it| self.mask.number(it));
        for (rect, _) in numbers.clone().filter_map(|it| self.entries[it].as_ref()) {
            rect.prefetch();
        }
        for (rect, payload) in numbers.filter_map(|it| self.entries[it].take()) {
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
        let (axis, span) = self.widest_axis(part);
        // Measured from nearby, centres differ in their high bits however far from zero they lie.
        let origin = if span.low.is_finite() { span.low } else { 0.0 };
        for ranked in part.iter_mut() {
            let number = self.mask.number(*ranked);
            let centre = self.centres[number * self.shape.dimensions + axis];
            *ranked = self.mask.rank(number, centre - origin);
        }
        if parent.level() == 1 && children <= 3 {
            (part.iter()).for_each(|&it| prefetch(&self.entries[self.mask.number(it)]));
        }
        let first = children / 2;
        let middle = part.len() * first / children;
        part.select_nth_unstable(middle);
        let (low, high) = part.split_at_mut(middle);
        self.share(parent, first, low, history.with(axis));
        self.share(parent, children - first, high, history.with(axis));
    }

    fn widest_axis(&mut self, part: &[Ranked]) -> (usize, Span) {
        let hull = &mut self.hull;
        hull.clear();
        hull.resize(self.shape.dimensions, Span::EMPTY);
        // The sample goes by number, not by place, so the order of `part` has no say in it.
        let cutoff = (u64::MAX / part.len() as u64).saturating_mul(SAMPLE);
        let is_sampled = |number| (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) <= cutoff;
        let numbers = part.iter().map(|&it| self.mask.number(it));
        for number in numbers.filter(|&it| is_sampled(it)) {
            let row = &self.centres[number * hull.len()..];
            for (span, &at) in hull.iter_mut().zip(row) {
                *span = span.union(Span { low: at, high: at });
            }
        }
        let longer = |best: usize, axis: usize| match hull[axis].length() > hull[best].length() {
            true => axis,
            false => best,
        };
        let axis = (0..hull.len()).fold(0, longer);
        (axis, hull[axis])
    }
}
