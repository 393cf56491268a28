//! Data to index, and brute force to compare with.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use treefall_engine::store::MemoryStore;
use treefall_engine::xtree::{self, DurableXTree, Options, Rect, Report, XTree};
use treefall_engine::{Result, Volume};

pub type Index = DurableXTree<usize>;

pub struct Dice(ChaCha8Rng);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    /// From 0 to 1.
    pub fn unit(&mut self) -> f64 {
        f64::from(self.0.next_u32()) / f64::from(u32::MAX)
    }

    /// A box that begins in the unit cube, with sides of up to `side`.
    pub fn shape(&mut self, dimensions: usize, side: f64) -> Shape {
        let low = Vec::from_iter((0..dimensions).map(|_| self.unit()));
        let high = low.iter().map(|low| low + side * self.unit()).collect();
        Shape { low, high }
    }

    pub fn shapes(&mut self, count: usize, dimensions: usize, side: f64) -> Vec<Shape> {
        (0..count).map(|_| self.shape(dimensions, side)).collect()
    }
}

#[derive(Clone, Debug)]
pub struct Shape {
    pub low: Vec<f64>,
    pub high: Vec<f64>,
}

impl Shape {
    pub fn rect(&self) -> Rect<'_> {
        Rect::new(&self.low, &self.high)
    }

    fn axes(&self) -> std::ops::Range<usize> {
        0..self.low.len()
    }

    fn meets(&self, other: &Self) -> bool {
        (self.axes()).all(|it| self.low[it] <= other.high[it] && other.low[it] <= self.high[it])
    }

    fn holds(&self, other: &Self) -> bool {
        (self.axes()).all(|it| self.low[it] <= other.low[it] && other.high[it] <= self.high[it])
    }

    fn distance(&self, point: &[f64]) -> f64 {
        let gap = |it: usize| point[it] - point[it].clamp(self.low[it], self.high[it]);
        self.axes().map(|it| gap(it) * gap(it)).sum::<f64>().sqrt()
    }
}

/// Each shape with its place as its payload.
pub fn numbered(shapes: &[Shape]) -> impl Iterator<Item = (Rect<'_>, usize)> {
    shapes.iter().map(Shape::rect).zip(0..)
}

pub fn sorted(payloads: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut payloads = Vec::from_iter(payloads);
    payloads.sort_unstable();
    payloads
}

pub fn small(dimensions: usize) -> Options {
    Options::new(dimensions).leaf_capacity(4).fanout(4)
}

pub fn volume() -> Volume {
    Volume::with_store(MemoryStore::new()).unwrap()
}

pub fn payloads(index: &Index) -> Result<Vec<usize>> {
    let reader = index.read()?;
    let all: Result<Vec<_>> = reader.iter().map(|entry| Ok(*entry?.payload())).collect();
    Ok(sorted(all?.into_iter()))
}

/// Has the structure verified, by way of a conversion.
pub fn verified(index: &XTree<usize>) -> Result<Report> {
    let volume = volume();
    index.convert_to_durable(&volume, "index")?;
    xtree::verify(&volume, "index")
}

/// Every query agrees with a scan of `shapes`, less those that `is_gone`.
pub fn assert_answers(
    index: &XTree<usize>,
    shapes: &[Shape],
    is_gone: impl Fn(usize) -> bool,
    window: &Shape,
) -> Result<()> {
    let present = || (0..shapes.len()).filter(|&it| !is_gone(it));
    let scan = |test: &dyn Fn(&Shape) -> bool| sorted(present().filter(|&it| test(&shapes[it])));
    assert_eq!(
        sorted(index.iter().map(|it| *it.payload())),
        scan(&|_| true)
    );
    let found = index.intersecting(window.rect())?.map(|it| *it.payload());
    assert_eq!(sorted(found), scan(&|shape| shape.meets(window)));
    let found = index.within(window.rect())?.map(|it| *it.payload());
    assert_eq!(sorted(found), scan(&|shape| window.holds(shape)));
    let found = index.containing(window.rect())?.map(|it| *it.payload());
    assert_eq!(sorted(found), scan(&|shape| shape.holds(window)));

    let nearest = Vec::from_iter(index.nearest(&window.low)?);
    assert!(nearest.is_sorted_by(|a, b| a.0 <= b.0));
    for (distance, entry) in &nearest {
        let shape = &shapes[*entry.payload()];
        assert_eq!(*distance, shape.distance(&window.low));
        assert!((entry.bounds()).eq(shape.axes().map(|it| shape.low[it]..=shape.high[it])));
    }
    assert_eq!(
        sorted(nearest.iter().map(|it| *it.1.payload())),
        scan(&|_| true)
    );
    Ok(())
}
