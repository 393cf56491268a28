//! The commit protocol: write new objects, publish the roots, and only then free old objects.

use std::any::Any;
use std::collections::BTreeMap;

use super::catalog::{Catalog, Root};
use super::ledger::Ledger;
use super::{Shared, probes};
use crate::hooks::{Bug, Hooks};
use crate::locks::{Access, LockId, Locks, RawLock, WriteGuard, take_together};
use crate::store::{Batch, IdRun, ObjectId, ObjectStore};
use crate::{Error, Result};

/// A structure that a [`Volume`](super::Volume) can commit together with others.
///
/// Only this crate's structures implement it.
pub trait Persist: Participant {}

/// Only a commit can make one. A supertrait's methods can be called without naming it, so being in
/// a private module is not enough to keep them from other crates.
pub struct Warrant(());

impl Warrant {
    pub(super) fn new() -> Self {
        Self(())
    }
}

/// A structure's part in a commit.
pub trait Participant {
    /// The lock of the volume that the structure belongs to, and its own `RawLock` if it has one.
    fn locks(&self, warrant: &Warrant) -> (LockId, Option<&dyn Any>);

    /// Takes the structure's write lock.
    fn prepare(&self, warrant: &Warrant) -> Result<Box<dyn Prepared + '_>>;
}

/// A structure under its write lock.
pub trait Prepared {
    /// Writes what has changed. The structure stays as it is, since the commit may yet fail.
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()>;

    /// What was written is durable.
    fn committed(&mut self);
}

/// The ids for one structure's new objects.
pub(crate) enum NewIds {
    Run(IdRun),
    Singles(Vec<ObjectId>),
}

impl NewIds {
    pub(crate) fn to_vec(&self) -> Vec<ObjectId> {
        match self {
            Self::Run(run) => run.iter().collect(),
            Self::Singles(ids) => ids.clone(),
        }
    }
}

/// A commit under way.
pub struct Commit<'a> {
    store: &'a dyn ObjectStore,
    hooks: &'a Hooks,
    catalog: Catalog,
    /// Allocated for this commit alone, and so to be given back if it fails.
    allocated: Vec<ObjectId>,
    /// Reserved ids that this commit has written.
    redeemed: Vec<ObjectId>,
    /// Reserved ids that no commit will write, once this one stands.
    forfeited: Vec<ObjectId>,
    garbage: Vec<ObjectId>,
}

impl Commit<'_> {
    /// Allocates `count` ids: one run if the store will, or else one by one.
    pub(crate) fn allocate(&mut self, count: usize) -> Result<NewIds> {
        if count == 0 {
            return Ok(NewIds::Singles(Vec::new()));
        }
        if let Some(run) = self.store.allocate_run(count)? {
            self.allocated.extend(run.iter());
            return Ok(NewIds::Run(run));
        }
        self.hooks.reach(probes::BATCH_FALLBACK);
        let start = self.allocated.len();
        for _ in 0..count {
            self.allocated.push(self.store.allocate()?);
        }
        Ok(NewIds::Singles(self.allocated[start..].to_vec()))
    }

    pub(crate) fn write(&mut self, ids: &NewIds, objects: &Batch) -> Result<()> {
        match ids {
            NewIds::Run(run) => self.store.write_run(*run, objects),
            NewIds::Singles(ids) => {
                let mut pairs = ids.iter().zip(objects.iter());
                pairs.try_for_each(|(&id, bytes)| self.store.write(id, bytes))
            }
        }
    }

    /// Writes an object under an id that was [reserved](super::RootHandle::reserve) for it.
    pub(crate) fn write_reserved(&mut self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        self.redeemed.push(id);
        self.store.write(id, bytes)
    }

    /// Gives back reserved ids, if the commit succeeds.
    pub(crate) fn forfeit(&mut self, ids: impl Iterator<Item = ObjectId>) {
        self.forfeited.extend(ids);
    }

    /// The roots, with those that this commit has set.
    pub(super) fn roots(&self) -> &BTreeMap<String, Root> {
        &self.catalog.roots
    }

    /// Sets a root. `garbage` is what the root reached before and reaches no longer.
    pub(crate) fn set_root(
        &mut self,
        name: &str,
        root: Root,
        garbage: impl Iterator<Item = ObjectId>,
    ) {
        self.catalog.roots.insert(name.to_owned(), root);
        self.garbage.extend(garbage);
    }

    fn publish(&mut self) -> Result<()> {
        self.catalog.epoch = self.catalog.epoch.next();
        let record = self.catalog.encode();
        if self.hooks.planted(Bug::RootBeforeSync) {
            self.store.publish(&record, &self.garbage)?;
            return self.store.barrier();
        }
        self.store.barrier()?;
        self.store.publish(&record, &self.garbage)
    }
}

