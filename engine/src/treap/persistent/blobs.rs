//! Who owns which blob, between one commit and the next.
//!
//! A committed blob that has an owner is in none of these books: its node's references name it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use super::pager::Access;
use crate::store::ObjectStore;
use crate::treap::probes;
use crate::volume::object::{Object, ObjectKind};
use crate::{BlobId, Error, Result};

#[derive(Default)]
pub(super) struct Blobs {
    /// The contents of blobs that no commit has written.
    unwritten: BTreeMap<BlobId, Vec<u8>>,
    /// Blobs without an owner, which an entry may take.
    unowned: BTreeMap<BlobId, Unowned>,
    /// Written blobs that have been given up for good.
    trashed: Vec<BlobId>,
    /// Set in a transaction.
    undo: Option<Undo>,
}

/// What it takes to put the books back as they were when a transaction began.
struct Undo {
    unowned: BTreeMap<BlobId, Unowned>,
    trashed: usize,
    created: BTreeSet<BlobId>,
    /// Older unwritten blobs that have been trashed. Their ids stay reserved until the transaction commits.
    abandoned: Vec<(BlobId, Vec<u8>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Unowned {
    /// It waits for its first owner, through any number of commits.
    New,
    /// An entry has let go of it, so the next commit frees it.
    Released,
}

/// A change of ownership that has been found valid, and has yet to be made.
#[derive(Default)]
pub(super) struct Transfer {
    taken: Vec<BlobId>,
    released: Vec<BlobId>,
    trashed: BTreeSet<BlobId>,
}

impl Blobs {
    pub(super) fn create(&mut self, access: &Access<'_>, blob: BlobId, contents: Vec<u8>) {
        self.keep_contents(access, blob, contents);
        self.unowned.insert(blob, Unowned::New);
        if let Some(undo) = &mut self.undo {
            undo.created.insert(blob);
        }
    }

    pub(super) fn read(&self, store: &dyn ObjectStore, blob: BlobId) -> Result<Vec<u8>> {
        if let Some(contents) = self.unwritten.get(&blob) {
            return Ok(contents.clone());
        }
        let mut buffer = Vec::new();
        let object = Object::read(store, blob.0, &mut buffer)?;
        Ok(object.body(ObjectKind::Blob)?.to_vec())
    }

    /// Leaves these without an owner, for the next commit to free unless an entry takes them.
    pub(super) fn release(&mut self, blobs: impl Iterator<Item = BlobId>) {
        self.unowned
            .extend(blobs.map(|blob| (blob, Unowned::Released)));
    }

    pub(super) fn unwritten(&self) -> &BTreeMap<BlobId, Vec<u8>> {
        &self.unwritten
    }

    /// Checks that an entry that owns `before` may own `after` instead, and then give up `trash`.
    /// The first two ascend.
    pub(super) fn plan(
        &self,
        before: &[BlobId],
        after: &[BlobId],
        trash: &[BlobId],
    ) -> Result<Transfer> {
        let only_in = |these: &[BlobId], those: &[BlobId]| -> Vec<BlobId> {
            these
                .iter()
                .filter(|blob| those.binary_search(blob).is_err())
                .copied()
                .collect()
        };
        let (taken, released) = (only_in(after, before), only_in(before, after));
        let refuse = |blob, action| {
            Err(Error::InvalidInput(format!(
                "blob {blob} cannot be {action}: an entry owns it, it has been freed, or it is another map's"
            )))
        };
        if let Some(blob) = taken.iter().find(|blob| !self.unowned.contains_key(blob)) {
            return refuse(blob, "given to this entry");
        }
        let ends_unowned = |blob| match after.binary_search(blob) {
            Ok(_) => false,
            Err(_) => self.unowned.contains_key(blob) || before.binary_search(blob).is_ok(),
        };
        if let Some(blob) = trash.iter().find(|blob| !ends_unowned(blob)) {
            return refuse(blob, "trashed");
        }
        Ok(Transfer {
            taken,
            released,
            trashed: trash.iter().copied().collect(),
        })
    }

    /// Makes the change, and returns the blobs that will now never be written.
    pub(super) fn apply(&mut self, access: &Access<'_>, transfer: Transfer) -> Vec<BlobId> {
        for blob in transfer.taken {
            self.unowned.remove(&blob);
            if !self.unwritten.contains_key(&blob) {
                access.hooks.reach(probes::BLOB_CHANGED_OWNER);
            }
        }
        self.release(transfer.released.into_iter());
        let mut abandoned = Vec::new();
        for blob in transfer.trashed {
            self.unowned.remove(&blob);
            // A rollback has no need of a blob that the transaction itself created.
            let is_new = (self.undo.as_mut()).is_some_and(|undo| undo.created.remove(&blob));
            match (
                self.forget_contents(access, blob),
                self.undo.as_mut().filter(|_| !is_new),
            ) {
                (Some(contents), Some(undo)) => undo.abandoned.push((blob, contents)),
                (Some(_), None) => abandoned.push(blob),
                (None, _) => self.trashed.push(blob),
            }
        }
        abandoned
    }

    /// What the next commit writes.
    pub(super) fn to_write(&self) -> impl Iterator<Item = (BlobId, &[u8])> {
        let owned = self
            .unwritten
            .iter()
            .filter(|(blob, _)| !self.unowned.contains_key(blob));
        owned.map(|(&blob, contents)| (blob, &contents[..]))
    }

    /// What the next commit frees.
    pub(super) fn garbage(&self) -> impl Iterator<Item = BlobId> {
        let written = self
            .released()
            .filter(|blob| !self.unwritten.contains_key(blob));
        written.chain(self.trashed.iter().copied())
    }

    /// What the next commit frees although no commit has written it.
    pub(super) fn forfeited(&self) -> impl Iterator<Item = BlobId> {
        let abandoned = self.undo.iter().flat_map(|undo| &undo.abandoned);
        self.released()
            .filter(|blob| self.unwritten.contains_key(blob))
            .chain(abandoned.map(|&(blob, _)| blob))
    }

    fn released(&self) -> impl Iterator<Item = BlobId> {
        let unowned = self.unowned.iter();
        unowned.filter_map(|(&blob, &state)| (state == Unowned::Released).then_some(blob))
    }

    pub(super) fn committed(&mut self, access: &Access<'_>) {
        let written = self.to_write().map(|(blob, _)| blob);
        let settled: Vec<_> = written.chain(self.forfeited()).collect();
        for blob in settled {
            self.forget_contents(access, blob);
        }
        self.unowned.retain(|_, state| *state == Unowned::New);
        self.trashed.clear();
    }

    pub(super) fn begin_undo(&mut self) {
        self.undo = Some(Undo {
            unowned: self.unowned.clone(),
            trashed: self.trashed.len(),
            created: BTreeSet::new(),
            abandoned: Vec::new(),
        });
    }

    pub(super) fn end_undo(&mut self) {
        self.undo = None;
    }

    /// Takes back the transaction, and returns the blobs that it created.
    pub(super) fn roll_back(&mut self, access: &Access<'_>) -> BTreeSet<BlobId> {
        let Some(undo) = self.undo.take() else {
            return BTreeSet::new();
        };
        for (blob, contents) in undo.abandoned {
            self.keep_contents(access, blob, contents);
        }
        for &blob in &undo.created {
            self.forget_contents(access, blob);
        }
        self.unowned = undo.unowned;
        self.trashed.truncate(undo.trashed);
        undo.created
    }

    fn keep_contents(&mut self, access: &Access<'_>, blob: BlobId, contents: Vec<u8>) {
        (access.pager.dirty.bytes).fetch_add(contents.len() as u64, Relaxed);
        self.unwritten.insert(blob, contents);
    }

    fn forget_contents(&mut self, access: &Access<'_>, blob: BlobId) -> Option<Vec<u8>> {
        let contents = self.unwritten.remove(&blob)?;
        (access.pager.dirty.bytes).fetch_sub(contents.len() as u64, Relaxed);
        Some(contents)
    }
}
