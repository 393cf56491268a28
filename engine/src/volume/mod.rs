//! An open store: named roots, atomic commits, snapshots, and the reclaiming of space.
//!
//! Every engine commits through here, so the protocol exists once and holds on any store.

pub(crate) mod catalog;
mod commit;
mod handle;
mod ledger;
pub(crate) mod object;
mod open;
mod reclaim;
mod transaction;
mod types;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use catalog::Catalog;
pub use catalog::{Root, RootKind};
pub use commit::Persist;
pub(crate) use commit::{Commit, NewIds, Participant, Prepared, Warrant};
pub(crate) use handle::RootHandle;
use ledger::Ledger;
pub use open::VolumeReport;
pub use transaction::Transact;
pub(crate) use transaction::{Member, Part, TransactionId};
pub(crate) use types::Description;

use crate::hooks::Hooks;
use crate::locks::{Lock, LockId, Locks, StdLocks, WriteGuard};
#[cfg(feature = "harness")]
use crate::store::ObjectId;
use crate::store::{ObjectStore, Usage};
use crate::{Counters, Error, Result};

// Together these keep the catalog within `RECORD_BYTES_MAX`.
const ROOTS_MAX: usize = 512;
const ROOT_NAME_BYTES_MAX: usize = 255;

pub(crate) mod probes {
    crate::hooks::probes! {
        BATCH_FALLBACK = "batch-fallback",
        COMMIT_ABANDONED = "commit-abandoned",
        DELETE_DEFERRED = "delete-deferred",
        ORPHAN_RECLAIMED = "orphan-reclaimed",
    }
}

/// An open store, in which structures live under names and commit atomically.
///
/// It holds up to 512 roots, with names of up to 255 bytes. Clones share the store, which closes
/// when the last clone, snapshot and structure is dropped.
///
/// ```
/// use treefall_engine::treap::{Options, PersistentTreapMap, PersistentTreapSet};
/// use treefall_engine::{Volume, store::MemoryStore};
///
/// let volume = Volume::with_store(MemoryStore::new())?;
/// let names = PersistentTreapMap::open_in(&volume, "names", Options::new())?;
/// let active = PersistentTreapSet::open_in(&volume, "active", Options::new())?;
/// names.insert(7, "seven".to_owned())?;
/// active.insert(7)?;
/// volume.persist(&[&names, &active])?; // After a crash, both have the key or neither does.
/// # Ok::<(), treefall_engine::Error>(())
/// ```
pub struct Volume<L: Locks = StdLocks> {
    shared: Arc<Shared<L>>,
    /// Set in a snapshot.
    pin: Option<Arc<Pin<L>>>,
}

struct Shared<L: Locks> {
    store: Arc<dyn ObjectStore>,
    /// Also what keeps commits, and the store's other changing calls, one at a time. It is taken
    /// after any structure's lock.
    ledger: Lock<Ledger, L>,
    poisoned: AtomicBool,
    read_only: bool,
    discarded_commit: bool,
    hooks: Hooks,
}

/// Keeps all that one commit reaches from being deleted.
struct Pin<L: Locks> {
    shared: Arc<Shared<L>>,
    catalog: Catalog,
}

impl Volume {
    /// Opens any store, and recovers it.
    ///
    /// Unless the store is [tidy](crate::store::Recovery::tidy), this reads every reachable object
    /// in order to delete those that a crash has orphaned.
    pub fn with_store(store: impl ObjectStore) -> Result<Self> {
        Self::start(Box::new(store), Hooks::default())
    }
}

impl<L: Locks> Volume<L> {
    pub(crate) fn start(store: Box<dyn ObjectStore>, hooks: Hooks) -> Result<Self> {
        let recovery = store.open()?;
        // From here on, dropping `shared` closes the store.
        let shared = Arc::new(Shared::<L> {
            store: store.into(),
            ledger: Lock::new(Ledger::default()),
            poisoned: AtomicBool::new(false),
            read_only: recovery.read_only,
            discarded_commit: recovery.discarded_commit,
            hooks,
        });
        if let Some(record) = &recovery.record {
            shared.ledger.write()?.catalog = Catalog::decode(record)?;
        }
        let volume = Self { shared, pin: None };
        if !recovery.tidy && !recovery.read_only {
            match volume.reclaim() {
                Err(error) if !error.is_corruption() => return Err(error),
                // One damaged object must not put the others out of reach.
                _ => {}
            }
        }
        Ok(volume)
    }

    /// Commits the changes to all of `structures`, atomically. They are durable when this returns.
    ///
    /// After an error the changes are still in memory, and this can be tried again. The exception
    /// is a failed sync: the commit may or may not be durable, and every later write is refused
    /// with [`Error::Poisoned`] until the store is reopened.
    pub fn persist(&self, structures: &[&dyn Persist]) -> Result<()> {
        self.check_writable()?;
        commit::run(&self.shared, structures)
    }

    /// Commits one structure that is locked already.
    pub(crate) fn persist_prepared(&self, structure: &mut dyn Prepared) -> Result<()> {
        commit::run_prepared(&self.shared, &mut [structure])
    }

    /// A read-only volume that stays at the last commit while this one goes on.
    ///
    /// What later commits replace is not freed until the snapshot, and all opened in it, is dropped.
    pub fn snapshot(&self) -> Result<Self> {
        if self.pin.is_some() {
            return Ok(self.clone());
        }
        let mut ledger = self.shared.ledger.write()?;
        let catalog = ledger.catalog.clone();
        ledger.pin(catalog.epoch);
        let shared = Arc::clone(&self.shared);
        let pin = Some(Arc::new(Pin { shared, catalog }));
        Ok(Self {
            pin,
            ..self.clone()
        })
    }

