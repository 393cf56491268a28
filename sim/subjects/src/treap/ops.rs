//! The settings and the operations that a treap's Plan has beyond the shared ones.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use strum::VariantNames;
use treefall_core::engine::plan;
use treefall_core::{Action, Bytes, Io, MapOp, Op};
use treefall_disk::is_default;

use crate::copy::FileExperiment;
use crate::file_sizes::FileSizes;
use crate::volume::End;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub structure: Structure,
    /// The seed of the priorities.
    pub seed: u32,
    /// Each root's memory budget in bytes when it opens. There is none by default.
    pub budget: Option<u32>,
    /// For `treap-file` alone.
    pub file: FileSizes,
}

impl plan::Settings for Settings {
    fn validate(&self) -> Result<(), String> {
        self.file.validate()
    }
}

/// Which of the four treaps the roots are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Structure {
    #[default]
    Map,
    /// Every value is empty.
    Set,
    /// A commit clones it, and a recovery goes back to the clone.
    MemoryMap,
    MemorySet,
}

impl Structure {
    pub(super) fn is_set(self) -> bool {
        matches!(self, Self::Set | Self::MemorySet)
    }

    pub(super) fn is_persistent(self) -> bool {
        matches!(self, Self::Map | Self::Set)
    }
}

/// The trees that a run has open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum Root {
    Main,
    Other,
    Snapshot,
}

impl Root {
    pub(super) const WRITABLE: [Self; 2] = [Self::Main, Self::Other];
    pub(super) const ALL: [Self; 3] = [Self::Main, Self::Other, Self::Snapshot];
}

/// Each applies to the selected root.
#[derive(Clone, Debug, PartialEq, VariantNames, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum TreapOp {
    /// A `put` that gives the priority.
    Insert {
        key: Bytes,
        #[serde(default, skip_serializing_if = "is_default")]
        value: Bytes,
        priority: u32,
    },
    Update {
        key: Bytes,
        value: Bytes,
    },
    SetPriority {
        key: Bytes,
        priority: u32,
    },
    /// Persists, and then loads `count` keys above the last with `append_sorted`.
    Append {
        count: u8,
        #[serde(default, skip_serializing_if = "is_default")]
        value: Bytes,
    },
    /// A mutating walk. The first rule that matches an entry says what becomes of it.
    Mutate {
        #[serde(default, skip_serializing_if = "is_default")]
        edits: Vec<Rule>,
        stop: Option<Stop>,
    },

    Search {
        key: Bytes,
        stop: Option<Stop>,
    },
    Contains {
        key: Bytes,
    },
    First {},
    Last {},
    /// A range with any kind of bounds, from either end.
    #[serde(rename_all = "kebab-case")]
    Scan {
        from: Option<Bytes>,
        to: Option<Bytes>,
        #[serde(default, skip_serializing_if = "is_default")]
        exclude_from: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        include_to: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        order: Order,
        limit: Option<u32>,
    },
    Visit {
        #[serde(default, skip_serializing_if = "is_default")]
        walk: Walk,
        stop: Option<Stop>,
    },
    Compare {
        with: Root,
        stop: Option<Stop>,
    },

    /// Makes a blob, and adds it to the spares.
    CreateBlob {
        blob: Bytes,
    },
    /// Gives `key` the newest spare, or tries to give it the blob that `from` owns.
    AttachBlob {
        key: Bytes,
        from: Option<Bytes>,
    },
    /// Makes the blob of `key` a spare until the next commit.
    DetachBlob {
        key: Bytes,
    },
    /// Trashes the newest spare, or tries to trash the blob that `key` owns.
    TrashBlob {
        key: Option<Bytes>,
    },
    ReadBlob {
        key: Bytes,
    },

    /// Evicts the subtree of `key`.
    Evict {
        key: Bytes,
    },
    EvictAll {},
    EvictOlderThan {
        seconds: u32,
    },
    EvictOldest {
        percent: u8,
    },
    Budget {
        bytes: u32,
    },
    /// Moves the virtual clock on.
    Tick {
        seconds: u32,
    },

    /// Commits the selected root alone, where `commit` commits both as one.
    Persist {},
    /// Runs `ops` on the selected root and `other`, if there are any, on another, as one transaction.
    Transaction {
        #[serde(default)]
        ops: Vec<InnerOp>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        other: Vec<InnerOp>,
        #[serde(default, skip_serializing_if = "is_default")]
        end: End,
    },
    /// A snapshot can be selected while there is one.
    Select {
        root: Root,
    },
    /// Replaces the snapshot with one of the selected root.
    Snapshot {},
    DropSnapshot {},
    Reclaim {},
    Compact {},
    Verify {},
    /// Drops the root's handle, and with it what is uncommitted, and opens it again.
    Reload {},
    /// Asks for just what a limit allows, and for just more.
    TryLimits {},
    /// Collects, extends, compares and prints a treap in memory.
    TryTraits {},
    /// Makes an experiment on a copy of the store's file, if it has one.
    TryCopy {
        with: FileExperiment,
    },

    /// What the Plan's author says of the tree, and of the I/O of the step before.
    Expect(Expectation),
}

