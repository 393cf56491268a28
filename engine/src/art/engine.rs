//! The write path, which joins the tree and the log.
//!
//! Each write locks its keys, reads, pins its frames, appends to the log, and only then applies. All
//! that can fail comes before the last step, so a write that fails has changed nothing.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::batch::Change;
use super::key_locks::{AllLocked, KeyLocks};
use super::log::{Emptying, Log, Mark, Ticket};
use super::room::{Growth, Room};
use super::tree::{Place, Stamp, Tree};
use super::{Stats, probes};
use crate::hooks::Bug;
use crate::store::file::Trend;
use crate::threads::Threads;
use crate::{Error, Result};

pub(super) struct Engine<L: Threads> {
    /// Declared first, so that it is closed while the store still keeps other processes out.
    pub log: Option<Log<L>>,
    /// It comes with the log.
    pub room: Option<Room<L>>,
    pub tree: Tree<L>,
    pub discarded_commit: bool,
    /// The bytes of the records that opening found. A read-only tree, which has no `log`, keeps them.
    pub found_log_bytes: u64,
    pub locks: KeyLocks<L>,
}

/// What some changes come to, for each key.
type Effects<'a> = BTreeMap<&'a [u8], Effect<'a>>;

#[derive(Clone)]
struct Effect<'a> {
    value: Option<Cow<'a, [u8]>>,
    /// The length of the value that the key has in the tree.
    old_bytes: Option<usize>,
    /// The key's frame, if that is known to be pinned.
    pinned: Option<Place>,
}