/// Holds the ledger for a commit, and takes the commit back unless it is told how it ended. That
/// covers an error, and a panic in a caller's `Serialize`, alike.
struct Attempt<'a, L: Locks> {
    ledger: WriteGuard<'a, Ledger, L>,
    commit: Commit<'a>,
    take_back: bool,
}

impl<L: Locks> Drop for Attempt<'_, L> {
    fn drop(&mut self) {
        if self.take_back {
            self.commit.hooks.reach(probes::COMMIT_ABANDONED);
            self.commit.store.abandon();
            self.ledger.deletable.append(&mut self.commit.allocated);
        }
    }
}

/// The locks of `structures`, each once. They must all belong to this volume.
pub(super) fn distinct_locks<'a, L: Locks>(
    shared: &Shared<L>,
    structures: &[&'a dyn Persist],
) -> Result<Vec<&'a RawLock<L>>> {
    let mut locks = Vec::<&RawLock<L>>::new();
    for structure in structures {
        let (volume, own) = structure.locks(&Warrant::new());
        if volume != shared.ledger.id() {
            let cause = "structures that are committed together must be open in the same volume";
            return Err(Error::InvalidInput(cause.to_owned()));
        }
        let own = own.and_then(<dyn Any>::downcast_ref::<RawLock<L>>);
        locks.extend(own.filter(|own| locks.iter().all(|lock| lock.id() != own.id())));
    }
    Ok(locks)
}

/// Commits `structures` as one.
pub(super) fn run<L: Locks>(shared: &Shared<L>, structures: &[&dyn Persist]) -> Result<()> {
    let warrant = &Warrant::new();
    let locks = distinct_locks(shared, structures)?;
    let _group = take_together(&locks, Access::Write)?;
    let mut prepared = Vec::with_capacity(structures.len());
    for structure in structures {
        match structure.prepare(warrant) {
            // The group had the lock, so it has passed to an earlier mention of this structure.
            Err(Error::Reentrant) => {}
            result => prepared.push(result?),
        }
    }
    let prepared = prepared.iter_mut().map(|it| &mut **it as _);
    run_prepared(shared, &mut Vec::from_iter(prepared))
}

/// Commits structures that are locked already.
pub(super) fn run_prepared<L: Locks>(
    shared: &Shared<L>,
    prepared: &mut [&mut dyn Prepared],
) -> Result<()> {
    let mut ledger = shared.ledger_for_writing()?;
    // What an abandoned commit left behind may be the very space that this one needs.
    shared.delete_unpinned(&mut ledger);
    let commit = Commit {
        store: &*shared.store,
        hooks: &shared.hooks,
        catalog: ledger.catalog.clone(),
        allocated: Vec::new(),
        redeemed: Vec::new(),
        forfeited: Vec::new(),
        garbage: Vec::new(),
    };
    let mut attempt = Attempt::<L> {
        ledger,
        commit,
        take_back: true,
    };
    let Attempt {
        ledger,
        commit,
        take_back,
    } = &mut attempt;
    for structure in &mut *prepared {
        structure.write(commit)?;
    }
    // Any change to a structure changes its root, so the same roots mean that nothing was written.
    if commit.catalog != ledger.catalog || ledger.has_failed_commit {
        // When the new roots may be durable, their objects must stay, as must the old ones.
        *take_back = false;
        let published = shared.poison_on_doubt(|| commit.publish());
        *take_back = published.as_ref().is_err_and(Error::is_passing);
        ledger.has_failed_commit |= matches!(published, Err(Error::Io(_)));
        published?;
        ledger.advance(
            std::mem::take(&mut commit.catalog),
            std::mem::take(&mut commit.garbage),
        );
    }
    *take_back = false;
    for id in commit.redeemed.iter().chain(&commit.forfeited) {
        ledger.reserved.remove(id);
    }
    ledger.deletable.append(&mut commit.forfeited);
    for structure in &mut *prepared {
        structure.committed();
    }
    shared.delete_unpinned(ledger);
    Ok(())
}
