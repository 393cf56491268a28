//! Which disk a crash happens on.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strum::{Display, IntoStaticStr, VariantArray};

use crate::Error;
use crate::error::unknown;

/// What a crash may do. Each real file system allows all that `kill` does, and `posix` all that any does.
///
/// It parses from, and prints as, `kill`, `ext4`, `xfs`, `btrfs` or `posix`, and sorts in that order.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    Display,
    IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum DiskKind {
    /// Every finished call survives, as after `kill -9`.
    Kill,
    /// Linux's ext4 with its default options: names reach the disk in order, and an append can leave zeros.
    Ext4,
    /// XFS with its default options: names reach the disk in order, and a length only after its data.
    Xfs,
    /// Btrfs with its default options: nothing is overwritten in place, and a sync saves only its own file.
    Btrfs,
    /// Each unsynced change meets its own fate, as POSIX allows.
    #[default]
    Posix,
}

impl DiskKind {
    /// Whether this kind allows all that `other` does.
    #[doc(hidden)]
    pub fn covers(self, other: Self) -> bool {
        self == other || self == Self::Posix || other == Self::Kill
    }

    /// The kinds that this one covers, in their order.
    #[doc(hidden)]
    pub fn and_milder(self) -> impl Iterator<Item = Self> {
        Self::VARIANTS
            .iter()
            .copied()
            .filter(move |&kind| self.covers(kind))
    }
}

impl FromStr for DiskKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let mut kinds = Self::VARIANTS.iter().copied();
        let found = kinds.find(|&kind| name.eq_ignore_ascii_case(kind.into()));
        found
            .ok_or_else(|| Error::new(unknown("disk", name, Self::VARIANTS.iter().map(Into::into))))
    }
}