impl<L: Threads> Engine<L> {
    pub(super) fn new(tree: Tree<L>) -> Self {
        Self {
            log: None,
            room: None,
            discarded_commit: tree
                .home
                .as_ref()
                .is_some_and(|home| home.volume.discarded_commit()),
            tree,
            found_log_bytes: 0,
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

    /// As [`trimming`](Self::trimming), for an operation that takes key locks.
    #[inline]
    pub(super) fn locking<T>(&self, operation: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let _no_bodies = self.locks.exclude_bodies()?;
        self.trimming(operation)
    }

    /// Gives `key` this value, or none, if `allowed` accepts the one that it has. Returns that one.
    #[inline]
    pub(super) fn write(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        allowed: impl Fn(Option<&[u8]>) -> bool,
    ) -> Result<Option<Vec<u8>>> {
        let key = self.stored_key(key);
        let change = Change::set(key, value);
        change.check_limits()?;
        self.with_room(&[change], None, |trend| {
            let _lock = self.locks.lock(key);
            let current = self.tree.current(key)?;
            if allowed(current.value.as_deref()) && (value.is_some() || current.value.is_some()) {
                let old_bytes = current.value.as_ref().map(Vec::len);
                let growth = Growth::default().with(key, old_bytes, value.map(<[u8]>::len));
                *trend = growth.trend();
                let place = self.pin(key, current.pinned, growth)?;
                if self.tree.hooks.planted(Bug::ApplyBeforeLog) {
                    self.tree.apply(place, key, value);
                    return self.append(&[change]).map(|_| current.value);
                }
                let _turn = self.append(&[change])?;
                self.tree.apply(place, key, value);
            }
            Ok(current.value)
        })
    }

    /// Pins the frames of `key`, if a checkpoint will have room for them and for `growth`.
    #[inline]
    fn pin(&self, key: &[u8], pinned: Option<Place>, growth: Growth) -> Result<Place> {
        self.admit(growth)?;
        match pinned {
            Some(place) => Ok(place),
            None => (self.tree.pin(key)).and_then(|place| self.admit(growth).map(|()| place)),
        }
    }

    #[inline]
    pub(super) fn admit(&self, growth: Growth) -> Result<()> {
        let admit = |room: &Room<L>| room.admit(self.tree.pool.unwritten_bytes(), growth);
        self.room.as_ref().map_or(Ok(()), admit)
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
        self.with_room(changes, None, |trend| {
            let keys = changes.iter().flat_map(|change| change.keys());
            let _locks = self.locks.lock_each(keys);
            self.commit(changes, trend)
        })
    }

    /// As [`write_all`](Self::write_all), for a caller that holds every lock.
    pub(super) fn write_all_locked(
        &self,
        changes: &[Change<'_>],
        locked: &AllLocked<'_, L>,
    ) -> Result<()> {
        self.with_room(changes, Some(locked), |trend| self.commit(changes, trend))
    }

    /// One try at making `changes`, for a caller that has the keys to itself.
    pub(super) fn commit(&self, changes: &[Change<'_>], trend: &mut Trend) -> Result<()> {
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
        let growth = effects
            .iter()
            .fold(Growth::default(), |growth, (key, effect)| {
                growth.with(
                    key,
                    effect.old_bytes,
                    effect.value.as_ref().map(|it| it.len()),
                )
            });
        *trend = growth.trend();
        let mut pinned = Vec::with_capacity(effects.len());
        for (&key, effect) in &effects {
            let place = self.pin(key, effect.pinned, growth)?;
            pinned.push((place, key, effect.value.as_deref()));
        }
        let _turn = refused.is_ok().then(|| self.append(changes)).transpose()?;
        self.tree.apply_all(pinned.into_iter());
        refused
    }

    fn stage<'a>(&self, change: Change<'a>, effects: &mut Effects<'a>) -> Result<()> {
        let read = |key| match effects.get(key) {
            Some(staged) => Ok::<_, Error>(staged.clone()),
            None => self.tree.current(key).map(|now| Effect {
                old_bytes: now.value.as_ref().map(Vec::len),
                value: now.value.map(Cow::Owned),
                pinned: now.pinned,
            }),
        };
        match change {
            Change::Put { key, value } => {
                let (value, now) = (Some(value.into()), read(key)?);
                effects.insert(key, Effect { value, ..now });
            }
            Change::Delete { key } => {
                let mut effect = read(key)?;
                if effect.value.take().is_some() {
                    effects.insert(key, effect);
                }
            }
            Change::Rename { src, dst, force } => {
                let mut source = read(src)?;
                let value = Some(source.value.take().ok_or(Error::NotFound)?);
                if src != dst {
                    let displaced = read(dst)?;
                    if displaced.value.is_some() && !force {
                        return Err(Error::DstExists);
                    }
                    effects.insert(src, source);
                    effects.insert(dst, Effect { value, ..displaced });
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
    pub(super) fn check_writable(&self) -> Result<()> {
        if let Some(home) = &self.tree.home {
            home.volume.check_writable()?;
        }
        self.log.as_ref().map_or(Ok(()), Log::check_not_poisoned)
    }

    /// Runs `write`, which says what its trend is, and if the disk is full makes room and runs it again.
    ///
    /// A checkpoint that is due comes ahead of it, so that its failure can be the write's.
    #[inline]
    fn with_room<T>(
        &self,
        changes: &[Change<'_>],
        held: Option<&AllLocked<'_, L>>,
        write: impl Fn(&mut Trend) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        if self.is_checkpoint_due() {
            let only_deletes = changes.iter().all(|it| matches!(it, Change::Delete { .. }));
            match (self.locks).with_all(held, |locked| self.checkpoint_if_due(locked)) {
                // Deleting may be the only way to make that checkpoint fit.
                Err(error) if error.is_full() && only_deletes => {}
                result => result?,
            }
        }
        let mut trend = Trend::Grows;
        match (write(&mut trend), &self.room) {
            (Err(error), Some(room)) if error.is_full() => {
                self.retry_on_full_disk(room, held, (trend, changes.len() == 1), || {
                    write(&mut { trend })
                })
            }
            (result, _) => result,
        }
    }

    /// Tries `write` again after each remedy, from the cheapest on.
    #[cold]
    fn retry_on_full_disk<T>(
        &self,
        room: &Room<L>,
        held: Option<&AllLocked<'_, L>>,
        (trend, is_single): (Trend, bool),
        write: impl Fn() -> Result<T>,
    ) -> Result<T> {
        let is_full = |result: &Result<T>| result.as_ref().is_err_and(Error::is_full);
        let checkpoint = |locked: &AllLocked<'_, L>| match self.checkpoint_now(locked) {
            Err(error) if error.is_full() && trend == Trend::Shrinks => Ok(()),
            result => result,
        };
        self.tree.hooks.reach(probes::CHECKPOINT_FOR_ROOM);
        self.locks.with_all(held, checkpoint)?;
        let mut result = write();
        if is_full(&result) {
            self.locks.with_all(held, |locked| {
                checkpoint(locked)?;
                room.yield_to_log(trend)
            })?;
            result = write();
        }
        if is_full(&result) && trend == Trend::Shrinks && is_single {
            // Its caller has no smaller removal to try, and the room asked for is the worst case.
            self.locks.with_all(held, checkpoint)?;
            room.overdraw();
            result = write();
            room.insist();
        }
        result
    }

    #[inline]
    pub(super) fn is_checkpoint_due(&self) -> bool {
        self.tree.pool.is_clogged() || self.log.as_ref().is_some_and(Log::is_full)
    }

    pub(super) fn checkpoint_if_due(&self, locked: &AllLocked<'_, L>) -> Result<()> {
        if !self.is_checkpoint_due() {
            return Ok(());
        }
        self.tree.hooks.reach(match self.tree.pool.is_clogged() {
            true => probes::CHECKPOINT_FOR_MEMORY,
            false => probes::CHECKPOINT_FOR_LOG,
        });
        self.checkpoint_now(locked)
    }

    pub(super) fn checkpoint_now(&self, _: &AllLocked<'_, L>) -> Result<()> {
        self.check_writable()?;
        match &self.log {
            Some(log) => log.trim(|mark, emptying| self.checkpoint_through(mark, emptying)),
            None => self.tree.checkpoint(Stamp::Unlogged),
        }
    }

    /// Makes the frames durable, as the effect of the records up to `mark`.
    pub(super) fn checkpoint_through(&self, mark: Mark, emptying: Emptying) -> Result<()> {
        let result = self.tree.checkpoint(Stamp::Through(mark));
        let Some(room) = &self.room else {
            return result;
        };
        room.checkpointed(&result);
        match emptying {
            Emptying::Yes => result.and_then(|()| room.seal()),
            Emptying::No => result,
        }
    }

    pub(super) fn checkpoint(&self) -> Result<()> {
        self.check_writable()?;
        self.checkpoint_now(&self.locks.lock_all())
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.check_writable()?;
        match self.log.as_ref().map(Log::sync) {
            // There is room for a checkpoint even when there is none for the log.
            Some(Err(error)) if error.is_full() => self.checkpoint(),
            Some(result) => result,
            None => self.checkpoint(),
        }
    }

    pub(super) fn stats(&self) -> Result<Stats> {
        let _locked = self.locks.lock_all();
        let mut stats = Stats::of(self.tree.frame_stats()?);
        stats.dirty_bytes = self.tree.pool.dirty_bytes();
        stats.resident_bytes = stats.dirty_bytes + self.tree.pool.evictable_bytes();
        stats.log_bytes = self.log.as_ref().map_or(0, Log::bytes);
        stats.log_syncs = self.log.as_ref().map_or(0, Log::syncs);
        Ok(stats)
    }
}

impl<L: Threads> Drop for Engine<L> {
    /// Whoever needs to know that this worked has called `sync`.
    fn drop(&mut self) {
        if let Some(log) = self.log.as_ref().filter(|_| !std::thread::panicking())
            && log.close().is_err_and(|error| error.is_full())
        {
            let _ = self.checkpoint();
        }
    }
}
