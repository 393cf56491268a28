//! The request that reads, decides and writes in one atomic step.

use std::fmt;

use serde::{Deserialize, Serialize};
use treefall_disk::is_default;

use crate::Bytes;

/// How much of the value that it read a transaction copies. With all of it, values would grow
/// from one transaction to the next.
const COPIED_MAX: usize = 8;

/// Reads one key, makes the [`changes`](Self::changes) that follow from its value, and then commits
/// or rolls back. Either way it answers with the value that it read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Transaction {
    pub read: Bytes,
    /// Each gets `value`, followed by the beginning of what was read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub put: Vec<Bytes>,
    #[serde(default)]
    pub value: Bytes,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub delete: Vec<Bytes>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub rollback: bool,
}

impl Transaction {
    /// What to write, in order, after reading `found`. No value stands for a deletion. An engine
    /// is given these also when it is to roll back, so that it has something to undo.
    pub fn changes(&self, found: Option<&[u8]>) -> Vec<(&Bytes, Option<Bytes>)> {
        let copied = found.unwrap_or_default().iter().take(COPIED_MAX);
        let value = Bytes::from(Vec::from_iter(self.value.iter().chain(copied).copied()));
        let deletions = self.delete.iter().map(|key| (key, None));
        let puts = self.put.iter().map(|key| (key, Some(value.clone())));
        deletions.chain(puts).collect()
    }

    pub(super) fn keys(&self) -> Vec<&Bytes> {
        let written = self.put.iter().chain(&self.delete);
        [&self.read].into_iter().chain(written).collect()
    }
}

impl fmt::Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "(get {}", self.read)?;
        (self.delete.iter()).try_for_each(|key| write!(f, ", delete {key}"))?;
        (self.put.iter()).try_for_each(|key| write!(f, ", put {key} {}+", self.value))?;
        let ending = if self.rollback { "roll back" } else { "commit" };
        write!(f, ", {ending})")
    }
}
