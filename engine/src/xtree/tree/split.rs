//! How an overfull node is divided, if it is.
//!
//! First comes the R*-tree's split, which looks only at the boxes. If its halves overlap too much,
//! the axes along which every child has been split are searched for the cut of least overlap, even
//! a lopsided one. If that is no better, a directory node stays whole, as a supernode.

use super::{Boxes, History, Mode, Node};
use crate::xtree::options::Shape;
use crate::xtree::probes;
use crate::xtree::rect::Span;

/// Trying an axis takes a pass over all axes, so only this many of the longest are tried.
const AXES_TRIED_MAX: usize = 16;

/// The entries in their order along an axis, and how many of them go to the first half.
pub(super) struct Cut {
    pub axis: usize,
    pub order: Vec<usize>,
    pub kept: usize,
    cost: Cost,
}

/// Compared field by field.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Cost {
    /// The volume that the halves share, as a part of the volume of their union.
    overlap: f64,
    margin: f64,
    imbalance: usize,
}

/// Where to cut `node`, or `None` if it is to be a supernode.
pub(super) fn choose<V, M: Mode>(node: &Node<V, M>, shape: &Shape, mode: &M) -> Option<Cut> {
    let (level, len) = (node.level(), node.len());
    let mut sweep = Sweep::new(&node.boxes);
    let excess = len.saturating_sub(shape.fill_max(level));
    let half_min = shape.fill_min(level).max(excess);
    let is_tolerable = |cut: &Cut| cut.cost.overlap * 100.0 <= shape.overlap_percent.into();

    let cuts = sweep.cuts(History::EVERY_AXIS, half_min.max(len * 2 / 5));
    let topological = lowest(cuts, |(margins, _)| *margins)?.1;
    if level == 0 || is_tolerable(&topological) {
        return Some(topological);
    }
    let histories = node.children().iter().map(|child| child.history);
    let common = histories.fold(History::EVERY_AXIS, History::shared_with);
    match lowest(sweep.cuts(common, half_min), |(_, cut)| cut.cost) {
        Some((_, cut)) if is_tolerable(&cut) => {
            mode.reach(probes::SPLIT_BY_HISTORY);
            Some(cut)
        }
        _ if excess > 0 => {
            mode.reach(probes::SUPERNODE_FULL);
            Some(topological)
        }
        _ => None,
    }
}

fn lowest<T, K: PartialOrd>(
    items: impl IntoIterator<Item = T>,
    key: impl Fn(&T) -> K,
) -> Option<T> {
    let items = items.into_iter();
    items.reduce(|best, item| if key(&item) < key(&best) { item } else { best })
}

/// A node's boxes, each a row of spans.
struct Sweep {
    rows: Vec<Span>,
    hull: Vec<Span>,
    are_points: bool,
    /// Row `n` is the hull of the boxes from place `n` on, in the order at hand.
    tails: Vec<Span>,
}

impl Sweep {
    fn new(boxes: &Boxes) -> Self {
        let mut rows = Vec::with_capacity(boxes.len() * boxes.dimensions());
        for index in 0..boxes.len() {
            rows.extend(boxes.spans(index).map(Span::tamed));
        }
        Self {
            tails: rows.clone(),
            rows,
            hull: boxes.hull().map(Span::tamed).collect(),
            are_points: boxes.are_points(),
        }
    }

    /// For each of the axes `among`, the margins of all its cuts together, and its best cut.
    fn cuts(&mut self, among: History, half_min: usize) -> Vec<(f64, Cut)> {
        let mut axes = Vec::from_iter((0..self.hull.len()).filter(|&axis| among.has(axis)));
        let length = |axis: usize| self.hull[axis].length();
        axes.sort_by(|&a, &b| length(b).total_cmp(&length(a)));
        axes.truncate(AXES_TRIED_MAX);
        let along = |axis| {
            let (margins, by_low) = self.cut(axis, half_min, |span| span.low)?;
            if self.are_points {
                return Some((margins, by_low));
            }
            let (more, by_high) = self.cut(axis, half_min, |span| span.high)?;
            Some((margins + more, lowest([by_low, by_high], |cut| cut.cost)?))
        };
        axes.into_iter().filter_map(along).collect()
    }

    /// Sorts the boxes by one `end`, and tries each cut that leaves both halves `half_min` of them.
    fn cut(&mut self, axis: usize, half_min: usize, end: fn(Span) -> f64) -> Option<(f64, Cut)> {
        let dimensions = self.hull.len();
        let rows = self.rows.chunks_exact(dimensions);
        let mut sorted = Vec::from_iter(rows.map(|row| end(row[axis])).zip(0..));
        sorted.sort_unstable_by(|a: &(f64, usize), b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        let order = Vec::from_iter(sorted.into_iter().map(|(_, index)| index));
        let len = order.len();
        let widen = |hull: &mut [Span], place: usize| {
            let row = &self.rows[order[place] * dimensions..];
            for (span, &other) in hull.iter_mut().zip(row) {
                *span = span.union(other);
            }
        };

        let mut running = vec![Span::EMPTY; dimensions];
        for place in (half_min..len).rev() {
            widen(&mut running, place);
            self.tails[place * dimensions..][..dimensions].copy_from_slice(&running);
        }
        running.fill(Span::EMPTY);
        let (mut margins, mut best) = (0.0, None::<(usize, Cost)>);
        for kept in 1..=len.checked_sub(half_min)? {
            widen(&mut running, kept - 1);
            if kept < half_min {
                continue;
            }
            let tail = &self.tails[kept * dimensions..][..dimensions];
            let cost = Cost {
                overlap: overlap(&running, tail, &self.hull),
                margin: running.iter().chain(tail).map(|span| span.length()).sum(),
                imbalance: len.abs_diff(2 * kept),
            };
            margins += cost.margin;
            best = lowest(best.into_iter().chain([(kept, cost)]), |best| best.1);
        }
        let (kept, cost) = best?;
        let cut = Cut {
            axis,
            order,
            kept,
            cost,
        };
        Some((margins, cut))
    }
}

/// Volumes are taken as parts of the hull's, so that they cannot overflow, and leave out the axes
/// on which the hull is flat.
fn overlap(a: &[Span], b: &[Span], hull: &[Span]) -> f64 {
    let (mut first, mut second, mut shared) = (1.0, 1.0, 1.0);
    for ((a, b), hull) in a.iter().zip(b).zip(hull) {
        let whole = hull.length();
        if whole > 0.0 {
            first *= a.length() / whole;
            second *= b.length() / whole;
            shared *= a.intersection(*b).length() / whole;
        }
    }
    if shared > 0.0 {
        shared / (first + second - shared)
    } else {
        0.0
    }
}
