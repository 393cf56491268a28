//! Priorities, and the seeded stream that draws them.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};

/// A node's rank in the heap: no node is below one of lower priority.
///
/// Drawn priorities keep a tree's expected height logarithmic. Given ones can make it as tall as it
/// is large, which is slow but safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Priority(pub u32);

/// Where a stream of priorities stands. A persistent tree stores this with its root.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct StreamPosition {
    pub seed: u64,
    pub drawn: u64,
}

#[derive(Clone)]
pub(super) struct Priorities {
    seed: u64,
    rng: Box<ChaCha8Rng>,
}

impl Priorities {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            seed,
            rng: Box::new(ChaCha8Rng::seed_from_u64(seed)),
        }
    }

    pub(super) fn resume(position: StreamPosition) -> Self {
        let mut priorities = Self::new(position.seed);
        priorities.rng.set_word_pos(position.drawn.into());
        priorities
    }

    pub(super) fn position(&self) -> StreamPosition {
        StreamPosition {
            seed: self.seed,
            drawn: self.rng.get_word_pos() as u64,
        }
    }

    pub(super) fn draw(&mut self) -> Priority {
        Priority(self.rng.next_u32())
    }
}
