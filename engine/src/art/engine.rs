//! The write path, which joins the tree and the log.
//!
//! Each write locks its keys, reads, pins its frames, appends to the log, and only then applies. All
//! that can fail comes before the last step, so a write that fails has changed nothing.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::batch::Change;
use super::key_locks::{AllLocked, KeyLocks};
use super::log::{Log, Ticket};
use super::tree::{Place, Stamp, Tree};
use super::{Stats, probes};
use crate::hooks::Bug;
use crate::threads::Threads;
use crate::{Error, Result};

pub(super) struct Engine<L: Threads> {
    /// Declared first, so that it is closed while the store still keeps other processes out.
    pub log: Option<Log<L>>,
    pub tree: Tree<L>,
    pub discarded_commit: bool,
    locks: KeyLocks<L>,
}

/// What some changes come to: for each key its value, and its frame if that is known to be pinned.
type Effects<'a> = BTreeMap<&'a [u8], (Option<Cow<'a, [u8]>>, Option<Place>)>;

impl<L: Threads> Engine<L> {
    pub(super) fn new(tree: Tree<L>) -> Self {
        Self {
            log: None,
            discarded_commit: tree
                .home
                .as_ref()
                .is_some_and(|home| home.volume.discarded_commit()),
            tree,
            locks: KeyLocks::new(),
        }
    }

    /// Runs an operation, and then evicts down to the budget, whatever came of it.
    #[inline]
    pub(super) fn trimming<T>(&self, operation: impl FnOnce(&Self) -> T) -> T {
        let result = operation(self);
        self.tree.trim();
        result
    }

    /// Gives `key` this value, or none, if `allowed` accepts the one that it has. Returns that one.
    #[inline]
    pub(super) fn write(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        allowed: impl FnOnce(Option<&[u8]>) -> bool,
    ) -> Result<Option<Vec<u8>>> {
        let key = self.stored_key(key);
        let change = value.map_or(Change::Delete { key }, |value| Change::Put { key, value });
        change.check_limits()?;
        self.make_room()?;
        let _lock = self.locks.lock(key);
        let current = self.tree.current(key)?;
        if allowed(current.value.as_deref()) && (value.is_some() || current.value.is_some()) {
            let place = current.pinned.map_or_else(|| self.tree.pin(key), Ok)?;
            if self.tree.hooks.planted(Bug::ApplyBeforeLog) {
                self.tree.apply(place, key, value);
                return self.append(&[change]).map(|_| current.value);
            }
            let _turn = self.append(&[change])?;
            self.tree.apply(place, key, value);
        }
        Ok(current.value)
    }

    #[inline(always)]
    pub(super) fn stored_key<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        if self.tree.hooks.planted(Bug::NulTerminator) {
            return key.strip_suffix(&[0]).unwrap_or(key);
        }
        key
    }

    /// Makes all of `changes`, which are within the limits, or none.
    pub(super) fn write_all(&self, changes: &[Change<'_>]) -> Result<()> {
        self.make_room()?;
        let _locks = self
            .locks
            .lock_each(changes.iter().flat_map(|change| change.keys()));
        self.commit(changes)
    }

    /// As [`write_all`](Self::write_all), for a caller that has the keys to itself.
    pub(super) fn commit(&self, changes: &[Change<'_>]) -> Result<()> {
        let mut effects = Effects::new();
        let refused = changes
            .iter()
            .try_for_each(|&change| self.stage(change, &mut effects));
        if refused.is_err() && !effects.is_empty() {
            self.tree.hooks.reach(probes::BATCH_REFUSED_MIDWAY);
        }
        if refused.is_err() && !self.tree.hooks.planted(Bug::PartialBatch) || effects.is_empty() {
            return refused;
        }
        let mut pinned = Vec::with_capacity(effects.len());
        for (&key, (value, place)) in &effects {
            let place = place.map_or_else(|| self.tree.pin(key), Ok)?;
            pinned.push((place, key, value.as_deref()));
        }
        let _turn = refused.is_ok().then(|| self.append(changes)).transpose()?;
        self.tree.apply_all(pinned.into_iter());
        refused
    }

    fn stage<'a>(&self, change: Change<'a>, effects: &mut Effects<'a>) -> Result<()> {
        let read = |key| match effects.get(key) {
            Some(staged) => Ok::<_, Error>(staged.clone()),
            None => (self.tree.current(key)).map(|now| (now.value.map(Cow::Owned), now.pinned)),
        };
        match change {
            Change::Put { key, value } => {
                let (_, place) = read(key)?;
                effects.insert(key, (Some(value.into()), place));
            }
            Change::Delete { key } => {
                if let (Some(_), place) = read(key)? {
                    effects.insert(key, (None, place));
                }
            }
            Change::Rename { src, dst, force } => {
                let (value, src_place) = read(src)?;
                if value.is_none() {
                    return Err(Error::NotFound);
                }
                if src != dst {
                    let (displaced, dst_place) = read(dst)?;
                    if displaced.is_some() && !force {
                        return Err(Error::DstExists);
                    }
                    effects.insert(src, (None, src_place));
                    effects.insert(dst, (value, dst_place));
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn append(&self, changes: &[Change<'_>]) -> Result<Option<Ticket<'_, L>>> {
        let Some(log) = &self.log else {
            return Ok(None);
        };
        log.append(|out| changes.iter().for_each(|change| change.encode(out)))
    }

    #[inline]
    fn check_writable(&self) -> Result<()> {
        if let Some(home) = &self.tree.home {
            home.volume.check_writable()?;
        }
        self.log.as_ref().map_or(Ok(()), Log::check_not_poisoned)
    }

    /// A checkpoint that is due comes ahead of a write, so that its failure can be the write's.
    #[inline]
    fn make_room(&self) -> Result<()> {
        self.check_writable()?;
        match self.is_checkpoint_due() {
            true => self.checkpoint_if_due(&self.locks.lock_all()),
            false => Ok(()),
        }
    }

    #[inline]
    fn is_checkpoint_due(&self) -> bool {
        self.tree.pool.is_clogged() || self.log.as_ref().is_some_and(Log::is_full)
    }

    fn checkpoint_if_due(&self, locked: &AllLocked<'_, L>) -> Result<()> {
        if !self.is_checkpoint_due() {
            return Ok(());
        }
        self.tree.hooks.reach(match self.tree.pool.is_clogged() {
            true => probes::CHECKPOINT_FOR_MEMORY,
            false => probes::CHECKPOINT_FOR_LOG,
        });
        self.checkpoint_now(locked)
    }

    fn checkpoint_now(&self, _: &AllLocked<'_, L>) -> Result<()> {
        self.check_writable()?;
        match &self.log {
            Some(log) => log.trim(|mark| self.tree.checkpoint(Stamp::Through(mark))),
            None => self.tree.checkpoint(Stamp::Unlogged),
        }
    }

    pub(super) fn checkpoint(&self) -> Result<()> {
        self.checkpoint_now(&self.locks.lock_all())
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.check_writable()?;
        self.log
            .as_ref()
            .map_or_else(|| self.checkpoint(), Log::sync)
    }

    pub(super) fn compact(&self) -> Result<()> {
        let locked = self.locks.lock_all();
        self.check_writable()?;
        self.tree.compact(|| self.checkpoint_if_due(&locked))?;
        self.checkpoint_now(&locked)?;
        self.tree
            .home
            .as_ref()
            .map_or(Ok(()), |home| home.volume.compact())
    }

    pub(super) fn stats(&self) -> Result<Stats> {
        let _locked = self.locks.lock_all();
        let mut stats = Stats::of(self.tree.frame_stats()?);
        stats.dirty_bytes = self.tree.pool.dirty_bytes();
        stats.resident_bytes = stats.dirty_bytes + self.tree.pool.clean_bytes();
        stats.log_bytes = self.log.as_ref().map_or(0, Log::bytes);
        stats.log_syncs = self.log.as_ref().map_or(0, Log::syncs);
        Ok(stats)
    }
}
