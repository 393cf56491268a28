//! Which disk a crash happens on.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strum::{Display, IntoStaticStr, VariantArray};

use crate::Error;
use crate::error::unknown;

/// What a crash may do. Each kind allows all that the one before it does.
///
/// It parses from, and prints as, `kill`, `ext4` or `posix`.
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
    /// Linux's ext4 with its default options: names reach the disk in order, and data may not.
    Ext4,
    /// Each unsynced change meets its own fate, as POSIX allows.
    #[default]
    Posix,
}

impl DiskKind {
    /// This kind and the milder ones, mildest first.
    #[doc(hidden)]
    pub fn and_milder(self) -> impl Iterator<Item = Self> {
        let all = Self::VARIANTS.iter().copied();
        all.filter(move |kind| *kind <= self)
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
