//! The two sets of points, and the questions that are asked of them.

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub type Point<const D: usize> = [f64; D];

/// A box, as its lowest corner and its highest.
pub type Window<const D: usize> = [Point<D>; 2];

const CLUSTERS: usize = 100;
const CLUSTER_DEVIATION: f64 = 0.05;

/// The number at `place` in a fixed sequence, from 0 up to 1.
fn unit(place: [usize; 2]) -> f64 {
    let bits = xxh3_64_with_seed(&place[0].to_le_bytes(), place[1] as u64);
    (bits >> 11) as f64 / (1u64 << 53) as f64
}

/// The point `number` of those that fill the unit cube.
pub fn uniform<const D: usize>(number: usize) -> Point<D> {
    std::array::from_fn(|axis| unit([number, axis]))
}

/// The point `number` of those that lie in normal clouds, whose centres fill the unit cube.
pub fn clustered<const D: usize>(number: usize) -> Point<D> {
    let centre = uniform::<D>(number % CLUSTERS);
    std::array::from_fn(|axis| {
        let radius = (-2.0 * (1.0 - unit([number, D + axis])).ln()).sqrt();
        let angle = std::f64::consts::TAU * unit([number, 2 * D + axis]);
        centre[axis] + CLUSTER_DEVIATION * radius * angle.cos()
    })
}

/// The cube that has `corner` for its lowest.
pub fn cube<const D: usize>(corner: Point<D>, side: f64) -> Window<D> {
    [corner, corner.map(|low| low + side)]
}
