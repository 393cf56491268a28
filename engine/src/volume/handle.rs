//! A structure's hold on one named root.

use super::catalog::{Root, RootKind};
use super::{ROOT_NAME_BYTES_MAX, ROOTS_MAX, Volume};
use crate::locks::Locks;
use crate::store::ObjectId;
use crate::{Error, Result};

/// In a writable volume there is at most one of these for each name.
pub(crate) struct RootHandle<L: Locks> {
    pub volume: Volume<L>,
    pub name: String,
    pub kind: RootKind,
}

impl<L: Locks> RootHandle<L> {
    /// Claims the root `name`, and returns it as it was last committed, if it ever was.
    pub(crate) fn open(
        volume: &Volume<L>,
        name: &str,
        kind: RootKind,
    ) -> Result<(Self, Option<Root>)> {
        if name.len() > ROOT_NAME_BYTES_MAX {
            return Err(Error::InvalidInput(format!(
                "a root's name has {} bytes, and the limit is {ROOT_NAME_BYTES_MAX}",
                name.len()
            )));
        }
        let mut ledger = volume.shared.ledger.write()?;
        let root = volume.catalog(&ledger).roots.get(name).cloned();
        match &root {
            Some(root) if root.kind != kind => {
                return Err(Error::WrongType(format!(
                    "root {name:?} is a {}, not a {kind}",
                    root.kind
                )));
            }
            Some(_) => {}
            None => {
                let roots = &ledger.catalog.roots;
                let uncommitted = ledger
                    .open_roots
                    .iter()
                    .filter(|name| !roots.contains_key(*name));
                if !volume.is_read_only() && roots.len() + uncommitted.count() >= ROOTS_MAX {
                    return Err(Error::InvalidInput(format!(
                        "a volume holds at most {ROOTS_MAX} roots"
                    )));
                }
            }
        }
        if !volume.is_read_only() && !ledger.open_roots.insert(name.to_owned()) {
            return Err(Error::RootInUse(name.to_owned()));
        }
        let handle = Self {
            volume: volume.clone(),
            name: name.to_owned(),
            kind,
        };
        Ok((handle, root))
    }

    /// An id for an object that a later commit will write. Reclaiming spares it until then.
    pub(crate) fn reserve(&self) -> Result<ObjectId> {
        let mut ledger = self.volume.shared.ledger_for_writing()?;
        let id = self.volume.store().allocate()?;
        ledger.reserved.insert(id);
        Ok(id)
    }

    /// Gives back reserved ids that no commit is going to write.
    pub(crate) fn release(&self, ids: impl IntoIterator<Item = ObjectId>) {
        // Should the ledger be out of reach, closing the store releases them.
        if let Ok(mut ledger) = self.volume.shared.ledger.write() {
            for id in ids {
                ledger.reserved.remove(&id);
                ledger.deletable.push(id);
            }
        }
    }
}

impl<L: Locks> Drop for RootHandle<L> {
    fn drop(&mut self) {
        if !self.volume.is_read_only()
            && let Ok(mut ledger) = self.volume.shared.ledger.write()
        {
            ledger.open_roots.remove(&self.name);
        }
    }
}
