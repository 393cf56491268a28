//! Which child takes a new box, and which sibling takes in an underfull node.
//!
//! Both go by margin, the sum of a box's sides. Volume would be zero for boxes that are flat on any
//! one axis, and would overflow or vanish in many dimensions.

use super::Boxes;
use super::boxes::LANES;
use super::scan::{covers, meets};
use crate::xtree::Rect;
use crate::xtree::rect::{Span, positive};

/// Of the children that would grow least, this many are compared by the overlap that they would add.
const CANDIDATES: usize = 4;

/// The smallest box that holds `rect` already, or else one that can grow to it at little cost.
pub(super) fn subtree(boxes: &Boxes, rect: Rect<'_>) -> usize {
    let covering = boxes.runs().flat_map(|run| boxes.select(run, rect, covers));
    let margin = |index| boxes.spans(index).map(Span::length).sum();
    least(covering, margin).unwrap_or_else(|| to_enlarge(boxes, rect))
}

/// The sibling whose union with the box `index` is smallest.
pub(super) fn partner(boxes: &Boxes, index: usize) -> Option<usize> {
    least((0..boxes.len()).filter(|&it| it != index), |sibling| {
        let pairs = boxes.spans(index).zip(boxes.spans(sibling));
        pairs.map(|(a, b)| a.union(b).tamed().length()).sum()
    })
}

/// The first of those that cost least.
fn least(mut indices: impl Iterator<Item = usize>, cost: impl Fn(usize) -> f64) -> Option<usize> {
    let first = indices.next()?;
    let mut best = (first, None);
    for index in indices {
        let (lowest, own) = (*best.1.get_or_insert_with(|| cost(first)), cost(index));
        if own < lowest {
            best = (index, Some(own));
        }
    }
    Some(best.0)
}

fn to_enlarge(boxes: &Boxes, rect: Rect<'_>) -> usize {
    let growth = |own: Span, new: Span| positive(own.low - new.low) + positive(new.high - own.high);
    let mut closest = [(f64::INFINITY, 0); CANDIDATES];
    for first in (0..boxes.len()).step_by(LANES) {
        let growths = boxes.sums(first, rect, growth);
        for (growth, index) in growths.into_iter().zip(first..boxes.len()) {
            if growth < closest[CANDIDATES - 1].0 {
                let place = closest.partition_point(|known| known.0 <= growth);
                closest[place..].rotate_right(1);
                closest[place] = (growth, index);
            }
        }
    }
    let mut corners = Vec::new();
    let mut best = (f64::INFINITY, closest[0].1);
    for (_, index) in closest.into_iter().take(boxes.len()) {
        let grown = boxes
            .spans(index)
            .zip(rect.spans())
            .map(|(a, b)| a.union(b));
        corners.clear();
        corners.extend(grown.clone().map(|span| span.low));
        corners.extend(grown.map(|span| span.high));
        let (low, high) = corners.split_at(boxes.dimensions());
        let added = overlap_added(boxes, index, Rect::new(low, high));
        if added == 0.0 {
            return index;
        }
        if added < best.0 {
            best = (added, index);
        }
    }
    best.1
}

/// How much more the box `index` would share with its siblings if it were `grown`.
fn overlap_added(boxes: &Boxes, index: usize, grown: Rect<'_>) -> f64 {
    let met = boxes.runs().flat_map(|run| boxes.select(run, grown, meets));
    let added = met.filter(|&sibling| sibling != index).map(|sibling| {
        let after = shared_margin(boxes.spans(sibling), grown.spans());
        after - shared_margin(boxes.spans(sibling), boxes.spans(index))
    });
    added.sum()
}

fn shared_margin(a: impl Iterator<Item = Span>, b: impl Iterator<Item = Span>) -> f64 {
    let shared = a.zip(b).map(|(a, b)| a.intersection(b));
    let lengths = shared.map(|span| span.is_sound().then(|| span.length()));
    lengths.sum::<Option<f64>>().unwrap_or(0.0)
}
