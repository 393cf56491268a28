//! The store's record: the named roots of one commit.
//!
//! ```text
//! checksum: u64 | version: u32 | postcard(epoch, roots)
//! ```
//!
//! The first two fields keep their places in every version, so that damage and a newer format can
//! be told apart. The version covers the object frame and each engine's objects too.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::store::ObjectId;
use crate::{Error, Result};

const VERSION: u32 = 1;

/// Counts a volume's commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch(u64);

impl Epoch {
    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Which structure a root holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RootKind {
    /// A [`PersistentTreapMap`](crate::treap::PersistentTreapMap).
    TreapMap,
    /// A [`PersistentTreapSet`](crate::treap::PersistentTreapSet).
    TreapSet,
    /// An [`Art`](crate::art::Art).
    Art,
    /// A [`DurableXTree`](crate::xtree::DurableXTree).
    XTree,
}

/// The order of the variants is part of the format. Encoding through this and [`StoredRoot`] keeps
/// the format out of the public types.
#[derive(Serialize, Deserialize)]
#[serde(remote = "RootKind")]
enum StoredKind {
    TreapMap,
    TreapSet,
    Art,
    XTree,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Root")]
struct StoredRoot {
    #[serde(with = "StoredKind")]
    kind: RootKind,
    object: Option<ObjectId>,
    entries: u64,
    engine_state: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Named(String, #[serde(with = "StoredRoot")] Root);

impl fmt::Display for RootKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TreapMap => "treap map",
            Self::TreapSet => "treap set",
            Self::Art => "radix tree",
            Self::XTree => "X-tree",
        })
    }
}

/// One committed root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    pub(crate) kind: RootKind,
    pub(crate) object: Option<ObjectId>,
    pub(crate) entries: u64,
    /// Whatever else the engine needs in order to carry on where it left off.
    pub(crate) engine_state: Vec<u8>,
}

impl Root {
    /// Which structure this is.
    pub fn kind(&self) -> RootKind {
        self.kind
    }

    /// The object at the top of the structure, or `None` if it is empty.
    pub(crate) fn object(&self) -> Option<ObjectId> {
        self.object
    }

    /// How many entries it holds.
    pub fn entries(&self) -> u64 {
        self.entries
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Catalog {
    pub epoch: Epoch,
    pub roots: BTreeMap<String, Root>,
}

impl Catalog {
    pub(super) fn encode(&self) -> Vec<u8> {
        let roots = self.roots.clone().into_iter();
        let roots: Vec<_> = roots.map(|(name, root)| Named(name, root)).collect();
        let covered = postcard::to_extend(&(self.epoch, roots), VERSION.to_le_bytes().to_vec())
            .expect("a catalog holds nothing that postcard refuses");
        [&xxh3_64(&covered).to_le_bytes()[..], &covered].concat()
    }

    pub(crate) fn decode(record: &[u8]) -> Result<Self> {
        let damaged = |how| Error::Corrupt(format!("the list of roots {how}"));
        let (version, body) = record
            .split_first_chunk()
            .filter(|(stored, covered)| u64::from_le_bytes(**stored) == xxh3_64(covered))
            .and_then(|(_, covered)| covered.split_first_chunk())
            .ok_or_else(|| damaged("fails its checksum"))?;
        match u32::from_le_bytes(*version) {
            found if found > VERSION => Err(Error::NewerFormat {
                part: "the list of roots",
                found,
                supported: VERSION,
            }),
            _ => {
                let (epoch, roots): (_, Vec<Named>) =
                    postcard::from_bytes(body).map_err(|_| damaged("is malformed"))?;
                let roots = roots
                    .into_iter()
                    .map(|Named(name, root)| (name, root))
                    .collect();
                Ok(Self { epoch, roots })
            }
        }
    }
}
