//! What a Plan for a user's engine may say, beyond what every Plan may.

use std::collections::{BTreeMap, BTreeSet};

use KvOp::*;
use serde::{Deserialize, Serialize};
use strum::VariantNames;
use treefall_disk::is_default;
use xxhash_rust::xxh3::xxh3_64;

use super::settings::Choice;
use super::{Change, Table};
use crate::engine::plan;
use crate::linearize::Request;
use crate::{Action, Bytes, Io, Limits, MapOp, Op};

/// It is below the time after which a step counts as a hang.
const WAIT_MILLIS_MAX: u32 = 5000;
const RACE_CALLS_MAX: usize = 10_000;
const RUN_KEYS_MAX: u32 = 1_000_000;
const RUN_BYTES_MAX: u64 = 64 << 20;
/// A key of a [`KeyRun`] is its number in this many bytes, as far as the engine's limits allow.
const RUN_KEY_BYTES: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct PlanSettings {
    pub compare_after: Occasion,
    /// The engine's own. Any that is left out has its default.
    pub engine: BTreeMap<String, Choice>,
    #[serde(skip_serializing_if = "is_default")]
    pub seed: u32,
}

impl plan::Settings for PlanSettings {}

/// When the whole contents are compared. Reading them warms an engine's caches, which can hide a
/// bug. None goes by a step's number, so that removing one step leaves the others as they were.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Occasion {
    #[default]
    Step,
    /// A commit of either kind, an abort, a maintenance task, or a recovery.
    Commit,
    Recovery,
}

/// Holds one snapshot and one iterator. Opening another in it closes the one that was there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Slot(pub u8);

/// An op that has no meaning in a state is skipped.
#[derive(Clone, Debug, PartialEq, VariantNames, Serialize, Deserialize)]
#[serde(
    rename_all = "kebab-case",
    rename_all_fields = "kebab-case",
    deny_unknown_fields
)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum KvOp {
    Abort {},
    Abandon {},
    CommitLazily {},
    Maintain {
        task: String,
    },
    /// Background work goes on for this long, under the step's faults.
    Wait {
        millis: u32,
    },
    DeleteRange {
        from: Option<Bytes>,
        to: Option<Bytes>,
    },
    PutMany {
        keys: KeyRun,
        /// Of each value.
        length: u32,
        #[serde(default, skip_serializing_if = "is_default")]
        seed: u32,
    },
    DeleteMany {
        keys: KeyRun,
    },
    SelectTable {
        #[serde(default)]
        table: Table,
    },
    CreateTable {
        table: String,
    },
    ClearTable {
        table: String,
    },
    DropTable {
        table: String,
    },
    OpenSnapshot {
        #[serde(default, skip_serializing_if = "is_default")]
        slot: Slot,
    },
    SnapshotGet {
        #[serde(default, skip_serializing_if = "is_default")]
        slot: Slot,
        key: Bytes,
    },
    SnapshotRange {
        #[serde(default, skip_serializing_if = "is_default")]
        slot: Slot,
        from: Option<Bytes>,
        to: Option<Bytes>,
    },
    CloseSnapshot {
        #[serde(default, skip_serializing_if = "is_default")]
        slot: Slot,
    },
    OpenIterator {
        #[serde(default, skip_serializing_if = "is_default")]
        slot: Slot,
        from: Option<Bytes>,
        to: Option<Bytes>,
        #[serde(default, skip_serializing_if = "is_default")]
        exclude_from: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        include_to: bool,
    },
    Next {
        #[serde(default, skip_serializing_if = "is_default")]
        slot: Slot,
        #[serde(default = "one", skip_serializing_if = "is_one")]
        count: u32,
        #[serde(default, skip_serializing_if = "is_default")]
        back: bool,
    },
    CloseIterator {
        #[serde(default, skip_serializing_if = "is_default")]
        slot: Slot,
    },
    SetSavepoint {},
    RestoreSavepoint {
        /// How many savepoints to go back beyond the newest, as far as there are any.
        #[serde(default, skip_serializing_if = "is_default")]
        older: u8,
    },
    ReleaseSavepoint {},
    /// Each client makes its calls, one after another. They are gets and writes.
    Race {
        clients: Vec<Vec<Request>>,
    },
}

