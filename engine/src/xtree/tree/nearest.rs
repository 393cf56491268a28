//! Nearest neighbours, best first.
//!
//! The heap has one item for each run of boxes that has been measured, ranked by the nearest box
//! that is left in it. Most boxes are never reached, and so never enter the heap.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::boxes::LANES;
use super::{Counted, RUN, Resolve, Tree};
use crate::xtree::Entry;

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
}

struct Run<N> {
    nearest: Distance,
    node: N,
    /// Where its distances begin.
    start: usize,
    /// Where it begins in the node.
    first: u32,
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
    fn measure(&mut self, node: &M::Ref<'a, V>) {
        node.prefetch();
        for first in node.boxes.runs() {
            let len = (node.len() - first).min(RUN);
            let mut run = Run {
                nearest: Distance::SPENT,
                node: node.clone(),
                start: self.distances.len(),
                first: first as u32,
                len: len as u8,
                place: 0,
                level: node.level(),
            };
            for group in (first..first + len).step_by(LANES) {
                let distances = node.boxes.distances(group, self.point);
                (self.distances).extend(distances.map(|it| Distance(it.to_bits())));
            }
            run.rank(&self.distances);
            self.heap.push(run);
        }
    }

    /// Takes the nearest box of all: its distance, its node, and its index there.
    fn pop(&mut self) -> Option<(f64, M::Ref<'a, V>, usize)> {
        let mut run = self.heap.peek_mut()?;
        let (distance, place) = (f64::from_bits(run.nearest.0), usize::from(run.place));
        let nearest = (distance, run.node.clone(), run.first as usize + place);
        self.distances[run.start + place] = Distance::SPENT;
        run.rank(&self.distances);
        if run.nearest == Distance::SPENT {
            PeekMut::pop(run);
        } else if let Some(next) =
            (run.node.children()).get(run.first as usize + usize::from(run.place))
        {
            // It is likely to be opened soon, and can be on its way meanwhile.
            M::resident(&next.slot).inspect(|node| node.prefetch());
        }
        Some(nearest)
    }
}

impl<'a, V, M: Resolve<V>> Iterator for Nearest<'a, '_, V, M> {
    type Item = Result<(f64, Entry<'a, V, M>), M::Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let opened = match self.root.take() {
                Some(root) => self.counted.needing(root).resolve(root),
                None => match self.pop()? {
                    (distance, leaf, index) if leaf.level() == 0 => {
                        return Some(Ok((distance, Entry { leaf, index })));
                    }
                    (_, parent, index) => {
                        let slot = &parent.children()[index].slot;
                        self.counted.needing(slot).child(&parent, index)
                    }
                },
            };
            match opened {
                Ok(node) => self.measure(&node),
                Err(error) => {
                    self.heap.clear();
                    return Some(Err(error));
                }
            }
        }
    }
}
