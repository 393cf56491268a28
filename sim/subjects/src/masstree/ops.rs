//! The settings and the operations that a MassTree's Plan has beyond the shared ones.

use serde::{Deserialize, Serialize};
use strum::VariantNames;
use treefall_core::engine::plan;
use treefall_core::{Action, Bytes, Io, MapOp, Op};
use treefall_disk::is_default;

use crate::race::Clients;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub width: Width,
    pub values: Values,
    /// Whether each call goes through a pin of the caller's.
    pub pinned: bool,
}

impl plan::Settings for Settings {}

/// How many entries a leaf has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
#[repr(u8)]
pub(crate) enum Width {
    #[default]
    Narrow = 3,
    Full = 15,
}

impl TryFrom<u8> for Width {
    type Error = &'static str;

    fn try_from(width: u8) -> Result<Self, Self::Error> {
        let mut widths = [Self::Narrow, Self::Full].into_iter();
        let found = widths.find(|&it| u8::from(it) == width);
        found.ok_or("`width` must be 3 or 15")
    }
}

impl From<Width> for u8 {
    fn from(width: Width) -> Self {
        width as Self
    }
}

/// Which of the engine's two forms it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Values {
    #[default]
    Shared,
    Inline,
}

#[derive(Clone, Debug, PartialEq, VariantNames, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum MassOp {
    PutIfAbsent {
        key: Bytes,
        value: Bytes,
    },
    /// Adds to the end of the key's value, if it has one.
    Append {
        key: Bytes,
        value: Bytes,
    },
    /// As `range`, but `after` leaves `from` out and `through` takes `to` in.
    Scan {
        from: Option<Bytes>,
        to: Option<Bytes>,
        #[serde(default, skip_serializing_if = "is_default")]
        after: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        through: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        ends: Ends,
    },
    /// The keys that start with `key`.
    Prefix {
        key: Bytes,
        #[serde(default, skip_serializing_if = "is_default")]
        ends: Ends,
    },
    Race {
        clients: Clients,
    },
}

impl Op for MassOp {
    fn io(&self) -> Io {
        Io::None
    }

    fn plainer(self) -> Vec<Action<Self>> {
        match self {
            Self::Race { clients } => clients.plainer(),
            Self::PutIfAbsent { key, value } | Self::Append { key, value } => {
                vec![MapOp::Put { key, value }.into()]
            }
            _ => Vec::new(),
        }
    }

    fn retimed(&self) -> Vec<Self> {
        match self {
            Self::Race { clients } => clients.retimed(|clients| Self::Race { clients }),
            _ => Vec::new(),
        }
    }
}

/// Which end of a scan each entry is taken from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Ends {
    #[default]
    Front,
    Back,
    /// One from the front, and then two from the back.
    Both,
}

impl Ends {
    /// Takes each item of `items`, and whatever either end gives after that.
    pub(super) fn drain<T>(self, mut items: impl DoubleEndedIterator<Item = T>) -> Vec<T> {
        let take = |number: usize| match (self, number % 3) {
            (Self::Front, _) | (Self::Both, 0) => items.next(),
            _ => items.next_back(),
        };
        let mut taken = Vec::from_iter((0..).map_while(take));
        taken.extend([items.next(), items.next_back()].into_iter().flatten());
        taken
    }
}
