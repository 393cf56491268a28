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

/// What is left of one unsynced change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all_fields = "kebab-case")]
pub enum Surviving {
    #[serde(rename = "lost")]
    Nothing,
    #[serde(rename = "kept")]
    All,
    #[serde(untagged)]
    Halfway(Halfway),
    /// These bytes of a write, which ascend and do not touch. Of a cut that is lost, the bytes that it
    /// has zeroed all the same.
    #[serde(untagged)]
    Part {
        pieces: Vec<Range<u64>>,
        /// The length that a write gives its file, with zeros for what is lost, or 0 if the length stays
        /// as it was. By default the file is long enough for the last piece.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        length: Option<u64>,
    },
}

/// A change that is no write, and that a crash leaves half made. Btrfs has been seen to do each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Halfway {
    /// A file that was renamed into another directory has its old name too.
    BothNames,
    /// A file that was renamed into another directory has only its old name, and the one that it
    /// replaced there is gone all the same.
    NoTarget,
    /// A file has left a name, and the one that it had replaced there is back.
    OldTarget,
    /// A file is cut, but the rest of its last block is not zeroed. So the old bytes show when it grows.
    OldTail,
}

impl Surviving {
    pub fn fate(&self) -> Fate {
        match self {
            Self::Nothing => Fate::Lost,
            Self::All => Fate::Kept,
            Self::Halfway(_) | Self::Part { .. } => Fate::Torn,
        }
    }

    pub(crate) fn pieces(&self, span: &Range<u64>) -> Vec<Range<u64>> {
        match self {
            Self::Nothing | Self::Halfway(_) => Vec::new(),
            Self::All => vec![span.clone()],
            Self::Part { pieces, .. } => pieces.clone(),
        }
    }

    /// The least length that a write of `span` leaves its file with.
    pub(crate) fn length(&self, span: &Range<u64>) -> u64 {
        match self {
            Self::Nothing | Self::Halfway(_) => 0,
            Self::All => span.end,
            Self::Part { pieces, length } => length.or(pieces.last().map(|it| it.end)).unwrap_or(0),
        }
    }

    pub(crate) fn of(pieces: Vec<Range<u64>>, span: &Range<u64>, length: Option<u64>) -> Self {
        let last = pieces.last().map_or(0, |it| it.end);
        match (&pieces[..], length.filter(|&it| it != last)) {
            ([], None) => Self::Nothing,
            ([whole], None) if whole == span => Self::All,
            (_, length) => Self::Part { pieces, length },
        }
    }
}

/// Which unsynced changes survive, as a Plan says it. A [`Loss`](crate::model::Loss) is what that
/// comes to in one crash.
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
    /// The same, with the very bytes that survive of each torn write.
    #[serde(untagged)]
    Exact(Vec<Surviving>),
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
    /// All but one atomic unit in the middle.
    Hole,
    /// None of the bytes, though the file may keep the length that the write gave it. A cut leaves its
    /// length, and zeroes nothing.
    Empty,
    /// One half of a change that has two. A write leaves its bytes and not its length, a cut zeroes the
    /// rest of a block and leaves the old length, and a move to another directory leaves both names.
    Half,
}

impl Tear {
    /// The tears that a search tries on each write, each with whether an append keeps its length.
    pub const SEARCHED: [(Self, bool); 8] = {
        use Tear::*;
        [
            (Prefix, false),
            (Empty, true),
            (Headless, false),
            (Tailless, false),
            (Head, false),
            (Hole, true),
            (Prefix, true),
            (Half, false),
        ]
    };

    /// Those that a crash by chance draws from. None favours a part of a write.
    pub const DRAWN: [Self; 8] = {
        use Tear::*;
        [Prefix, Suffix, Pieces, Bytes, Sectors, Pages, Empty, Half]
    };