    /// The committed roots, by name.
    pub fn roots(&self) -> Result<BTreeMap<String, Root>> {
        Ok(self.catalog(&*self.shared.ledger.read()?).roots.clone())
    }

    /// Whether opening found the newest commit incomplete or damaged, and went back to the one
    /// before. That is ordinary after a crash during a commit, and a sign of damage otherwise.
    pub fn discarded_commit(&self) -> bool {
        self.shared.discarded_commit
    }

    /// How the store uses its medium, if it keeps count.
    pub fn usage(&self) -> Option<Usage> {
        self.shared.store.usage()
    }

    /// The store's own counters: the memory, hits and misses of its cache, its journal and its file.
    /// Each structure has a cache above that one, and counters of its own.
    pub fn counters(&self) -> Counters {
        self.shared.store.counters()
    }

    /// Reads every object that the last commit reaches, and verifies its checksum and references.
    ///
    /// Commits wait meanwhile. It takes about ten bytes of memory for each object.
    pub fn verify(&self) -> Result<()> {
        let ledger = self.shared.ledger.write()?;
        reclaim::unreachable(self.store(), self.catalog(&ledger)).map(drop)
    }

    /// Deletes the objects that nothing reaches, and returns how many it found.
    ///
    /// Commits free what they replace, and opening finds what a crash left. This is for a
    /// long-running process whose store loses deletes. It costs what [`verify`](Self::verify) does.
    pub fn reclaim(&self) -> Result<u64> {
        self.check_writable()?;
        let mut ledger = self.shared.ledger_for_writing()?;
        let mut orphans = reclaim::unreachable(self.store(), &ledger.catalog)?;
        let mut queued: Vec<_> = ledger.queued().collect();
        queued.sort_unstable();
        orphans.retain(|id| queued.binary_search(id).is_err() && !ledger.reserved.contains(id));
        if !orphans.is_empty() {
            self.hooks().reach(probes::ORPHAN_RECLAIMED);
        }
        ledger.deletable.extend(&orphans);
        self.shared.delete_unpinned(&mut ledger);
        Ok(orphans.len() as u64)
    }

    /// Has the store give its unused space back, which for a file means shrinking it.
    pub fn compact(&self) -> Result<()> {
        self.between_commits(|| self.store().compact())
    }

    /// Runs `upkeep`, which changes how the store keeps its objects, with what is garbage deleted.
    pub(crate) fn between_commits(&self, upkeep: impl FnOnce() -> Result<()>) -> Result<()> {
        self.check_writable()?;
        let mut ledger = self.shared.ledger_for_writing()?;
        self.shared.delete_unpinned(&mut ledger);
        self.shared.poison_on_doubt(upkeep)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.shared.read_only || self.pin.is_some()
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        self.shared.check_not_poisoned()
    }

    pub(crate) fn store(&self) -> &dyn ObjectStore {
        &*self.shared.store
    }

    /// The store, which stays open only for as long as the volume does.
    pub(crate) fn shared_store(&self) -> Arc<dyn ObjectStore> {
        Arc::clone(&self.shared.store)
    }

    pub(crate) fn hooks(&self) -> &Hooks {
        &self.shared.hooks
    }

    pub(crate) fn lock_id(&self) -> LockId {
        self.shared.ledger.id()
    }

    /// The ids that are queued for deletion, and those that are reserved.
    #[cfg(feature = "harness")]
    pub(crate) fn unsettled(&self) -> Result<(Vec<ObjectId>, Vec<ObjectId>)> {
        let ledger = self.shared.ledger.read()?;
        Ok((
            ledger.queued().collect(),
            ledger.reserved.iter().copied().collect(),
        ))
    }

    fn catalog<'a>(&'a self, ledger: &'a Ledger) -> &'a Catalog {
        self.pin
            .as_ref()
            .map_or(&ledger.catalog, |pin| &pin.catalog)
    }
}

impl<L: Locks> Shared<L> {
    fn check_not_poisoned(&self) -> Result<()> {
        if self.poisoned.load(Ordering::Acquire) {
            return Err(Error::Poisoned);
        }
        Ok(())
    }

    /// The ledger, unless the commit that held it before has poisoned the volume.
    fn ledger_for_writing(&self) -> Result<WriteGuard<'_, Ledger, L>> {
        let ledger = self.ledger.write()?;
        self.check_not_poisoned()?;
        Ok(ledger)
    }

    /// Makes a call that syncs. Only success, or an error that is known to have lost nothing,
    /// leaves no doubt behind. Any other error does, and so does a panic in the store.
    fn poison_on_doubt(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        struct Doubt<'a>(&'a AtomicBool);

        impl Drop for Doubt<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Release);
            }
        }

        let doubt = Doubt(&self.poisoned);
        let result = sync();
        if result.as_ref().err().is_none_or(Error::is_passing) {
            std::mem::forget(doubt);
        }
        result
    }

    /// A delete that fails costs only space, and is tried again, so it fails nothing else.
    fn delete_unpinned(&self, ledger: &mut Ledger) {
        if ledger.delete_unpinned(&*self.store).is_err() {
            self.hooks.reach(probes::DELETE_DEFERRED);
        }
    }
}

impl<L: Locks> Drop for Shared<L> {
    fn drop(&mut self) {
        self.store.close();
    }
}

impl<L: Locks> Drop for Pin<L> {
    fn drop(&mut self) {
        if let Ok(mut ledger) = self.shared.ledger.write() {
            ledger.unpin(self.catalog.epoch);
        }
    }
}

impl<L: Locks> Clone for Volume<L> {
    fn clone(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            pin: self.pin.clone(),
        }
    }
}

impl<L: Locks> fmt::Debug for Volume<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume")
            .field("read_only", &self.is_read_only())
            .finish_non_exhaustive()
    }
}
