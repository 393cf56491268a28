//! How the payloads of a root become bytes, and come back.

mod admission;
mod compact;
pub(crate) mod footprint;
mod message_pack;
mod meter;
mod stack;

use std::any::type_name;
use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use admission::Arity;
use footprint::Sizes;
use meter::Meter;
pub(crate) use stack::{Stack, StackUse};

use crate::{Error, Result};

/// What the budget counts for each byte of a value that was too deep to measure.
const UNMETERED_BYTES_PER_BYTE: u64 = 64;

/// What it took to decode a value.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    /// The value's [`footprint`].
    pub bytes: u64,
    pub stack: StackUse,
}

impl std::ops::Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_add(other.bytes),
            stack: self.stack.max(other.stack),
        }
    }
}

impl Cost {
    /// Refuses a new value that only a thread with a large stack could read.
    pub(crate) fn check_stack(self) -> Result<Self, String> {
        match self.stack {
            StackUse::Ordinary => Ok(self),
            _ => Err("reading it takes more than 1 MiB of stack".to_owned()),
        }
    }
}

/// How a root stores its payloads. Keys are always compact.
///
/// ```
/// use serde::{Deserialize, Serialize};
/// use treefall_engine::treap::{Options, PersistentTreapMap};
/// use treefall_engine::{Encoding, Volume, store::MemoryStore};
///
/// #[derive(Serialize, Deserialize)]
/// struct Before {
///     name: String,
/// }
///
/// #[derive(Clone, Serialize, Deserialize)]
/// struct After {
///     #[serde(default)]
///     visits: u32,
///     name: String,
/// }
///
/// let volume = Volume::with_store(MemoryStore::new())?;
/// let options = Options::new().encoding(Encoding::SelfDescribing);
/// let places = PersistentTreapMap::open_in(&volume, "places", options.clone())?;
/// places.insert(1u32, Before { name: "mill".to_owned() })?;
/// places.persist()?;
/// drop(places);
///
/// let places = PersistentTreapMap::<u32, After>::open_in(&volume, "places", options)?;
/// assert_eq!(places.get(&1)?.map(|place| place.visits), Some(0));
/// # Ok::<(), treefall_engine::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Encoding {
    /// Postcard, the smallest and fastest. Fields and variants go by position, so they may be
    /// renamed, and a field cannot be added. A value may be nested 256 levels deep.
    #[default]
    Compact,
    /// MessagePack. Fields and variants go by name, so they may be added and reordered.
    /// `#[serde(default)]`, `flatten`, `untagged`, `skip_serializing_if` and `serde_json::Value`
    /// work. A payload may be nested 128 levels deep.
    SelfDescribing,
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Compact => "compact",
            Self::SelfDescribing => "self-describing",
        })
    }
}

impl Encoding {
    /// Its number in a root's state.
    pub(crate) fn code(self) -> u8 {
        match self {
            Self::Compact => 0,
            Self::SelfDescribing => 1,
        }
    }

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        let mut all = [Self::Compact, Self::SelfDescribing].into_iter();
        all.find(|encoding| encoding.code() == code)
    }

    /// The encoding in which to open the root `name`, which was last committed in this one.
    pub(crate) fn or_asked(self, asked: Option<Self>, name: &str, is_empty: bool) -> Result<Self> {
        match asked {
            Some(asked) if asked != self && !is_empty => Err(Error::WrongType(format!(
                "the payloads of root {name:?} are {self}, not {asked}; `migrate_in` changes that"
            ))),
            _ => Ok(asked.unwrap_or(self)),
        }
    }

    #[inline]
    pub(crate) fn append<T: Serialize>(self, out: &mut Vec<u8>, value: &T) -> Result<()> {
        match self {
            Self::Compact => postcard::to_io(value, out).map(drop).map_err(refusal::<T>),
            Self::SelfDescribing => message_pack::append(out, value).map_err(refusal::<T>),
        }
    }

    /// Refuses a value that is nested too deeply, or whose bytes would read back as another with no
    /// error. It comes before [`append`](Self::append), which recurses without a limit.
    #[inline]
    pub(crate) fn check<T: Serialize>(self, value: &T, arities: &[Arity]) -> Result<()> {
        admission::check(value, self, arities).map_err(refusal::<T>)
    }

    /// Takes the first value from `bytes`. `sizes` are those of `T`. The error says what is wrong.
    #[inline]
    pub(crate) fn take<T: DeserializeOwned>(
        self,
        bytes: &mut &[u8],
        sizes: &Sizes,
    ) -> Result<(T, Cost), String> {
        let meter = Meter::new(sizes);
        let taken = match self {
            Self::Compact => compact::take(bytes, &meter),
            Self::SelfDescribing => message_pack::take(bytes, &meter),
        };
        let stack = meter.stack.peak();
        if stack == StackUse::Exhausted {
            return self.take_deep(bytes);
        }
        let (value, rest) = taken?;
        *bytes = rest;
        let bytes = meter.bytes();
        Ok((value, Cost { bytes, stack }))
    }

    /// A second try at a value that has exhausted the stack.
    #[cold]
    fn take_deep<T: DeserializeOwned>(self, bytes: &mut &[u8]) -> Result<(T, Cost), String> {
        let stack = Stack::here();
        let taken = (self == Self::Compact).then(|| compact::take_unmetered(bytes, &stack));
        let (value, length) = (taken
            .flatten()
            .filter(|_| stack.peak() != StackUse::Exhausted))
        .ok_or("it is nested too deeply for the stack of this thread")?;
        *bytes = &bytes[length..];
        let (bytes, stack) = (length as u64 * UNMETERED_BYTES_PER_BYTE, StackUse::Large);
        Ok((value, Cost { bytes, stack }))
    }
}

#[cold]
fn refusal<T>(cause: impl fmt::Display) -> Error {
    Error::Encode(format!("a {}: {cause}", type_name::<T>()))
}
