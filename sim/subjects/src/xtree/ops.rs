//! The settings and the operations that an X-tree's Plan has beyond the shared ones.
//!
//! A Plan's coordinates are small integers, so that the model's distances and ties are exact. An
//! axis that a list leaves out is 0, and one that the index does not have is ignored.

use serde::{Deserialize, Serialize};
use strum::VariantNames;
use treefall_core::engine::plan;
use treefall_core::{Action, Bytes, Io, MapOp, Op};
use treefall_disk::is_default;
use treefall_engine::xtree::{Options, XTree};

use super::Experiment;
use crate::file_sizes::FileSizes;
use crate::volume::{End, Site};

const DIMENSIONS_MAX: u8 = 128;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub medium: Site,
    pub dimensions: u8,
    // These five mean what they do in `Options`.
    pub leaf: u8,
    pub fanout: u8,
    pub blocks: u8,
    pub overlap: u8,
    pub budget: Option<u32>,
    pub scale: Scale,
    /// The box that `put` gives a key begins at no more than this on each axis.
    pub spread: u16,
    /// Its sides are no longer than this.
    pub extent: u16,
    pub file: FileSizes,
}

/// A Plan leaves out what is as here, so these are part of its format.
impl Default for Settings {
    fn default() -> Self {
        Self {
            medium: Site::Disk,
            dimensions: 2,
            leaf: 2,
            fanout: 3,
            blocks: 3,
            overlap: 20,
            budget: None,
            scale: Scale::Unit,
            spread: 15,
            extent: 0,
            file: FileSizes::default(),
        }
    }
}

impl plan::Settings for Settings {
    fn validate(&self) -> Result<(), String> {
        if self.dimensions > DIMENSIONS_MAX {
            return Err(format!("`dimensions` may be {DIMENSIONS_MAX} at most"));
        }
        XTree::<()>::with_options(self.options()).map_err(|error| error.to_string())?;
        self.file.validate()
    }
}

impl Settings {
    pub(super) fn options(&self) -> Options {
        Options::new(self.dimensions.into())
            .leaf_capacity(self.leaf.into())
            .fanout(self.fanout.into())
            .supernode_blocks(self.blocks.into())
            .overlap_percent(self.overlap)
            .memory_budget(self.budget_at_open())
    }

    pub(super) fn budget_at_open(&self) -> u64 {
        self.budget.map_or(u64::MAX, u64::from)
    }
}

/// What the engine is given for a Plan's coordinate of 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Scale {
    Unit,
    /// 2¹⁰⁰⁰, whose square overflows.
    Huge,
    /// 2⁻¹⁰⁰⁰, whose square is zero.
    Tiny,
}

impl Scale {
    pub(super) fn factor(self) -> f64 {
        let biased_exponent: u64 = match self {
            Self::Unit => 1023,
            Self::Huge => 2023,
            Self::Tiny => 23,
        };
        f64::from_bits(biased_exponent << 52)
    }
}

/// Which index the operations go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Index {
    Main,
    Other,
    /// In memory. It outlives a crash, as if the application had built it again.
    Draft,
    Snapshot,
}

impl Index {
    /// Those that have a root.
    pub(super) const DURABLE: [Self; 2] = [Self::Main, Self::Other];
    pub(super) const ALL: [Self; 4] = [Self::Main, Self::Other, Self::Draft, Self::Snapshot];

    pub(super) fn name(self) -> &'static str {
        self.into()
    }
}

/// How an entry must stand to the box of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Relation {
    Intersecting,
    Within,
    Containing,
}

/// What is wrong with a box.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Misshape {
    NotANumber,
    Inverted,
    WrongDimensions,
}

