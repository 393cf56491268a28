//! The settings of a file store.

use std::fmt;
use std::sync::Arc;

use super::reserve::Logged;
use super::space::Geometry;
use crate::vfs::{OsVfs, Vfs};
use crate::{Error, Result};

/// The most that the journal, a block or a page can be asked to be.
const SIZE_MAX: u64 = 1 << 30;

/// How to open a [`FileStore`](super::FileStore).
///
/// The default sizes suit real files. Small ones let a test with a few dozen keys reach paging,
/// space reuse and compaction. Each may differ from one opening to the next.
/// One that is out of range is reported when the store is opened.
#[derive(Clone)]
#[must_use]
pub struct FileOptions {
    pub(crate) vfs: Arc<dyn Vfs>,
    pub(crate) read_only: bool,
    pub(crate) logged: Option<Logged>,
    pub(super) segment_bytes: u64,
    pub(super) block_bytes: u64,
    pub(super) page_bytes: u64,
    pub(super) journal_bytes: u64,
    pub(super) checkpoint_bytes: u64,
    pub(super) cache_bytes: u64,
}

impl FileOptions {
    /// A writable store on the real file system, with the default sizes.
    pub fn new() -> Self {
        Self {
            vfs: Arc::new(OsVfs),
            read_only: false,
            logged: None,
            segment_bytes: 256 << 10,
            block_bytes: 4 << 10,
            page_bytes: 4 << 10,
            journal_bytes: 4 << 20,
            checkpoint_bytes: 32 << 20,
            cache_bytes: 16 << 20,
        }
    }

    /// The file system that the path is on.
    pub fn vfs(mut self, vfs: impl Vfs) -> Self {
        self.vfs = Arc::new(vfs);
        self
    }

    /// Never creates or changes the file, and shares it with other readers, but not with a writer.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// The unit in which space is reused: a power of two from 128 bytes to 64 MiB, by default
    /// 256 KiB. A small file on a full disk takes shorter segments, down to a 32nd of this, and a file
    /// with shorter segments goes back to this size as its data grows. A file of large objects takes
    /// shorter ones too.
    pub fn segment_bytes(mut self, bytes: u64) -> Self {
        self.segment_bytes = bytes;
        self
    }

    /// How many bytes of neighbouring objects are read and checksummed as one. By default 4 KiB.
    pub fn block_bytes(mut self, bytes: u64) -> Self {
        self.block_bytes = bytes;
        self
    }

    /// The size of a page of the object table, up to half a segment. By default 4 KiB.
    pub fn page_bytes(mut self, bytes: u64) -> Self {
        self.page_bytes = bytes;
        self
    }

    /// The longest that the journal gets, which opening reads whole. It is rounded up to whole
    /// segments. By default 4 MiB.
    pub fn journal_bytes(mut self, bytes: u64) -> Self {
        self.journal_bytes = bytes;
        self
    }

    /// The most that is written or deleted before a checkpoint frees space. One step of compaction
    /// copies at most twice what has changed. By default 32 MiB.
    pub fn checkpoint_bytes(mut self, bytes: u64) -> Self {
        self.checkpoint_bytes = bytes;
        self
    }

    /// The memory for blocks and pages that were read lately. By default 16 MiB.
    pub fn cache_bytes(mut self, bytes: u64) -> Self {
        self.cache_bytes = bytes;
        self
    }

    /// The reserve counts an object that is longer than this by its own size, and not as an average one.
    pub(super) fn large_bytes(&self) -> u64 {
        self.segment_bytes / 16
    }

    /// Returns the geometry of a new file, if every size is in range.
    pub(super) fn check(&self) -> Result<Geometry> {
        let sizes = [
            ("block_bytes", self.block_bytes),
            ("page_bytes", self.page_bytes),
            ("journal_bytes", self.journal_bytes),
        ];
        for (name, bytes) in sizes {
            if !(1..=SIZE_MAX).contains(&bytes) {
                let cause = format!("{name} is {bytes}, and must be from 1 byte to 1 GiB");
                return Err(Error::InvalidInput(cause));
            }
        }
        Geometry::new(self.segment_bytes).ok_or_else(|| {
            Error::InvalidInput(format!(
                "segment_bytes is {}, and must be a power of two from 128 bytes to 64 MiB",
                self.segment_bytes
            ))
        })
    }
}

impl Default for FileOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for FileOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileOptions")
            .field("read_only", &self.read_only)
            .field("segment_bytes", &self.segment_bytes)
            .field("block_bytes", &self.block_bytes)
            .field("page_bytes", &self.page_bytes)
            .field("journal_bytes", &self.journal_bytes)
            .field("checkpoint_bytes", &self.checkpoint_bytes)
            .field("cache_bytes", &self.cache_bytes)
            .finish_non_exhaustive()
    }
}
