//! The operations that change the contents, or make them durable.

use treefall_core::{Bytes, Check, Halt, Reply};
use treefall_disk::fault::Effect;
use treefall_engine::Error;
use treefall_engine::art::{Art, Batch, Swap};

use super::ArtSession;
use crate::art::{Change, Durability, Refusal, model};

const RECORD_HEADER_BYTES: usize = 24;

/// Tells a rename that is refused from one that fails.
pub(super) fn refusal(result: Result<(), Error>) -> Result<Result<(), Refusal>, Error> {
    match result {
        Err(Error::NotFound) => Ok(Err(Refusal::NotFound)),
        Err(Error::DstExists) => Ok(Err(Refusal::DstExists)),
        result => result.map(Ok),
    }
}

impl ArtSession {
    pub(super) fn set(&mut self, key: Bytes, value: Option<Bytes>) -> Result<Reply, Halt> {
        let expected = self.oracle.live.get(&key).cloned();
        let set = |art: &Art| match &value {
            Some(value) => art.put(&*key, &**value),
            None => art.delete(&*key),
        };
        let change = Change::setting(key.clone(), value.clone());
        let found = self.write(&[change], set)?.map(Bytes::from);
        Check::Model.same("the previous value", &expected, &found)?;
        Ok(Reply::Value(found))
    }

    pub(super) fn put_if_absent(&mut self, key: Bytes, value: Bytes) -> Result<Reply, Halt> {
        let expected = self.oracle.live.get(&key).cloned();
        let put = Change::setting(key.clone(), Some(value.clone()));
        let change = expected.is_none().then_some(put);
        let found = self.write(change.as_slice(), |art| art.put_if_absent(&*key, &*value))?;
        let found = found.map(Bytes::from);
        Check::Model.same("the existing value", &expected, &found)?;
        Ok(Reply::Value(found))
    }

    pub(super) fn swap(
        &mut self,
        key: Bytes,
        old: Option<Bytes>,
        value: Option<Bytes>,
    ) -> Result<Reply, Halt> {
        let current = self.oracle.live.get(&key).cloned();
        let change = (current == old).then(|| Change::setting(key.clone(), value.clone()));
        let swap = |art: &Art| art.compare_and_swap(&*key, old.as_deref(), value.as_deref());
        let found = match self.write(change.as_slice(), swap)? {
            Swap::Done => Ok(()),
            Swap::Refused(found) => Err(found.map(Bytes::from)),
        };
        Check::Model.same("the swap", &change.map(drop).ok_or(current), &found)?;
        Ok(found.map_or(Reply::Refused("mismatch"), |()| Reply::Done))
    }

    pub(super) fn batch(&mut self, changes: &[Change]) -> Result<Reply, Halt> {
        let mut batch = Batch::new();
        for change in changes {
            match change {
                Change::Put { key, value } => batch.put(&**key, &**value),
                Change::Delete { key } => batch.delete(&**key),
                Change::Rename(it) => batch.rename(&*it.from, &*it.to, it.force),
            };
        }
        self.refusable(changes, |art| art.apply(&batch))
    }

    /// A write with renames in it.
    pub(super) fn refusable(
        &mut self,
        changes: &[Change],
        call: impl FnOnce(&Art) -> Result<(), Error>,
    ) -> Result<Reply, Halt> {
        let expected = model::changed(&self.oracle.live, changes).map(drop);
        let found = self.write(changes, |art| refusal(call(art)))?;
        Check::Model.same("the outcome", expected, found)?;
        Ok(found.map_or_else(|refusal| Reply::Refused(refusal.into()), |()| Reply::Done))
    }

    /// Runs `call`, which should make `changes` unless the model refuses them. With a log, or with
    /// checkpoints that come by themselves, the state after any write may be what recovery shows.
    pub(super) fn write<T>(
        &mut self,
        changes: &[Change],
        call: impl FnOnce(&Art) -> Result<T, Error>,
    ) -> Result<T, Halt> {
        let record_bytes =
            RECORD_HEADER_BYTES + changes.iter().map(Change::encoded_bytes).sum::<usize>();
        self.record_bytes_max = self.record_bytes_max.max(record_bytes as u64);
        let next = model::changed(&self.oracle.live, changes).ok();
        let Some(next) = next.filter(|next| *next != self.oracle.live) else {
            return self.call(call);
        };
        self.oracle.attempt(next.clone());
        self.in_flight = Some(next.clone());
        let refusals = |it: &Self| it.effects()[Effect::NoSpace] + it.effects()[Effect::DiskFull];
        let before = refusals(self);
        let result = self.call(call)?;
        let only_deletes = changes.iter().all(|it| matches!(it, Change::Delete { .. }));
        if only_deletes && refusals(self) > before {
            self.overdrawn_log_bytes += record_bytes as u64;
        }
        if let Some((_, listing)) = &mut self.listing {
            listing.witness(&self.oracle.live, &next);
        }
        (self.oracle.live, self.in_flight) = (next, None);
        if self.settings.logging() == Some(Durability::Synced) {
            self.oracle.acknowledge();
        }
        Ok(result)
    }

    pub(super) fn commit(&mut self, call: fn(&Art) -> Result<(), Error>) -> Result<Reply, Halt> {
        self.oracle.attempt(self.oracle.live.clone());
        self.call(call)?;
        self.oracle.acknowledge();
        Ok(Reply::Done)
    }

    /// A commit that also has to leave no dirty frame, and an empty log.
    pub(super) fn checkpoint(
        &mut self,
        call: fn(&Art) -> Result<(), Error>,
    ) -> Result<Reply, Halt> {
        let reply = self.commit(call)?;
        // Compaction moves objects without changing the root, so they are read again.
        self.checkpoint = None;
        let tree = self.tree()?;
        let left = (tree.dirty_bytes, tree.log_bytes);
        let what = "the dirty bytes and the logged bytes after a checkpoint";
        Check::Space.same(what, (0, 0), left)?;
        Ok(reply)
    }
}