impl Op for KvOp {
    fn io(&self) -> Io {
        use KvOp::*;
        match self {
            SelectTable { .. } => Io::None,
            CommitLazily {} | Maintain { .. } | Wait { .. } => Io::Commits,
            PutMany { .. } | DeleteMany { .. } | Race { .. } => Io::Commits,
            Next { count: 2.., .. } | DeleteRange { .. } | RestoreSavepoint { .. } => Io::Scans,
            ClearTable { .. } | DropTable { .. } => Io::Scans,
            _ => Io::Reads,
        }
    }

    fn plainer(self) -> Vec<Action<Self>> {
        match self {
            Abandon {} => vec![Action::Own(Abort {})],
            Abort {} | CommitLazily {} | Maintain { .. } | Wait { .. } => {
                vec![MapOp::Commit {}.into()]
            }
            _ => Vec::new(),
        }
    }

    fn validate(&self) -> Result<(), String> {
        match self {
            Self::Wait { millis } if *millis > WAIT_MILLIS_MAX => {
                Err(format!("`millis` may be {WAIT_MILLIS_MAX} at most"))
            }
            Self::PutMany { keys, length, .. }
                if u64::from(keys.count) * u64::from(*length) > RUN_BYTES_MAX =>
            {
                Err(format!("the values may be {RUN_BYTES_MAX} bytes in all"))
            }
            Self::PutMany { keys, .. } | Self::DeleteMany { keys } => keys.validate(),
            Self::Race { clients } if clients.iter().flatten().count() > RACE_CALLS_MAX => {
                Err(format!("a race may have {RACE_CALLS_MAX} calls at most"))
            }
            Self::Race { clients } => clients.iter().flatten().try_for_each(|call| match call {
                Request::Get { .. } => Ok(()),
                Request::Write { entries }
                    if !entries.is_empty()
                        && BTreeSet::from_iter(call.keys()).len() == entries.len() =>
                {
                    Ok(())
                }
                _ => Err(
                    "a client's call is a `get`, or a `write` of one or more different keys"
                        .to_owned(),
                ),
            }),
            _ => Ok(()),
        }
    }
}

/// Numbered keys at even distances.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyRun {
    #[serde(default, skip_serializing_if = "is_default")]
    pub first: u32,
    pub count: u32,
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub every: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub order: Order,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    #[default]
    Ascending,
    Descending,
    Scattered,
}

impl KeyRun {
    fn validate(&self) -> Result<(), String> {
        match (self.count, self.every) {
            (1..=RUN_KEYS_MAX, 1..) => Ok(()),
            _ => Err(format!(
                "`count` may be from 1 to {RUN_KEYS_MAX}, and `every` cannot be 0"
            )),
        }
    }

    fn number(&self, index: u32) -> u64 {
        u64::from(self.first) + u64::from(index) * u64::from(self.every)
    }

    pub(super) fn last(&self) -> u64 {
        self.number(self.count - 1)
    }

    /// How many different numbers the engine's longest key can hold.
    pub(super) fn numbers_within(limits: &Limits) -> u64 {
        1 << (8 * RUN_KEY_BYTES.min(*limits.key.end())).min(63)
    }

    /// Keys ascend as their numbers do.
    pub(super) fn key(number: u64, limits: &Limits) -> Bytes {
        let skipped = RUN_KEY_BYTES.saturating_sub(*limits.key.end());
        let mut key = number.to_be_bytes()[skipped..].to_vec();
        key.resize(key.len().max(*limits.key.start()), 0);
        key.into()
    }

    /// The change of each key, in the run's order. `change` gets the key and its number.
    pub(super) fn changes(
        &self,
        limits: &Limits,
        change: impl Fn(Bytes, u64) -> Change,
    ) -> Vec<Change> {
        let mut numbers = Vec::from_iter((0..self.count).map(|index| self.number(index)));
        match self.order {
            Order::Ascending => {}
            Order::Descending => numbers.reverse(),
            Order::Scattered => numbers.sort_by_cached_key(|it| xxh3_64(&it.to_le_bytes())),
        }
        let change = |number| change(Self::key(number, limits), number);
        numbers.into_iter().map(change).collect()
    }
}

fn one() -> u32 {
    1
}

fn is_one(number: &u32) -> bool {
    *number == 1
}
