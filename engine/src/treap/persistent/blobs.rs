//! Who owns which blob, between one commit and the next.
//!
//! A committed blob that has an owner is in none of these books: its node's references name it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use super::pager::Access;
use crate::treap::probes;
use crate::{BlobId, Error, Result};

#[derive(Default)]
pub(super) struct Blobs {
    /// The contents of blobs that no commit has written.
    unwritten: BTreeMap<BlobId, Vec<u8>>,
    /// Blobs without an owner, which an entry may take. A commit frees the written ones.
    unowned: BTreeSet<BlobId>,
    /// Written blobs that have been given up for good.
    trashed: Vec<BlobId>,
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
        access
            .pager
            .dirty
            .bytes
            .fetch_add(contents.len() as u64, Relaxed);
        self.unwritten.insert(blob, contents);
        self.unowned.insert(blob);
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
        if let Some(blob) = taken.iter().find(|blob| !self.unowned.contains(blob)) {
            return refuse(blob, "given to this entry");
        }
        let ends_unowned = |blob| match after.binary_search(blob) {
            Ok(_) => false,
            Err(_) => self.unowned.contains(blob) || before.binary_search(blob).is_ok(),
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
        self.unowned.extend(transfer.released);
        let mut abandoned = Vec::new();
        for blob in transfer.trashed {
            self.unowned.remove(&blob);
            if self.forget_contents(access, blob) {
                abandoned.push(blob);
            } else {
                self.trashed.push(blob);
            }
        }
        abandoned
    }

    /// What the next commit writes.
    pub(super) fn to_write(&self) -> impl Iterator<Item = (BlobId, &[u8])> {
        let owned = self
            .unwritten
            .iter()
            .filter(|(blob, _)| !self.unowned.contains(blob));
        owned.map(|(&blob, contents)| (blob, &contents[..]))
    }

    /// What the next commit frees.
    pub(super) fn garbage(&self) -> impl Iterator<Item = BlobId> {
        let released = self
            .unowned
            .iter()
            .filter(|blob| !self.unwritten.contains_key(blob));
        released.chain(&self.trashed).copied()
    }

    pub(super) fn committed(&mut self, access: &Access<'_>) {
        let written: Vec<_> = self.to_write().map(|(blob, _)| blob).collect();
        for blob in written {
            self.forget_contents(access, blob);
        }
        self.unowned
            .retain(|blob| self.unwritten.contains_key(blob));
        self.trashed.clear();
    }

    fn forget_contents(&mut self, access: &Access<'_>, blob: BlobId) -> bool {
        let contents = self.unwritten.remove(&blob);
        contents
            .inspect(|contents| {
                access
                    .pager
                    .dirty
                    .bytes
                    .fetch_sub(contents.len() as u64, Relaxed);
            })
            .is_some()
    }
}
