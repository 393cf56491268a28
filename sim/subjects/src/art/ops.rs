//! The settings and the operations that a radix tree's Plan has beyond the shared ones.

use serde::{Deserialize, Serialize};
use strum::VariantNames;
use treefall_core::engine::plan;
use treefall_core::{Action, Bytes, Io, MapOp, Op};
use treefall_disk::is_default;
use treefall_engine::art::{self, Options};

use super::Experiment;
use crate::file_sizes::FileSizes;
use crate::volume::{End, Site};

/// The sizes are in bytes, and mean what they do in [`Options`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// On a disk it has a log, which `commit` syncs. On a store `commit` makes a checkpoint.
    pub medium: Site,
    pub durability: Durability,
    pub frame: u32,
    pub budget: u32,
    pub log: u32,
    pub file: FileSizes,
}

/// A Plan leaves out what is as here, so these are part of its format.
impl Default for Settings {
    fn default() -> Self {
        Self {
            medium: Site::Disk,
            durability: Durability::Written,
            frame: 256,
            budget: 16 << 20,
            log: 16 << 20,
            file: FileSizes::default(),
        }
    }
}

impl plan::Settings for Settings {
    fn validate(&self) -> Result<(), String> {
        if !(64..=4 << 20).contains(&self.frame) {
            return Err("`frame` must be from 64 bytes to 4 MiB".to_owned());
        }
        self.file.validate()
    }
}

impl Settings {
    /// All but the file system.
    pub(super) fn options(&self) -> Options {
        Options::new()
            .frame_bytes(self.frame as usize)
            .memory_budget(self.budget.into())
            .log_bytes(self.log.into())
            .durability(match self.durability {
                Durability::Synced => art::Durability::Synced,
                Durability::Written => art::Durability::Written,
                Durability::Buffered => art::Durability::Buffered,
            })
    }

    /// The durability of a write, if there is a log.
    pub(super) fn logging(&self) -> Option<Durability> {
        (self.medium == Site::Disk).then_some(self.durability)
    }
}

/// As [`art::Durability`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Durability {
    Synced,
    Written,
    Buffered,
}

#[derive(Clone, Debug, PartialEq, VariantNames, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum ArtOp {
    PutIfAbsent {
        key: Bytes,
        value: Bytes,
    },
    /// Either value is left out to mean that the key has none.
    CompareAndSwap {
        key: Bytes,
        old: Option<Bytes>,
        value: Option<Bytes>,
    },
    Rename(Rename),
    Batch {
        changes: Vec<Change>,
    },
    Transaction {
        calls: Vec<Call>,
        #[serde(default, skip_serializing_if = "is_default")]
        end: End,
    },
    LongestPrefix {
        key: Bytes,
    },
    List {
        #[serde(default, skip_serializing_if = "is_default")]
        prefix: Bytes,
        after: Option<Bytes>,
        /// One byte.
        delimiter: Option<Bytes>,
        expect: Option<Vec<Bytes>>,
    },
    /// Takes more keys from a listing that stays open between steps. It starts one if need be.
    Advance {
        count: u16,
    },
    Checkpoint {},
    Compact {},
    Stats {},
    /// Sets the budget for each later opening. A smaller one can force a checkpoint in mid-replay.
    NextBudget {
        bytes: u32,
    },
    /// Makes an experiment on a copy of the directory, if there is one.
    TryCopy {
        with: Experiment,
    },
    /// What the author expects of the frames. Each list has their paths, ascending.
    Expect {
        frames: Option<Vec<Bytes>>,
        dirty: Option<Vec<Bytes>>,
        evicted: Option<Vec<Bytes>>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rename {
    pub from: Bytes,
    pub to: Bytes,
    #[serde(default, skip_serializing_if = "is_default")]
    pub force: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listing {
    #[serde(default, skip_serializing_if = "is_default")]
    pub prefix: Bytes,
    pub after: Option<Bytes>,
    /// One byte.
    pub delimiter: Option<Bytes>,
}

impl Listing {
    pub(super) fn delimiter(&self) -> Option<u8> {
        self.delimiter.as_ref()?.first().copied()
    }
}

/// One part of a batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum Change {
    Put { key: Bytes, value: Bytes },
    Delete { key: Bytes },
    Rename(Rename),
}

/// One call in a transaction. A rename that is refused does not end it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) enum Call {
    Get {
        key: Bytes,
    },
    LongestPrefix {
        key: Bytes,
    },
    List(Listing),
    Put {
        key: Bytes,
        value: Bytes,
    },
    Delete {
        key: Bytes,
    },
    Rename(Rename),
    /// Gets the key through the tree's own handle, and then tries to delete it that way.
    Reenter {
        key: Bytes,
    },
}

impl From<Change> for Call {
    fn from(change: Change) -> Self {
        match change {
            Change::Put { key, value } => Self::Put { key, value },
            Change::Delete { key } => Self::Delete { key },
            Change::Rename(rename) => Self::Rename(rename),
        }
    }
}

