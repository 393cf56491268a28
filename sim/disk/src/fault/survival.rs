//! What becomes of unsynced changes in a crash or a failed sync.

use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};
use strum::{EnumIter, VariantArray};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// How far from its end a write can be cut by a tear that keeps to the ends.
const EDGE_UNITS_MAX: u64 = 16;

/// What becomes of one unsynced change. One that cannot tear, such as a delete, is kept instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fate {
    Lost,
    Kept,
    Torn,
}

/// Which unsynced changes survive.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(
    rename_all = "kebab-case",
    expecting = r#"expected "none", "all", "random", "most", "few", or a list of "lost", "kept" and "torn""#
)]
pub enum Keep {
    #[default]
    None,
    All,
    /// Each is lost, kept or torn with equal chance.
    Random,
    /// About one in eight is lost or torn. A single hole is what recovery most easily misses.
    Most,
    /// About one in three survives, mostly torn. That leaves a new header over old pages.
    Few,
    /// The fate of each, oldest first. Any beyond the list are lost.
    #[serde(untagged)]
    Listed(Vec<Fate>),
}

impl Keep {
    /// Whether a seed decides.
    pub fn is_by_chance(&self) -> bool {
        matches!(self, Self::Random | Self::Most | Self::Few)
    }
}

/// Which part of a torn write survives.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, EnumIter, VariantArray, Serialize, Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub enum Tear {
    #[default]
    Prefix,
    Suffix,
    /// Scattered pieces of up to 64 bytes.
    Pieces,
    /// Scattered single bytes.
    Bytes,
    /// Scattered 512-byte sectors.
    Sectors,
    /// Scattered 4 KiB pages.
    Pages,
    /// The first few bytes, where a record has its header.
    Head,
    Headless,
    /// The last few bytes, where a record has its checksum.
    Tail,
    Tailless,
}

impl Tear {
    /// Those that favour no part of a write.
    pub const EVEN: [Self; 6] = {
        use Tear::*;
        [Prefix, Suffix, Pieces, Bytes, Sectors, Pages]
    };

    /// The one that keeps what this loses of the same write under the same seed, if there is one.
    pub fn complement(self) -> Option<Self> {
        use Tear::*;
        let pairs = [[Prefix, Suffix], [Head, Headless], [Tail, Tailless]];
        let pair = pairs.into_iter().find(|pair| pair.contains(&self))?;
        pair.into_iter().find(|&other| other != self)
    }
}

/// A fault's own choice of what survives it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Survival {
    pub keep: Keep,
    pub tear: Tear,
    pub seed: u32,
}

impl Survival {
    /// The fate of the unsynced change at `index`, counting from the oldest.
    pub fn fate(&self, index: usize) -> Fate {
        let among = |choices| match self.chance(index) % choices {
            0 => Fate::Lost,
            1 => Fate::Torn,
            _ => Fate::Kept,
        };
        match &self.keep {
            Keep::None => Fate::Lost,
            Keep::All => Fate::Kept,
            Keep::Random => among(3),
            Keep::Most => among(16),
            Keep::Few => match self.chance(index) % 9 {
                0 => Fate::Kept,
                1 | 2 => Fate::Torn,
                _ => Fate::Lost,
            },
            Keep::Listed(fates) => fates.get(index).copied().unwrap_or(Fate::Lost),
        }
    }

    /// The parts that survive of the torn write at `index`, which covers the offsets `write`.
    ///
    /// They ascend and do not touch. Cuts fall on multiples of `atomic_unit`.
    pub fn pieces(&self, index: usize, write: Range<u64>, atomic_unit: u64) -> Vec<Range<u64>> {
        let mut rng = ChaCha8Rng::seed_from_u64(self.chance(index));
        let unit = match self.tear {
            Tear::Sectors => atomic_unit.max(512),
            Tear::Pages => atomic_unit.max(4096),
            _ => atomic_unit.max(1),
        };
        let units = write.start / unit..write.end.div_ceil(unit);
        let mut kept: Vec<Range<u64>> = Vec::new();
        let mut few = || {
            let most = 1 << rng.random_range(0..=EDGE_UNITS_MAX.ilog2());
            rng.random_range(1..=most.min(units.end - units.start - 1))
        };
        match self.tear {
            tear if tear.complement().is_some() && units.end - units.start < 2 => {}
            Tear::Prefix => kept.push(units.start..rng.random_range(units.start + 1..units.end)),
            Tear::Suffix => kept.push(rng.random_range(units.start + 1..units.end)..units.end),
            Tear::Head => kept.push(units.start..units.start + few()),
            Tear::Headless => kept.push(units.start + few()..units.end),
            Tear::Tail => kept.push(units.end - few()..units.end),
            Tear::Tailless => kept.push(units.start..units.end - few()),
            scattered => {
                let longest = if scattered == Tear::Pieces {
                    64u64.div_ceil(unit)
                } else {
                    1
                };
                let mut start = units.start;
                while start < units.end {
                    let end = start + rng.random_range(1..=longest);
                    match (rng.random(), kept.last_mut()) {
                        (true, Some(last)) if last.end == start => last.end = end,
                        (true, _) => kept.push(start..end),
                        (false, _) => {}
                    }
                    start = end;
                }
            }
        }
        let offset = |units: u64| (units * unit).clamp(write.start, write.end);
        let pieces = kept
            .iter()
            .map(|piece| offset(piece.start)..offset(piece.end));
        pieces.filter(|piece| !piece.is_empty()).collect()
    }

    fn chance(&self, index: usize) -> u64 {
        xxh3_64_with_seed(&(index as u64).to_le_bytes(), self.seed.into())
    }
}
