//! What a client can ask of a map, and what that means.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use strum::EnumDiscriminants;
use treefall_disk::is_default;

use super::transaction::Transaction;
use crate::{Bytes, MapOp, Reply};

pub type Contents = BTreeMap<Bytes, Bytes>;

/// Each write answers with the value that its key had.
#[derive(Clone, Debug, PartialEq, EnumDiscriminants, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
#[strum_discriminants(name(Kind), vis(pub), derive(strum::Display))]
#[strum_discriminants(strum(serialize_all = "kebab-case"))]
pub enum Request {
    Get {
        key: Bytes,
    },
    Put {
        key: Bytes,
        value: Bytes,
    },
    Delete {
        key: Bytes,
    },
    PutIfAbsent {
        key: Bytes,
        value: Bytes,
    },
    /// Adds to the end of the key's value, if it has one.
    Append {
        key: Bytes,
        value: Bytes,
    },
    /// Replaces any value that `to` has.
    Rename {
        from: Bytes,
        to: Bytes,
    },
    /// From `from`, inclusive, to `to`, exclusive.
    Range {
        from: Option<Bytes>,
        to: Option<Bytes>,
        #[serde(default, skip_serializing_if = "is_default")]
        reverse: bool,
    },
    Transaction(Transaction),
    /// Each entry is of another key. They take effect together, and the answer says nothing.
    Write {
        entries: Vec<Entry>,
    },
    Commit {},
    Evict {},
    Checkpoint {},
    Compact {},
}

/// With no value, it deletes its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub key: Bytes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    /// For a rename, `None` says that there was nothing to rename.
    Value(Option<Bytes>),
    Pairs(Vec<(Bytes, Bytes)>),
}

impl Request {
    /// Does to `contents` what an engine should, and gives the answer that it should.
    pub fn apply(&self, contents: &mut Contents) -> Answer {
        Answer::Value(match self.clone() {
            Self::Get { key } => contents.get(&key).cloned(),
            Self::Put { key, value } => contents.insert(key, value),
            Self::Delete { key } => contents.remove(&key),
            Self::PutIfAbsent { key, value } => {
                let old = contents.get(&key).cloned();
                contents.entry(key).or_insert(value);
                old
            }
            Self::Append { key, value } => (contents.get_mut(&key))
                .map(|old| std::mem::replace(old, [&old[..], &value].concat().into())),
            Self::Rename { from, to } => match contents.remove(&from) {
                Some(value) => {
                    contents.insert(to, value);
                    return Answer::Done;
                }
                None => None,
            },
            Self::Range { reverse, .. } => {
                let mut pairs = Vec::from_iter(contents.clone());
                pairs.retain(|(key, _)| self.covers(key));
                if reverse {
                    pairs.reverse();
                }
                return Answer::Pairs(pairs);
            }
            Self::Transaction(transaction) => {
                let found = contents.get(&transaction.read).cloned();
                let changes = transaction.changes(found.as_deref());
                for (key, value) in changes.into_iter().filter(|_| !transaction.rollback) {
                    match value {
                        Some(value) => contents.insert(key.clone(), value),
                        None => contents.remove(key),
                    };
                }
                found
            }
            Self::Write { entries } => {
                for Entry { key, value } in entries {
                    match value {
                        Some(value) => contents.insert(key, value),
                        None => contents.remove(&key),
                    };
                }
                return Answer::Done;
            }
            Self::Commit {} | Self::Evict {} | Self::Checkpoint {} | Self::Compact {} => {
                return Answer::Done;
            }
        })
    }

    /// As [`apply`](Self::apply). Returns whether `answer` is right. Some engines do not tell the value
    /// that a write has replaced.
    pub(super) fn fits(&self, contents: &mut Contents, answer: &Answer) -> bool {
        let is_blind = matches!(
            self,
            Self::Put { .. } | Self::Append { .. } | Self::Delete { .. }
        ) && *answer == Answer::Done;
        self.apply(contents) == *answer || is_blind
    }