/// Objects are named by their keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Expectation {
    /// Every key, each parent before its left and then its right subtree.
    pub shape: Option<Vec<Bytes>>,
    /// The clean nodes in memory, in order of key, as are the next three.
    pub resident: Option<Vec<Bytes>>,
    pub dirty: Option<Vec<Bytes>>,
    pub evicted: Option<Vec<Bytes>>,
    /// The objects that the next commit will free.
    pub superseded: Option<Vec<Bytes>>,
    /// In the order of the calls, as is `written`.
    pub read: Option<Vec<Bytes>>,
    pub written: Option<Vec<Bytes>>,
    /// In order of key.
    pub freed: Option<Vec<Bytes>>,
}

impl Op for TreapOp {
    fn io(&self) -> Io {
        use TreapOp::*;
        match self {
            Persist {} | Transaction { .. } | Append { .. } | Compact {} | Reclaim {} => {
                Io::Commits
            }
            Evict { .. } | EvictAll {} | EvictOlderThan { .. } | EvictOldest { .. } => Io::None,
            Budget { .. } | Tick { .. } | Select { .. } | Snapshot {} | DropSnapshot {} => Io::None,
            TrashBlob { .. } | TryTraits {} | Expect { .. } => Io::None,
            TryCopy { .. } => Io::None,
            _ => Io::Reads,
        }
    }

    fn plainer(self) -> Vec<Action<Self>> {
        use TreapOp::*;
        match self {
            Insert { key, value, .. } | Update { key, value } => {
                vec![MapOp::Put { key, value }.into()]
            }
            Search { key, .. } | Contains { key } => vec![MapOp::get(key).into()],
            Scan { from, to, .. } => vec![MapOp::range(from, to).into()],
            Persist {} | Transaction { .. } | Append { .. } => vec![MapOp::Commit {}.into()],
            Evict { .. } | EvictOlderThan { .. } | EvictOldest { .. } | Budget { .. } => {
                vec![Action::Own(EvictAll {})]
            }
            _ => Vec::new(),
        }
    }

    fn validate(&self) -> Result<(), String> {
        match self {
            Self::EvictOldest { percent: 101.. } => Err("`percent` may be 100 at most".to_owned()),
            _ => Ok(()),
        }
    }

    fn without_expectations(self) -> Option<Self> {
        (!matches!(self, Self::Expect { .. })).then_some(self)
    }
}

/// What a transaction does to a root. Each is as its namesake among the steps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum InnerOp {
    Put {
        key: Bytes,
        #[serde(default)]
        value: Bytes,
        priority: Option<u32>,
    },
    Delete {
        key: Bytes,
    },
    /// Also reads the key's blob.
    Get {
        key: Bytes,
    },
    Range {
        from: Option<Bytes>,
        to: Option<Bytes>,
    },
    CreateBlob {
        blob: Bytes,
    },
    AttachBlob {
        key: Bytes,
    },
    DetachBlob {
        key: Bytes,
    },
    TrashBlob {},
}

/// What a mutating walk does to the entries that match.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rule {
    /// Match only this key.
    pub key: Option<Bytes>,
    /// Match only the first entry, and each this many after it.
    pub every: Option<NonZeroU32>,
    pub value: Option<Bytes>,
    pub priority: Option<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub remove: bool,
    /// Trash the entry's blob, if it has one.
    #[serde(skip_serializing_if = "is_default")]
    pub trash: bool,
}

impl Rule {
    pub(super) fn matches(&self, key: &Bytes, position: usize) -> bool {
        self.key.as_ref().is_none_or(|only| only == key)
            && self
                .every
                .is_none_or(|every| position.is_multiple_of(every.get() as usize))
    }
}

/// Has a callback return an error, or panic, once `after` calls of it have gone well.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Stop {
    pub after: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub panic: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Order {
    #[default]
    Forward,
    Backward,
    /// From each end in turn.
    Inward,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Walk {
    #[default]
    Hybrid,
    InMemory,
    PostOrder,
}