#[derive(Clone, Debug, PartialEq, VariantNames, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum XTreeOp {
    /// Inserts a key at the box that begins `at` and has the sides `size`, or moves it there.
    Place {
        key: Bytes,
        value: Bytes,
        #[serde(default)]
        at: Vec<i16>,
        #[serde(default, skip_serializing_if = "is_default")]
        size: Vec<u16>,
    },
    /// Each key is its own value, at the box that `put` would give it.
    BulkLoad {
        keys: Vec<Bytes>,
    },
    Clear {},
    /// Gives each write and each query a box that it must refuse.
    Misuse {
        with: Misshape,
    },
    Query {
        relation: Relation,
        #[serde(default)]
        at: Vec<i16>,
        #[serde(default, skip_serializing_if = "is_default")]
        size: Vec<u16>,
        /// Ascending.
        expect: Option<Vec<Bytes>>,
    },
    Nearest {
        #[serde(default)]
        at: Vec<i16>,
        count: u16,
        expect: Option<Vec<Bytes>>,
    },
    Select {
        index: Index,
    },
    /// Commits the selected index alone, where `commit` commits both.
    Persist {},
    /// Runs `ops` on the selected index and `other`, if there are any, on another, as one transaction.
    Transaction {
        #[serde(default)]
        ops: Vec<InnerOp>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        other: Vec<InnerOp>,
        #[serde(default, skip_serializing_if = "is_default")]
        end: End,
    },
    /// Closes `other`, and converts `draft` into its root.
    Convert {},
    /// Closes the selected index, and migrates its last commit so that each value is its key.
    Migrate {},
    Snapshot {},
    DropSnapshot {},
    Budget {
        bytes: u32,
    },
    Compact {},
    Reclaim {},
    /// Runs what `treefall check` does on the selected index.
    Verify {},
    /// Makes an experiment on a copy of the selected index.
    TryCopy {
        with: Experiment,
    },
    /// What the author expects of the selected index.
    Expect(Expectation),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Expectation {
    pub height: Option<u8>,
    /// How many children each supernode has, parents first.
    pub supernodes: Option<Vec<u16>>,
    /// How many nodes are in memory.
    pub resident: Option<u32>,
    /// How many objects of the volume wait to be deleted.
    pub queued: Option<u32>,
}

/// What a transaction does to an index. Each is as its namesake among the steps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum InnerOp {
    /// With `at`, the key goes to that point.
    Put {
        key: Bytes,
        value: Bytes,
        at: Option<Vec<i16>>,
    },
    Delete {
        key: Bytes,
    },
    Query {
        relation: Relation,
        #[serde(default)]
        at: Vec<i16>,
        #[serde(default, skip_serializing_if = "is_default")]
        size: Vec<u16>,
    },
    Nearest {
        #[serde(default)]
        at: Vec<i16>,
        count: u16,
    },
}

impl Op for XTreeOp {
    fn io(&self) -> Io {
        use XTreeOp::*;
        match self {
            Persist {} | Convert {} | Migrate {} | Compact {} | Reclaim {} => Io::Commits,
            Transaction { .. } => Io::Commits,
            Place { .. } | Query { .. } | Nearest { .. } | Clear {} | Verify {} => Io::Reads,
            BulkLoad { .. } | Misuse { .. } | Select { .. } | Budget { .. } => Io::None,
            Snapshot {} => Io::Reads,
            DropSnapshot {} | TryCopy { .. } | Expect { .. } => Io::None,
        }
    }

    fn plainer(self) -> Vec<Action<Self>> {
        let put = |key, value| MapOp::Put { key, value }.into();
        match self {
            Self::Place { key, value, .. } => vec![put(key, value)],
            Self::BulkLoad { keys } => (keys.into_iter().take(1))
                .map(|key| put(key, "1".into()))
                .collect(),
            Self::Query { .. } | Self::Nearest { .. } => {
                vec![MapOp::range(None, None).into()]
            }
            Self::Persist {} | Self::Transaction { .. } => vec![MapOp::Commit {}.into()],
            _ => Vec::new(),
        }
    }

    fn without_expectations(mut self) -> Option<Self> {
        match &mut self {
            Self::Expect { .. } => return None,
            Self::Query { expect, .. } | Self::Nearest { expect, .. } => *expect = None,
            _ => {}
        }
        Some(self)
    }
}
