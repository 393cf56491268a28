//! Room on the disk, for a tree with a log.
//!
//! A log can be emptied only by a checkpoint, which needs room of its own. So a write is accepted
//! only once the file of frames has room for the checkpoint that will hold it. When that file or the
//! log can grow no further, a checkpoint still fits, and gives the log's room back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::store::FileStore;
use crate::store::file::{Compaction, Trend};
use crate::threads::Threads;
use crate::{Error, Result, Volume};

/// At worst, objects leave half of each of the store's segments unused.
const PACKING: u64 = 2;
/// What a key adds to a frame besides its own bytes and its value's, on the whole.
const KEY_OVERHEAD_BYTES: usize = 48;

/// How many bytes some changes add to the tree. It is negative if they remove more.
#[derive(Clone, Copy, Default)]
pub(super) struct Growth(i64);

impl Growth {
    /// With `key` going from a value of `old` bytes to one of `new`.
    #[inline]
    pub(super) fn with(self, key: &[u8], old: Option<usize>, new: Option<usize>) -> Self {
        Self(self.0.saturating_add(match (old, new) {
            (None, Some(new)) => (KEY_OVERHEAD_BYTES + key.len() + new) as i64,
            // A key's bytes may be shared with others, so only its value is sure to go.
            (old, new) => new.unwrap_or(0) as i64 - old.unwrap_or(0) as i64,
        }))
    }

    #[inline]
    pub(super) fn trend(self) -> Trend {
        match self.0 {
            1.. => Trend::Grows,
            _ => Trend::Shrinks,
        }
    }
}

pub(super) struct Room<L: Threads> {
    volume: Volume<L>,
    store: Arc<FileStore>,
    /// By [`Trend`]: there is room for dirty frames of fewer bytes than this.
    secured: [AtomicU64; 2],
    /// The next checkpoint may not fit. Only removals can change that, so none is held up.
    is_overdrawn: AtomicBool,
}

impl<L: Threads> Room<L> {
    pub(super) fn new(volume: Volume<L>, store: Arc<FileStore>) -> Self {
        Self {
            volume,
            store,
            secured: Default::default(),
            is_overdrawn: AtomicBool::new(false),
        }
    }

    /// Fails unless a checkpoint will fit once dirty frames of `unwritten_bytes` have had `growth`.
    #[inline]
    pub(super) fn admit(&self, unwritten_bytes: u64, growth: Growth) -> Result<()> {
        let (bytes, trend) = (
            unwritten_bytes.saturating_add_signed(growth.0),
            growth.trend(),
        );
        match bytes < self.secured[trend as usize].load(Relaxed) {
            true => Ok(()),
            false => self.secure(bytes, trend),
        }
    }

    #[cold]
    fn secure(&self, bytes: u64, trend: Trend) -> Result<()> {
        if trend == Trend::Shrinks && self.is_overdrawn.load(Relaxed) {
            return Ok(());
        }
        self.volume.between_commits(|| {
            let secured = self.store.secure(PACKING * bytes, trend);
            let secured = secured.inspect_err(|_| self.forget())? / PACKING + 1;
            self.secured[Trend::Shrinks as usize].fetch_max(secured, Relaxed);
            self.secured[trend as usize].fetch_max(secured, Relaxed);
            if trend == Trend::Grows {
                self.is_overdrawn.store(false, Relaxed);
            }
            Ok(())
        })
    }

    /// Notes how a checkpoint ended.
    pub(super) fn checkpointed(&self, result: &Result<()>) {
        self.forget();
        let is_overdrawn = result.as_ref().is_err_and(Error::is_full);
        self.is_overdrawn.store(is_overdrawn, Relaxed);
    }

    /// Lets removals pass although there may be no room for their checkpoint.
    pub(super) fn overdraw(&self) {
        self.is_overdrawn.store(true, Relaxed);
    }

    /// Holds removals to having room again.
    pub(super) fn insist(&self) {
        self.is_overdrawn.store(false, Relaxed);
    }

    /// Makes the last checkpoint one that no recovery goes back from, so that the log can be emptied.
    pub(super) fn seal(&self) -> Result<()> {
        self.volume.between_commits(|| self.store.seal())
    }

    /// Shortens the file of frames, so that the log can grow.
    pub(super) fn yield_to_log(&self, trend: Trend) -> Result<()> {
        self.forget();
        self.volume.between_commits(|| self.store.yield_room(trend))
    }

    /// Makes one step of `compaction`, and returns whether there are more.
    pub(super) fn compact_some(&self, compaction: &mut Compaction) -> Result<bool> {
        let mut has_more = false;
        let step = || self.store.compact_some(compaction).map(|it| has_more = it);
        self.volume.between_commits(step).map(|()| has_more)
    }

    /// Cuts the file short. No frame may be dirty.
    pub(super) fn finish_compaction(&self, compaction: Compaction) -> Result<()> {
        self.forget();
        (self.volume).between_commits(|| self.store.finish_compaction(compaction))
    }

    fn forget(&self) {
        self.secured
            .iter()
            .for_each(|bytes| bytes.store(0, Relaxed));
    }
}
