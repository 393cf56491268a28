//! Blobs: made, passed from entry to entry, and given up. Only a persistent map has them.

use treefall_core::{Bytes, Check, Halt, Reply};
use treefall_engine::treap::PersistentTreapMap;
use treefall_engine::{BlobId, Error, Result as EngineResult};

use super::TreapSession;
use super::reads::answer;
use crate::treap::{Handle, Key, LastChange, Payload, Structure};

/// A blob that no entry owns.
#[derive(Clone)]
pub(super) struct Spare {
    pub id: BlobId,
    pub contents: Bytes,
    /// An entry has let go of it, so the next commit frees it.
    pub released: bool,
}

impl TreapSession {
    pub(super) fn create_blob(&mut self, contents: &Bytes) -> Result<Reply, Halt> {
        let Some(id) = self.with_blobs(|map| map.create_blob(contents.to_vec()))? else {
            return Ok(Reply::Skipped);
        };
        self.slot().spares.push(Spare {
            id,
            contents: contents.clone(),
            released: false,
        });
        Ok(Reply::Done)
    }

    pub(super) fn attach_blob(&mut self, key: &Bytes, from: Option<&Bytes>) -> Result<Reply, Halt> {
        if let Some(from) = from {
            let has_key = self.slot().tree.find(key).is_some();
            let owned = self.blob_of(from).filter(|_| has_key && from != key);
            return self.refusing(owned, "giving a blob a second owner", |map, blob| {
                map.update(&key[..], |old| Payload::new(&old.value.0, Some(blob)))
                    .map(drop)
            });
        }
        let Some(spare) = self.slot().spares.last().cloned() else {
            return Ok(Reply::Skipped);
        };
        let reply = self.set_blob(key, Some(&spare))?;
        if matches!(reply, Reply::Value(Some(_))) {
            self.slot().spares.pop();
        }
        Ok(reply)
    }

    pub(super) fn detach_blob(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let Some(spare) = self.blob_of(key) else {
            return Ok(Reply::Skipped);
        };
        let reply = self.set_blob(key, None)?;
        if reply != Reply::Skipped {
            self.slot().spares.push(spare);
        }
        Ok(reply)
    }

    pub(super) fn trash_blob(&mut self, key: Option<&Bytes>) -> Result<Reply, Halt> {
        if let Some(key) = key {
            let owned = self.blob_of(key);
            return self.refusing(owned, "trashing an owned blob", |map, blob| {
                map.trash_blob(blob)
            });
        }
        let Some(spare) = self.slot().spares.last().cloned() else {
            return Ok(Reply::Skipped);
        };
        self.with_blobs(|map| map.trash_blob(spare.id))?;
        self.slot().spares.pop();
        Ok(Reply::Done)
    }

    pub(super) fn read_blob(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let (Some(blob), Handle::Map(map)) = (self.blob_of(key), &self.slot().handle) else {
            return Ok(Reply::Skipped);
        };
        let found = map.read_blob(blob.id);
        let found = Bytes::from(found.map_err(|error| self.halt(error))?);
        Check::Model.same("the blob", &blob.contents, &found)?;
        Ok(Reply::Value(Some(found)))
    }

    /// The blob that `key` owns, as the spare that it would be once released.
    fn blob_of(&mut self, key: &Bytes) -> Option<Spare> {
        let node = self.slot().tree.find(key)?;
        Some(Spare {
            id: node.entry.payload.blob?,
            contents: node.blob.clone()?,
            released: true,
        })
    }

    fn set_blob(&mut self, key: &Bytes, blob: Option<&Spare>) -> Result<Reply, Halt> {
        let owning = |old: &Payload| Payload::new(&old.value.0, blob.map(|blob| blob.id));
        let update = |handle: &mut Handle| handle.update(key, owning);
        let blob = blob.map(|it| it.contents.clone());
        self.changing(key, update, |contents, found| {
            let reply = answer(contents.entries.get(key), found)?;
            let item = contents.entries.get_mut(key);
            Ok((reply, item.map(|item| item.blob = blob).is_some()))
        })
    }

    /// Tries a `misuse` of an owned blob, if there is one, which the engine must call invalid.
    fn refusing(
        &mut self,
        owned: Option<Spare>,
        misuse: &str,
        attempt: impl FnOnce(&PersistentTreapMap<Key, Payload>, BlobId) -> EngineResult<()>,
    ) -> Result<Reply, Halt> {
        let Some(blob) = owned else {
            return Ok(Reply::Skipped);
        };
        let accepted = self.with_blobs(|map| match attempt(map, blob.id) {
            Err(Error::InvalidInput(_)) => Ok(false),
            result => result.map(|()| true),
        })?;
        if accepted == Some(true) {
            let message = format!("expected {misuse} to be refused; found it accepted");
            return Err(Check::Errors.fails(misuse, message).into());
        }
        Ok(Reply::Done)
    }

    pub(super) fn with_blobs<T>(
        &mut self,
        write: impl FnOnce(&PersistentTreapMap<Key, Payload>) -> EngineResult<T>,
    ) -> Result<Option<T>, Halt> {
        if self.settings.structure != Structure::Map {
            return Ok(None);
        }
        self.slot().last_change = LastChange::Changed(Vec::new());
        self.writing(|this| match &this.slot().handle {
            Handle::Map(map) => write(map),
            _ => unreachable!("the structure is a map"),
        })
    }
}
