//! The X-tree and its peers, behind one interface. A point's payload is its place in the input.

use std::collections::BinaryHeap;

use anyhow::Result;
use rstar::primitives::GeomWithData;
use rstar::{AABB, RStarInsertionStrategy, RTree, RTreeParams};
use treefall_engine::xtree::{Reader, Rect, XTree};

use super::points::{Point, Window};

pub const NEIGHBOURS: usize = 10;

/// Each query gives the sum of the payloads that it finds.
pub trait Contender<const D: usize> {
    fn window(&self, window: &Window<D>) -> Result<u64>;
    fn nearest(&self, point: &Point<D>) -> Result<u64>;
}

pub fn xtree<const D: usize>(points: &[Point<D>]) -> Result<XTree<u64>> {
    let mut tree = XTree::new(D)?;
    for (point, payload) in points.iter().zip(0..) {
        tree.insert(Rect::point(point), payload)?;
    }
    Ok(tree)
}

pub fn packed_xtree<const D: usize>(points: &[Point<D>]) -> Result<XTree<u64>> {
    let mut tree = XTree::new(D)?;
    tree.bulk_load(points.iter().map(|point| Rect::point(point)).zip(0..))?;
    Ok(tree)
}

impl<const D: usize> Contender<D> for XTree<u64> {
    fn window(&self, [low, high]: &Window<D>) -> Result<u64> {
        let found = self.intersecting(Rect::new(low, high))?;
        Ok(found.map(|entry| *entry.payload()).sum())
    }

    fn nearest(&self, point: &Point<D>) -> Result<u64> {
        let found = self.nearest(point)?.take(NEIGHBOURS);
        Ok(found.map(|(_, entry)| *entry.payload()).sum())
    }
}

impl<const D: usize> Contender<D> for Reader<'_, u64> {
    fn window(&self, [low, high]: &Window<D>) -> Result<u64> {
        let found = self.intersecting(Rect::new(low, high))?;
        found.map(|entry| Ok(*entry?.payload())).sum()
    }

    fn nearest(&self, point: &Point<D>) -> Result<u64> {
        let found = self.nearest(point)?.take(NEIGHBOURS);
        found.map(|it| Ok(*it?.1.payload())).sum()
    }
}

/// Nodes of up to `SIZE` entries. With 6 these are `rstar`'s defaults.
pub struct Nodes<const SIZE: usize>;

impl<const SIZE: usize> RTreeParams for Nodes<SIZE> {
    const MIN_SIZE: usize = (2 * SIZE).div_ceil(5);
    const MAX_SIZE: usize = SIZE;
    const REINSERTION_COUNT: usize = (3 * SIZE).div_ceil(10);
    type DefaultInsertionStrategy = RStarInsertionStrategy;
}

pub type Rstar<const D: usize, const SIZE: usize> = RTree<GeomWithData<Point<D>, u64>, Nodes<SIZE>>;

fn items<const D: usize>(points: &[Point<D>]) -> impl Iterator<Item = GeomWithData<Point<D>, u64>> {
    let numbered = points.iter().zip(0..);
    numbered.map(|(&point, payload)| GeomWithData::new(point, payload))
}

pub fn rstar<const D: usize, const SIZE: usize>(points: &[Point<D>]) -> Result<Rstar<D, SIZE>> {
    let mut tree = RTree::new_with_params();
    items(points).for_each(|item| tree.insert(item));
    Ok(tree)
}

pub fn packed_rstar<const D: usize, const SIZE: usize>(
    points: &[Point<D>],
) -> Result<Rstar<D, SIZE>> {
    Ok(RTree::bulk_load_with_params(items(points).collect()))
}

impl<const D: usize, const SIZE: usize> Contender<D> for Rstar<D, SIZE> {
    fn window(&self, &[low, high]: &Window<D>) -> Result<u64> {
        let found = self.locate_in_envelope_intersecting(AABB::from_corners(low, high));
        Ok(found.map(|item| item.data).sum())
    }

    fn nearest(&self, point: &Point<D>) -> Result<u64> {
        let found = self.nearest_neighbor_iter(*point).take(NEIGHBOURS);
        Ok(found.map(|item| item.data).sum())
    }
}

/// The points in one array.
pub struct Flat<'a, const D: usize>(pub &'a [Point<D>]);

impl<const D: usize> Contender<D> for Flat<'_, D> {
    fn window(&self, [low, high]: &Window<D>) -> Result<u64> {
        let is_inside = |point: &Point<D>| {
            (0..D).fold(true, |all, axis| {
                all & (low[axis] <= point[axis]) & (point[axis] <= high[axis])
            })
        };
        let found = self.0.iter().zip(0..).filter(|it| is_inside(it.0));
        Ok(found.map(|(_, payload): (_, u64)| payload).sum())
    }

    fn nearest(&self, point: &Point<D>) -> Result<u64> {
        // The bits of a float that is not negative are in its order.
        let mut best = BinaryHeap::from([(u64::MAX, 0); NEIGHBOURS]);
        for (other, payload) in self.0.iter().zip(0u64..) {
            let square: f64 = (0..D).map(|axis| (other[axis] - point[axis]).powi(2)).sum();
            if let Some(mut farthest) = best.peek_mut().filter(|it| square.to_bits() < it.0) {
                *farthest = (square.to_bits(), payload);
            }
        }
        Ok(best.iter().map(|(_, payload)| payload).sum())
    }
}
