//! The one error type of the crate.

use std::io;

use crate::id::ObjectId;
use crate::vfs::Call;

/// A result whose error is this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. A failed operation has changed nothing, unless it says otherwise.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The medium reported a failure. For a file, the text names the call and the path, and the
    /// error's [`source`](std::error::Error::source) is the operating system's own.
    #[error("I/O error: {0}")]
    Io(io::Error),
    /// The medium is full. Nothing committed is lost, and the operation can be tried again once there
    /// is room. The text says how to make some.
    #[error(
        "no space is left in the store: its disk is full, and nothing committed is lost. Free some \
         room on the disk, or undo the refused changes and remove entries a few at a time. Where \
         overwriting takes room (Btrfs, ZFS, a reflinked copy) only freeing room helps, and until \
         then the store opens read-only"
    )]
    NoSpace,
    /// The id is stale, or its object was never written.
    #[error("object {0} does not exist")]
    NoSuchObject(ObjectId),
    /// Stored bytes are not what was written. The text says which bytes.
    #[error("the store is damaged: {0}")]
    Corrupt(String),
    /// The file ends before the data that was committed to it does.
    #[error("the store is truncated: {0}")]
    Truncated(String),
    /// Something other than Treefall wrote this.
    #[error("this is not a Treefall store")]
    Foreign,
    /// A later release wrote this.
    #[error("{part} has format version {found}, and this release reads up to {supported}")]
    #[non_exhaustive]
    NewerFormat {
        /// Which of the store's formats it is, in words for a person.
        part: &'static str,
        /// The version in the store.
        found: u32,
        /// The latest version that this release reads.
        supported: u32,
    },
    /// Another handle, in this process or another, has the store open.
    #[error("the store is in use: another handle or process has it open")]
    Locked,
    /// A write reached a snapshot, or a store that was opened read-only.
    #[error("the store is open read-only")]
    ReadOnly,
    /// A sync failed, so what the medium holds is unknown. Reads still work.
    #[error("an earlier sync failed; reopen the store to write again")]
    Poisoned,
    /// This thread has the tree's lock already, so waiting for it would deadlock.
    #[error("this thread already holds the tree, in a transaction, in a callback or with a reader")]
    Reentrant,
    /// This thread holds one structure and wants another, whose holder is waiting for the first.
    /// Returning the error from the transaction or the callback lets the other thread go on.
    #[error(
        "waiting would deadlock: the thread that has this tree waits for one that this thread holds; \
         try again, or name both trees in one transaction"
    )]
    Deadlock,
    /// The volume already has an open handle on this root.
    #[error("root {0:?} is already open")]
    RootInUse(String),
    /// A read-only volume has no root of this name.
    #[error("the store has no root named {0:?}")]
    NoSuchRoot(String),
    /// A key or payload would not read back as it was written.
    #[error("cannot encode {0}")]
    Encode(String),
    /// Intact stored data is not of the type that it was opened as.
    #[error("wrong type: {0}")]
    WrongType(String),
    /// The key that was to be renamed has no value.
    #[error("the key to be renamed does not exist")]
    NotFound,
    /// The new name of a key is taken.
    #[error("the destination of the rename exists")]
    DstExists,
    /// A coordinate is NaN.
    #[error("the coordinate on axis {axis} is not a number")]
    #[non_exhaustive]
    NotANumber {
        /// The first such axis, counted from 0.
        axis: usize,
    },
    /// A box ends before it begins.
    #[error("the box is inverted: on axis {axis} its low end is above its high end")]
    #[non_exhaustive]
    InvertedBox {
        /// The first such axis, counted from 0.
        axis: usize,
    },
    /// A point, a box or a handle does not have the dimensions of the index.
    #[error("the index has {expected} dimensions, and {found} were given")]
    #[non_exhaustive]
    WrongDimensions {
        /// Those of the index.
        expected: usize,
        /// Those that were given.
        found: usize,
    },
    /// An argument is beyond a limit or otherwise unusable. The text says which, and why.
    #[error("invalid input: {0}")]
    InvalidInput(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Io(error),
        }
    }
}

impl Error {
    /// Whether a file could not grow, for want of room or because it is as long as it may be.
    pub(crate) fn is_full(&self) -> bool {
        match self {
            Self::Io(error) => error.kind() == io::ErrorKind::FileTooLarge && self.is_passing(),
            error => matches!(error, Self::NoSpace),
        }
    }

    /// Whether a store that gave this can go on. Only a sync loses what was written before it.
    pub(crate) fn is_passing(&self) -> bool {
        use Call::{Allocate, Measure, Read, Resize, Write};
        match self {
            Self::Io(error) => {
                matches!(
                    Call::of(error),
                    Some(Read | Write | Resize | Allocate | Measure)
                )
            }
            error => matches!(error, Self::NoSpace),
        }
    }

    /// Whether stored data is damaged or missing, so that trying again cannot help.
    pub fn is_corruption(&self) -> bool {
        matches!(
            self,
            Self::Corrupt(_) | Self::Truncated(_) | Self::NoSuchObject(_)
        )
    }
}
