//! The operations that every subject shares.

use std::fmt::Debug;
use std::ops::Bound;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strum::VariantNames;
use treefall_disk::fault::{Keep, Tear};
use treefall_disk::is_default;

use super::{Action, Bytes};
use crate::Io;

/// A family of operations: an enum whose variants each have named fields or one struct, in kebab case.
pub trait Op:
    Clone + Debug + PartialEq + Serialize + DeserializeOwned + VariantNames + Send + Sync + 'static
{
    /// Says what is wrong with arguments that have the right types.
    fn validate(&self) -> Result<(), String> {
        Ok(())
    }

    /// What I/O to expect of it, so that faults can aim at that.
    fn io(&self) -> Io;

    /// Actions that do a part of what it does, for the shrinker to try in its place.
    fn plainer(self) -> Vec<Action<Self>> {
        Vec::new()
    }

    /// The same with its clients changing over at other points, for when the steps before it have changed.
    fn retimed(&self) -> Vec<Self> {
        Vec::new()
    }

    /// The operation without its written expectations, or `None` if it is nothing else.
    fn without_expectations(self) -> Option<Self> {
        Some(self)
    }
}

/// The sizes and other choices that one run of a subject has throughout.
pub trait Settings: Clone + Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    fn validate(&self) -> Result<(), String> {
        Ok(())
    }
}

/// What happens to the engine's process and to its medium.
#[derive(Clone, Debug, PartialEq, VariantNames, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[strum(serialize_all = "kebab-case")]
pub enum LifeOp {
    /// Creates the engine, under this step's faults. Any other first step creates it without any.
    Open {},
    /// A clean close, and then recovery.
    Reopen {},
    /// A loss of power, and then recovery.
    Crash {
        #[serde(default, skip_serializing_if = "is_default")]
        keep: Keep,
        #[serde(default, skip_serializing_if = "is_default")]
        tear: Tear,
        #[serde(default, skip_serializing_if = "is_default")]
        seed: u32,
    },
    /// The death of the process, which the cache outlives, and then recovery.
    Kill {},
    /// One unsynced change or delayed delete reaches the medium.
    WriteBack {
        #[serde(default, skip_serializing_if = "is_default")]
        pick: u32,
    },
    /// The cache forgets what a failed sync dropped.
    DropCache {},
    /// All rot is repaired.
    Heal {},
    /// From now on the disk holds `free` bytes more than it does now.
    LimitDisk {
        #[serde(default)]
        free: u32,
    },
    /// The disk holds any amount again.
    UnlimitDisk {},
}

impl LifeOp {
    /// A crash that loses all that is not synced.
    pub(crate) fn total_loss() -> Self {
        Self::Crash {
            keep: Keep::None,
            tear: Tear::default(),
            seed: 0,
        }
    }
}

impl Op for LifeOp {
    fn io(&self) -> Io {
        match self {
            Self::Open {} | Self::Reopen {} | Self::Crash { .. } | Self::Kill {} => Io::Recovers,
            _ => Io::None,
        }
    }
}

/// What every ordered map can do.
#[derive(Clone, Debug, PartialEq, VariantNames, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[strum(serialize_all = "kebab-case")]
pub enum MapOp {
    Put {
        key: Bytes,
        value: Bytes,
    },
    Get {
        key: Bytes,
        expect: Option<Bytes>,
        #[serde(default, skip_serializing_if = "is_default")]
        absent: bool,
    },
    Delete {
        key: Bytes,
    },
    /// The keys from `from`, inclusive, to `to`, exclusive.
    Range {
        from: Option<Bytes>,
        to: Option<Bytes>,
        expect: Option<Vec<Bytes>>,
    },
    /// Durable when it returns.
    Commit {},
}

impl MapOp {
    pub fn get(key: Bytes) -> Self {
        Self::Get {
            key,
            expect: None,
            absent: false,
        }
    }

    /// An action that deletes each of `keys`.
    pub fn deleting<'a, O>(
        keys: impl Iterator<Item = &'a Bytes>,
    ) -> impl Iterator<Item = Action<O>> {
        keys.cloned().map(|key| Self::Delete { key }.into())
    }

    pub fn range(from: Option<Bytes>, to: Option<Bytes>) -> Self {
        Self::Range {
            from,
            to,
            expect: None,
        }
    }
}

impl Op for MapOp {
    fn io(&self) -> Io {
        match self {
            Self::Commit {} => Io::Commits,
            _ => Io::Reads,
        }
    }

    fn validate(&self) -> Result<(), String> {
        match self {
            Self::Get {
                expect: Some(_),
                absent: true,
                ..
            } => Err("`get` cannot have both `expect` and `absent = true`".to_owned()),
            _ => Ok(()),
        }
    }

    fn without_expectations(self) -> Option<Self> {
        Some(match self {
            Self::Get { key, .. } => Self::get(key),
            Self::Range { from, to, .. } => Self::range(from, to),
            other => other,
        })
    }
}

/// One end of a range, as an op gives it.
pub fn bound<T>(key: Option<T>, is_included: bool) -> Bound<T> {
    match (key, is_included) {
        (None, _) => Bound::Unbounded,
        (Some(key), true) => Bound::Included(key),
        (Some(key), false) => Bound::Excluded(key),
    }
}