impl Call {
    /// What it asks to change, if anything.
    pub(super) fn change(&self) -> Option<Change> {
        match self.clone() {
            Self::Put { key, value } => Some(Change::Put { key, value }),
            Self::Delete { key } => Some(Change::Delete { key }),
            Self::Rename(rename) => Some(Change::Rename(rename)),
            _ => None,
        }
    }

    pub(super) fn keys_written(&self) -> Vec<&Bytes> {
        match self {
            Self::Put { key, .. } | Self::Delete { key } | Self::Reenter { key } => vec![key],
            Self::Rename(it) => vec![&it.from, &it.to],
            Self::Get { .. } | Self::LongestPrefix { .. } | Self::List(_) => Vec::new(),
        }
    }
}

impl Change {
    /// Gives `key` the `value`, or with none deletes it.
    pub(super) fn setting(key: Bytes, value: Option<Bytes>) -> Self {
        match value {
            Some(value) => Self::Put { key, value },
            None => Self::Delete { key },
        }
    }

    /// The step that makes it by itself.
    pub(super) fn action(self) -> Action<ArtOp> {
        match self {
            Self::Put { key, value } => MapOp::Put { key, value }.into(),
            Self::Delete { key } => MapOp::Delete { key }.into(),
            Self::Rename(rename) => Action::Own(ArtOp::Rename(rename)),
        }
    }

    fn keys(&self) -> Vec<&Bytes> {
        match self {
            Self::Put { key, .. } | Self::Delete { key } => vec![key],
            Self::Rename(it) => vec![&it.from, &it.to],
        }
    }

    /// What it takes in a log record.
    pub(super) fn encoded_bytes(&self) -> usize {
        match self {
            Self::Delete { key } => 5 + key.len(),
            Self::Put { key, value } => 9 + key.len() + value.len(),
            Self::Rename(it) => 9 + it.from.len() + it.to.len(),
        }
    }
}

impl ArtOp {
    pub(super) fn keys_written(&self) -> Vec<&Bytes> {
        match self {
            Self::PutIfAbsent { key, .. } | Self::CompareAndSwap { key, .. } => vec![key],
            Self::Rename(it) => vec![&it.from, &it.to],
            Self::Batch { changes } => changes.iter().flat_map(Change::keys).collect(),
            Self::Transaction { calls, .. } => calls.iter().flat_map(Call::keys_written).collect(),
            _ => Vec::new(),
        }
    }
}

fn validate_delimiter(delimiter: Option<&Bytes>) -> Result<(), String> {
    match delimiter.is_none_or(|bytes| bytes.len() == 1) {
        true => Ok(()),
        false => Err("`delimiter` must be one byte".to_owned()),
    }
}

fn validate_size(what: &str, changes: &[Change]) -> Result<(), String> {
    let limit = art::BATCH_BYTES_MAX;
    match changes.iter().map(Change::encoded_bytes).sum::<usize>() <= limit {
        true => Ok(()),
        false => Err(format!("{what} may have {limit} bytes at most")),
    }
}

impl Op for ArtOp {
    fn io(&self) -> Io {
        use ArtOp::*;
        match self {
            PutIfAbsent { .. } | CompareAndSwap { .. } | Rename { .. } | Batch { .. } => {
                Io::Commits
            }
            Transaction { .. } | Checkpoint {} | Compact {} => Io::Commits,
            LongestPrefix { .. } | List { .. } | Advance { .. } | Stats {} => Io::Reads,
            NextBudget { .. } | TryCopy { .. } | Expect { .. } => Io::None,
        }
    }

    fn plainer(self) -> Vec<Action<Self>> {
        let plain = Change::action;
        match self {
            Self::PutIfAbsent { key, value } => vec![MapOp::Put { key, value }.into()],
            Self::CompareAndSwap { key, value, .. } => vec![Change::setting(key, value).action()],
            Self::Batch { changes } => changes.into_iter().map(plain).collect(),
            Self::Transaction { calls, .. } => {
                calls.iter().filter_map(Call::change).map(plain).collect()
            }
            Self::LongestPrefix { key } => vec![MapOp::get(key).into()],
            Self::Compact {} => vec![Action::Own(Self::Checkpoint {})],
            Self::Checkpoint {} => vec![MapOp::Commit {}.into()],
            _ => Vec::new(),
        }
    }

    fn validate(&self) -> Result<(), String> {
        match self {
            Self::List { delimiter, .. } => validate_delimiter(delimiter.as_ref()),
            Self::Batch { changes } => validate_size("a batch", changes),
            Self::Transaction { calls, .. } => {
                for call in calls {
                    if let Call::List(Listing { delimiter, .. }) = call {
                        validate_delimiter(delimiter.as_ref())?;
                    }
                }
                let changes = Vec::from_iter(calls.iter().filter_map(Call::change));
                validate_size("a transaction", &changes)
            }
            _ => Ok(()),
        }
    }

    fn without_expectations(mut self) -> Option<Self> {
        match &mut self {
            Self::Expect { .. } => return None,
            Self::List { expect, .. } => *expect = None,
            _ => {}
        }
        Some(self)
    }
}
