//! The store's record: the named roots of one commit.
//!
//! ```text
//! checksum: u64 | version: u32 | postcard(epoch, roots) | postcard(types, each root's place in them)
//! ```
//!
//! The first two fields keep their places in every version, so that damage and a newer format can
//! be told apart. The version covers the object frame and each engine's objects too.
//! Version 1 ends after the roots, and is what a volume has while none of them records its types.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::types::Types;
use crate::store::ObjectId;
use crate::{Error, Result};

const VERSION: u32 = 2;
const VERSION_UNTYPED: u32 = 1;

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
    #[serde(skip)]
    types: Option<Arc<Types>>,
}

#[derive(Deserialize)]
struct Named(String, #[serde(with = "StoredRoot")] Root);

#[derive(Serialize)]
struct NamedRef<'a>(&'a str, #[serde(with = "StoredRoot")] &'a Root);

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
    /// `None` in a radix tree, and in a root that was last committed in version 1.
    pub(crate) types: Option<Arc<Types>>,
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
    /// The objects that hold the roots' types, each once.
    pub(super) fn type_objects(&self) -> BTreeSet<ObjectId> {
        let types = self.roots.values().filter_map(|root| root.types.as_ref());
        types.filter_map(|types| types.object()).collect()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        // Roots with the same types share one allocation. Place 0 stands for no types.
        let (mut table, mut places) = (Vec::<&Types>::new(), Vec::with_capacity(self.roots.len()));
        for root in self.roots.values() {
            places.push(root.types.as_deref().map_or(0, |types| {
                let known = table.iter().position(|&it| std::ptr::eq(it, types));
                known.map(|index| index + 1).unwrap_or_else(|| {
                    table.push(types);
                    table.len()
                })
            }));
        }
        let roots = Vec::from_iter(self.roots.iter().map(|(name, root)| NamedRef(name, root)));
        let header = |version: u32| version.to_le_bytes().to_vec();
        let covered = if table.is_empty() {
            postcard::to_extend(&(self.epoch, roots), header(VERSION_UNTYPED))
        } else {
            postcard::to_extend(&(self.epoch, roots, table, places), header(VERSION))
        };
        let covered = covered.expect("a catalog holds nothing that postcard refuses");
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
            version => Self::parse(version, body).ok_or_else(|| damaged("is malformed")),
        }
    }

    fn parse(version: u32, body: &[u8]) -> Option<Self> {
        let ((epoch, mut roots), rest) = postcard::take_from_bytes::<(_, Vec<Named>)>(body).ok()?;
        if version > VERSION_UNTYPED {
            let (table, places): (Vec<Types>, Vec<usize>) = postcard::from_bytes(rest).ok()?;
            let table = Vec::from_iter(table.into_iter().map(Arc::new));
            if places.len() != roots.len() {
                return None;
            }
            for (Named(_, root), place) in roots.iter_mut().zip(places) {
                if let Some(index) = place.checked_sub(1) {
                    root.types = Some(Arc::clone(table.get(index)?));
                }
            }
        }
        let roots = roots.into_iter().map(|Named(name, root)| (name, root));
        Some(Self {
            epoch,
            roots: roots.collect(),
        })
    }
}
