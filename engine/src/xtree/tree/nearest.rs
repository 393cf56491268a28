//! Nearest neighbours, best first.
//!
//! The heap has one item for each run of boxes that has been measured, ranked by the nearest box
//! that is left in it. Most boxes are never reached, and so never enter the heap.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::boxes::LANES;
use super::{Counted, RUN, Resolve, Tree, UNCACHED_BYTES_MAX};
use crate::xtree::Entry;

/// An entry, and how far away it is.
type Found<'a, V, M> = (f64, Entry<'a, V, M>);

/// Enough for most queries, so that the heap and the distances are allocated once.
const RUNS_EXPECTED: usize = 24;

/// The bits of a float that is not negative, which are in the float's own order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Distance(u64);

impl Distance {
    /// In place of a box that has had its turn. It is above infinity.
    const SPENT: Self = Self(u64::MAX);
}

impl<V, M: Resolve<V>> Tree<V, M> {
    pub(in crate::xtree) fn nearest<'q>(&self, point: &'q [f64]) -> Nearest<'_, 'q, V, M> {
        Nearest {
            counted: Counted::new(&self.mode),
            point,
            root: self.root.as_ref(),
            heap: BinaryHeap::with_capacity(RUNS_EXPECTED),
            distances: Vec::with_capacity(RUNS_EXPECTED * self.shape.leaf_capacity),
            uncached_bytes: 0,
        }
    }
}

/// It ends after an error.
pub(in crate::xtree) struct Nearest<'a, 'q, V: 'a, M: Resolve<V>> {
    counted: Counted<'a, M>,
    point: &'q [f64],
    /// Until the search begins.
    root: Option<&'a M::Slot<V>>,
    heap: BinaryHeap<Run<M::Ref<'a, V>>>,
    /// Those of every run, end to end.
    distances: Vec<Distance>,
    /// Of the leaves in the heap that the cache has no room for.
    uncached_bytes: u64,
}

/// A box's distance, its node, and its index there.
type Nearby<N> = (f64, N, usize);

struct Run<N> {
    nearest: Distance,
    node: N,
    /// Where its distances begin.
    start: usize,
    /// Where it begins in the node.
    first: u32,
    /// The run is of a leaf that was let go to save memory. `node` is then the leaf's parent, and
    /// `first` is the leaf's index there.
    is_let_go: bool,
    len: u8,
    /// The place in it of the nearest box.
    place: u8,
    level: u8,
}

impl<N> Run<N> {
    /// Finds the nearest box that is left.
    #[inline]
    fn rank(&mut self, distances: &[Distance]) {
        let mut best = (Distance::SPENT, 0);
        for (&distance, place) in distances[self.start..][..self.len.into()].iter().zip(0..) {
            best = std::hint::select_unpredictable(distance < best.0, (distance, place), best);
        }
        (self.nearest, self.place) = best;
    }
}

/// The greatest is the nearest. Of equals it is the lowest in the tree, so that a crowd of equal
/// points is not opened all at once.
impl<N> Ord for Run<N> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (other.nearest, other.level, other.start).cmp(&(self.nearest, self.level, self.start))
    }
}

impl<N> PartialOrd for Run<N> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<N> PartialEq for Run<N> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<N> Eq for Run<N> {}

impl<'a, V, M: Resolve<V>> Nearest<'a, '_, V, M> {
    /// Adds the runs of `node`. Unless it is the root, `parent` has it at the index given.
    fn measure(&mut self, node: &M::Ref<'a, V>, parent: Option<(M::Ref<'a, V>, usize)>) {
        let bytes = if node.level() == 0 {
            M::uncached_bytes(node)
        } else {
            0
        };
        // A leaf has only one run.
        let mut stand_in = parent.filter(|_| bytes > 0 && self.uncached_bytes > UNCACHED_BYTES_MAX);
        if stand_in.is_none() {
            self.uncached_bytes += bytes;
        }
        node.prefetch();
        for first in node.boxes.runs() {
            let len = (node.len() - first).min(RUN);
            let mut run = Run {
                nearest: Distance::SPENT,
                node: node.clone(),
                start: self.distances.len(),
                first: first as u32,
                is_let_go: false,
                len: len as u8,
                place: 0,
                level: node.level(),
            };
            for group in (first..first + len).step_by(LANES) {
                let distances = node.boxes.distances(group, self.point);
                (self.distances).extend(distances.map(|it| Distance(it.to_bits())));
            }
            run.rank(&self.distances);
            if let Some((parent, index)) = stand_in.take() {
                (run.node, run.first, run.is_let_go) = (parent, index as u32, true);
            }
            self.heap.push(run);
        }
    }

    /// Takes the nearest box of all.
    fn pop(&mut self) -> Result<Option<Nearby<M::Ref<'a, V>>>, M::Error> {
        let Some(mut run) = self.heap.peek_mut() else {
            return Ok(None);
        };
        let (distance, place) = (f64::from_bits(run.nearest.0), usize::from(run.place));
        let nearest = match run.is_let_go {
            false => (distance, run.node.clone(), run.first as usize + place),
            true => (
                distance,
                self.counted.mode.child(&run.node, run.first as usize)?,
                place,
            ),
        };
        self.distances[run.start + place] = Distance::SPENT;
        run.rank(&self.distances);
        if run.nearest == Distance::SPENT {
            if run.level == 0 && !run.is_let_go {
                self.uncached_bytes -= M::uncached_bytes(&run.node);
            }
            PeekMut::pop(run);
        } else if run.level > 0
            && let Some(next) =
                (run.node.children()).get(run.first as usize + usize::from(run.place))
        {
            // It is likely to be opened soon, and can be on its way meanwhile.
            M::resident(&next.slot).inspect(|node| node.prefetch());
        }
        Ok(Some(nearest))
    }

    #[inline]
    fn advance(&mut self) -> Result<Option<Found<'a, V, M>>, M::Error> {
        if let Some(root) = self.root.take() {
            let root = self.counted.needing(root).resolve(root)?;
            self.measure(&root, None);
        }
        while let Some((distance, node, index)) = self.pop()? {
            if node.level() == 0 {
                return Ok(Some((distance, Entry { leaf: node, index })));
            }
            let slot = &node.children()[index].slot;
            let child = self.counted.needing(slot).child(&node, index)?;
            self.measure(&child, Some((node, index)));
        }
        Ok(None)
    }
}

impl<'a, V, M: Resolve<V>> Iterator for Nearest<'a, '_, V, M> {
    type Item = Result<(f64, Entry<'a, V, M>), M::Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance()
            .inspect_err(|_| self.heap.clear())
            .transpose()
    }
}