    /// The parts of `write` that survive. They ascend and do not touch, and cuts fall on multiples of
    /// `atomic_unit`. Without a `seed`, a cut is in the middle, and a few bytes are one unit.
    pub fn pieces(
        self,
        write: &Range<u64>,
        atomic_unit: u64,
        seed: Option<u64>,
    ) -> Vec<Range<u64>> {
        let unit = match self {
            Self::Sectors => atomic_unit.max(512),
            Self::Pages => atomic_unit.max(4096),
            _ => atomic_unit.max(1),
        };
        let (first, end) = (write.start / unit, write.end.div_ceil(unit));
        let mut rng = ChaCha8Rng::seed_from_u64(seed.unwrap_or_default());
        let cut = |rng: &mut ChaCha8Rng| match seed {
            Some(_) => rng.random_range(first + 1..end),
            None => first.midpoint(end),
        };
        let few = |rng: &mut ChaCha8Rng| {
            let most = seed.map_or(1, |_| 1 << rng.random_range(0..=EDGE_UNITS_MAX.ilog2()));
            rng.random_range(1..=most.min(end - first - 1))
        };
        let mut kept = Vec::new();
        match self {
            Self::Pieces | Self::Bytes | Self::Sectors | Self::Pages => {
                let longest = if self == Self::Pieces {
                    64u64.div_ceil(unit)
                } else {
                    1
                };
                let mut start = first;
                while start < end {
                    let piece = start..start + rng.random_range(1..=longest);
                    start = piece.end;
                    kept.extend(rng.random::<bool>().then_some(piece));
                }
            }
            Self::Empty => {}
            _ if end - first < 2 => {}
            Self::Prefix | Self::Half => kept.push(first..cut(&mut rng)),
            Self::Suffix => kept.push(cut(&mut rng)..end),
            Self::Head => kept.push(first..first + few(&mut rng)),
            Self::Headless => kept.push(first + few(&mut rng)..end),
            Self::Tail => kept.push(end - few(&mut rng)..end),
            Self::Tailless => kept.push(first..end - few(&mut rng)),
            Self::Hole => {
                let hole = cut(&mut rng);
                kept.extend([first..hole, hole + 1..end]);
            }
        }
        bytes_of_units(kept, write, unit)
    }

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
            Keep::Exact(parts) => parts.get(index).map_or(Fate::Lost, Surviving::fate),
        }
    }

    /// The parts that survive of the torn write at `index`, which covers the offsets `write`.
    ///
    /// They ascend and do not touch. Cuts fall on multiples of `atomic_unit`.
    pub fn pieces(&self, index: usize, write: Range<u64>, atomic_unit: u64) -> Vec<Range<u64>> {
        match self.exact(index) {
            Some(Surviving::Part { pieces, .. }) => {
                let unit = atomic_unit.max(1);
                let units = pieces
                    .iter()
                    .map(|it| it.start / unit..it.end.div_ceil(unit));
                let mut units = Vec::from_iter(units);
                units.sort_by_key(|it| it.start);
                bytes_of_units(units, &write, unit)
            }
            _ => self
                .tear
                .pieces(&write, atomic_unit, Some(self.chance(index))),
        }
    }

    /// Whether the torn write at `index` keeps the length that it gave its file.
    pub fn keeps_length(&self, index: usize) -> bool {
        (self.seed as usize ^ index) % 2 == 1
    }

    /// What survives of the torn write at `index`, which covers `write` and `grew` its file or not.
    pub(crate) fn part(
        &self,
        index: usize,
        write: &Range<u64>,
        grew: bool,
        atomic_unit: u64,
    ) -> Surviving {
        let length = match self.exact(index) {
            Some(Surviving::Part { length, .. }) => length.map(|it| it.min(write.end)),
            _ => (grew && self.keeps_length(index)).then_some(write.end),
        };
        let pieces = self.pieces(index, write.clone(), atomic_unit);
        Surviving::Part { pieces, length }
    }

    pub(crate) fn is_beyond_list(&self, index: usize) -> bool {
        match &self.keep {
            Keep::Listed(fates) => index >= fates.len(),
            Keep::Exact(parts) => index >= parts.len(),
            _ => false,
        }
    }

    pub(crate) fn exact(&self, index: usize) -> Option<&Surviving> {
        match &self.keep {
            Keep::Exact(parts) => parts.get(index),
            _ => None,
        }
    }

    fn chance(&self, index: usize) -> u64 {
        xxh3_64_with_seed(&(index as u64).to_le_bytes(), self.seed.into())
    }
}

/// The bytes of `write` that lie in the runs of `units`, which ascend. Runs that touch are joined.
pub fn bytes_of_units(
    units: impl IntoIterator<Item = Range<u64>>,
    write: &Range<u64>,
    unit: u64,
) -> Vec<Range<u64>> {
    let offset = |units: u64| units.saturating_mul(unit).clamp(write.start, write.end);
    let mut pieces: Vec<Range<u64>> = Vec::new();
    for piece in units.into_iter().map(|it| offset(it.start)..offset(it.end)) {
        match pieces.last_mut() {
            _ if piece.is_empty() => {}
            Some(last) if last.end >= piece.start => last.end = last.end.max(piece.end),
            _ => pieces.push(piece),
        }
    }
    pieces
}