    /// Whether it is a range that `key` is in.
    pub fn covers(&self, key: &[u8]) -> bool {
        let Self::Range { from, to, .. } = self else {
            return false;
        };
        from.as_deref().is_none_or(|from| from <= key) && to.as_deref().is_none_or(|to| key < to)
    }

    /// The keys that it reads or writes by name.
    pub fn keys(&self) -> Vec<&Bytes> {
        match self {
            Self::Get { key }
            | Self::Put { key, .. }
            | Self::Delete { key }
            | Self::PutIfAbsent { key, .. }
            | Self::Append { key, .. } => vec![key],
            Self::Rename { from, to } => vec![from, to],
            Self::Transaction(transaction) => transaction.keys(),
            Self::Write { entries } => entries.iter().map(|it| &it.key).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether `answer` shows that it wrote something.
    pub(super) fn wrote(&self, answer: &Answer) -> bool {
        let found_nothing = *answer == Answer::Value(None);
        match self {
            Self::Put { .. } | Self::Write { .. } => true,
            Self::PutIfAbsent { .. } => found_nothing,
            Self::Delete { .. } | Self::Append { .. } => !found_nothing,
            Self::Rename { from, to } => !found_nothing && from != to,
            Self::Transaction(it) => {
                let deleted = !found_nothing && it.delete.contains(&it.read);
                !it.rollback && (deleted || !it.put.is_empty())
            }
            _ => false,
        }
    }

    /// Whether it is a transaction that means to commit.
    pub(super) fn commits_its_writes(&self) -> bool {
        matches!(self, Self::Transaction(transaction) if !transaction.rollback)
    }

    /// The shared operation that comes nearest.
    pub fn plainest(self) -> Option<MapOp> {
        Some(match self {
            Self::Get { key } => MapOp::get(key),
            Self::Put { key, value }
            | Self::PutIfAbsent { key, value }
            | Self::Append { key, value } => MapOp::Put { key, value },
            Self::Delete { key } => MapOp::Delete { key },
            Self::Range { from, to, .. } => MapOp::range(from, to),
            Self::Commit {} | Self::Checkpoint {} => MapOp::Commit {},
            Self::Transaction(Transaction { mut put, value, .. }) => {
                let key = put.pop()?;
                MapOp::Put { key, value }
            }
            Self::Write { mut entries } => match entries.pop()? {
                Entry {
                    key,
                    value: Some(value),
                } => MapOp::Put { key, value },
                Entry { key, .. } => MapOp::Delete { key },
            },
            Self::Rename { .. } | Self::Evict {} | Self::Compact {} => return None,
        })
    }
}

impl From<MapOp> for Request {
    fn from(op: MapOp) -> Self {
        match op {
            MapOp::Put { key, value } => Self::Put { key, value },
            MapOp::Get { key, .. } => Self::Get { key },
            MapOp::Delete { key } => Self::Delete { key },
            MapOp::Range { from, to, .. } => {
                let reverse = false;
                Self::Range { from, to, reverse }
            }
            MapOp::Commit {} => Self::Commit {},
        }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Kind::from(self))?;
        match self {
            Self::Put { key, value }
            | Self::PutIfAbsent { key, value }
            | Self::Append { key, value } => write!(f, " {key} {value}"),
            Self::Range { from, to, .. } => {
                from.iter().try_for_each(|from| write!(f, " from {from}"))?;
                to.iter().try_for_each(|to| write!(f, " to {to}"))
            }
            Self::Transaction(transaction) => write!(f, " {transaction}"),
            Self::Write { entries } => {
                entries
                    .iter()
                    .try_for_each(|Entry { key, value }| match value {
                        Some(value) => write!(f, " {key}={value}"),
                        None => write!(f, " {key}=nothing"),
                    })
            }
            _ => self.keys().iter().try_for_each(|key| write!(f, " {key}")),
        }
    }
}

impl From<Answer> for Reply {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Done => Self::Done,
            Answer::Value(value) => Self::Value(value),
            Answer::Pairs(pairs) => Self::Keys(pairs.into_iter().map(|(key, _)| key).collect()),
        }
    }
}
