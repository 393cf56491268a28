//! The scheduler's only source of chance.

use std::ops::RangeInclusive;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use strum::VariantArray;

/// A seed has one stream for each of these, so that a change to one leaves the others as they were.
#[derive(Clone, Copy, Debug, VariantArray)]
pub(crate) enum Concern {
    Swarm,
    Actors,
    Operations,
    Faults,
    Retries,
    Chains,
}

pub struct Dice(Source);

enum Source {
    Seeded {
        streams: Vec<ChaCha8Rng>,
        concern: Concern,
    },
    /// A fuzzer's bytes, last first. Once they run out, every throw is zero.
    Loaded(Vec<u8>),
}

impl Dice {
    pub(crate) fn seeded(seed: u64) -> Self {
        let stream = |&concern| {
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            rng.set_stream(concern as u64);
            rng
        };
        Self(Source::Seeded {
            streams: Concern::VARIANTS.iter().map(stream).collect(),
            concern: Concern::Swarm,
        })
    }

    pub fn loaded(bytes: &[u8]) -> Self {
        Self(Source::Loaded(bytes.iter().rev().copied().collect()))
    }

    pub(crate) fn turn_to(&mut self, next: Concern) {
        if let Source::Seeded { concern, .. } = &mut self.0 {
            *concern = next;
        }
    }

    pub(crate) fn is_spent(&self) -> bool {
        matches!(&self.0, Source::Loaded(bytes) if bytes.is_empty())
    }

    pub fn within(&mut self, range: RangeInclusive<u32>) -> u32 {
        match &mut self.0 {
            Source::Seeded { streams, concern } => streams[*concern as usize].random_range(range),
            Source::Loaded(bytes) => {
                let span = range.end() - range.start();
                let width = (u32::BITS - span.leading_zeros()).div_ceil(8);
                let next = |number: u64, _| number << 8 | u64::from(bytes.pop().unwrap_or(0));
                range.start() + ((0..width).fold(0, next) % (u64::from(span) + 1)) as u32
            }
        }
    }

    /// A number below `count`, which is not zero.
    pub fn below(&mut self, count: usize) -> usize {
        self.within(0..=count as u32 - 1) as usize
    }

    /// A number up to `max`, with each order of magnitude as likely as the next.
    pub fn skewed(&mut self, max: u32) -> u32 {
        let bits = self.within(0..=u32::BITS - max.leading_zeros());
        let ceiling = u32::MAX.checked_shr(u32::BITS - bits).unwrap_or(0);
        self.within(ceiling / 2..=ceiling.min(max))
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.within(1..=count) == count
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }

    /// A number for a step to carry, from which it settles its own chances.
    pub fn seed(&mut self) -> u32 {
        self.within(0..=0xffff)
    }
}

/// Weighted choices.
#[derive(Clone)]
pub struct Menu<T> {
    choices: Vec<(T, u32)>,
    total: u32,
}

impl<T: Clone> Menu<T> {
    /// All of `choices`, of which at least one has weight.
    pub fn new(choices: Vec<(T, u32)>) -> Self {
        let total = choices.iter().map(|(_, weight)| weight).sum();
        Self { choices, total }
    }

    /// One seed's share of `choices`: about two in three, reweighted. If none is left, it has the first.
    pub fn swarm(dice: &mut Dice, choices: &[(T, u32)]) -> Self {
        let reweighted =
            |(choice, weight): &(T, u32)| (choice.clone(), weight * dice.pick(&[1, 1, 2, 4, 0, 0]));
        match Self::new(choices.iter().map(reweighted).collect()) {
            menu if menu.total == 0 => Self::new(choices[..1].to_vec()),
            menu => menu,
        }
    }

    pub fn draw(&self, dice: &mut Dice) -> T {
        let mut throw = dice.within(0..=self.total - 1);
        let mut choices = self.choices.iter();
        let chosen = choices.find(|(_, weight)| {
            let hit = throw < *weight;
            throw = throw.saturating_sub(*weight);
            hit
        });
        chosen.expect("the throw is below the total").0.clone()
    }
}
