//! Changes, and their encoding as the body of a log record.
//!
//! ```text
//! change: tag: u8 | length: u32 | key | (length: u32 | value or destination, unless a delete)
//! ```

use std::fmt;

use super::{BATCH_BYTES_MAX, KEY_BYTES_MAX, VALUE_BYTES_MAX};
use crate::{Error, Result};

const PUT: u8 = 1;
const DELETE: u8 = 2;
const RENAME: u8 = 3;
const RENAME_FORCED: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change<'a> {
    Put {
        key: &'a [u8],
        value: &'a [u8],
    },
    Delete {
        key: &'a [u8],
    },
    Rename {
        src: &'a [u8],
        dst: &'a [u8],
        force: bool,
    },
}

impl<'a> Change<'a> {
    /// Gives `key` this value, or none.
    #[inline]
    pub(super) fn set(key: &'a [u8], value: Option<&'a [u8]>) -> Self {
        value.map_or(Self::Delete { key }, |value| Self::Put { key, value })
    }

    /// The one or two keys that it touches.
    pub(super) fn keys(self) -> impl Iterator<Item = &'a [u8]> {
        let (first, second) = match self {
            Self::Put { key, .. } | Self::Delete { key } => (key, None),
            Self::Rename { src, dst, .. } => (src, Some(dst)),
        };
        std::iter::once(first).chain(second)
    }

    #[inline]
    pub(super) fn check_limits(self) -> Result<(), Excess> {
        if let Self::Put { value, .. } = self {
            Excess::check("a value", value.len(), VALUE_BYTES_MAX)?;
        }
        self.keys()
            .try_for_each(|key| Excess::check("a key", key.len(), KEY_BYTES_MAX))
    }

    #[inline]
    fn parts(self) -> (u8, &'a [u8], Option<&'a [u8]>) {
        match self {
            Self::Put { key, value } => (PUT, key, Some(value)),
            Self::Delete { key } => (DELETE, key, None),
            Self::Rename { src, dst, force } => {
                (if force { RENAME_FORCED } else { RENAME }, src, Some(dst))
            }
        }
    }

    pub(super) fn encoded_bytes(self) -> usize {
        let (_, first, second) = self.parts();
        let parts = std::iter::once(first).chain(second);
        1 + parts.map(|part| 4 + part.len()).sum::<usize>()
    }

    #[inline]
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        let (tag, first, second) = self.parts();
        out.push(tag);
        for part in std::iter::once(first).chain(second) {
            out.extend((part.len() as u32).to_le_bytes());
            out.extend_from_slice(part);
        }
    }

    /// The changes in `body`, unless it is malformed or one of them is beyond the limits.
    pub(super) fn decode_all(mut body: &'a [u8]) -> Option<Vec<Self>> {
        let mut changes = Vec::new();
        while let Some(&tag) = body.split_off_first() {
            let mut part = || {
                let length = u32::from_le_bytes(body.split_off(..4)?.try_into().ok()?);
                body.split_off(..length as usize)
            };
            let change = match tag {
                PUT => Self::Put {
                    key: part()?,
                    value: part()?,
                },
                DELETE => Self::Delete { key: part()? },
                RENAME | RENAME_FORCED => Self::Rename {
                    src: part()?,
                    dst: part()?,
                    force: tag == RENAME_FORCED,
                },
                _ => return None,
            };
            change.check_limits().ok()?;
            changes.push(change);
        }
        Some(changes)
    }
}

/// Something that is longer than its limit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Excess {
    what: &'static str,
    bytes: usize,
    limit: usize,
}

impl Excess {
    #[inline]
    pub(super) fn check(what: &'static str, bytes: usize, limit: usize) -> Result<(), Self> {
        if bytes > limit {
            return Err(Self { what, bytes, limit });
        }
        Ok(())
    }
}

impl From<Excess> for Error {
    fn from(Excess { what, bytes, limit }: Excess) -> Self {
        Self::InvalidInput(format!(
            "{what} has {bytes} bytes, and the limit is {limit}"
        ))
    }
}

/// Changes for [`Art::apply`](super::Art::apply) to make as one. Each sees those before it.
///
/// A change that is beyond a limit makes `apply` refuse the whole batch.
#[derive(Clone, Default)]
pub struct Batch {
    encoded: Vec<u8>,
    changes: usize,
    excess: Option<Excess>,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the value of `key`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.push(Change::Put { key, value })
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.push(Change::Delete { key: key.as_ref() })
    }

    /// As [`Art::rename`](super::Art::rename). If it is refused, so is the whole batch.
    pub fn rename(
        &mut self,
        src: impl AsRef<[u8]>,
        dst: impl AsRef<[u8]>,
        force: bool,
    ) -> &mut Self {
        let (src, dst) = (src.as_ref(), dst.as_ref());
        self.push(Change::Rename { src, dst, force })
    }

    /// How many changes it holds.
    pub fn len(&self) -> usize {
        self.changes
    }

    /// Whether it holds no change.
    pub fn is_empty(&self) -> bool {
        self.changes == 0
    }

    /// Empties it, to be filled again.
    pub fn clear(&mut self) {
        self.encoded.clear();
        (self.changes, self.excess) = (0, None);
    }

    fn push(&mut self, change: Change<'_>) -> &mut Self {
        self.changes += 1;
        if self.excess.is_none() {
            self.excess = change.check_limits().err().or_else(|| {
                change.encode(&mut self.encoded);
                Excess::check("a batch", self.encoded.len(), BATCH_BYTES_MAX).err()
            });
        }
        self
    }

    pub(super) fn changes(&self) -> Result<Vec<Change<'_>>> {
        match self.excess {
            Some(excess) => Err(excess.into()),
            None => Ok(Change::decode_all(&self.encoded).expect("a batch decodes what it encoded")),
        }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("len", &self.changes)
            .finish_non_exhaustive()
    }
}
