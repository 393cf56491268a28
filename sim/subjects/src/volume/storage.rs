//! One run's volume, with the harness's view of the objects in it.

use std::collections::BTreeMap;

use treefall_core::{Cause, Check, Halt, Reply, Tally, Violation};
use treefall_engine::harness::{self, Hooks};
use treefall_engine::store::ObjectId;
use treefall_engine::{Error, Root, Volume};

use super::observed_store::ObservedStore;
use super::{Accounts, Backing, Claims, Decoder, IdSet, SharedAccounts, no_dangling, no_orphans};

pub(crate) struct Storage<D: Decoder> {
    pub backing: Backing,
    pub hooks: Hooks,
    pub accounts: SharedAccounts<D>,
    /// `None` while the engine is closed.
    pub volume: Option<Volume>,
    /// What the durable roots reach.
    pub durable: IdSet,
    pub claims: Claims,
    /// Damage may have kept the engine from finding the orphans when it opened.
    opened_damaged: bool,
}

impl<D: Decoder> Storage<D> {
    pub(crate) fn new(backing: Backing, hooks: Hooks) -> Self {
        Self {
            backing,
            hooks,
            accounts: SharedAccounts::default(),
            volume: None,
            durable: IdSet::default(),
            claims: Claims::default(),
            opened_damaged: false,
        }
    }

    /// Opens the volume, with new accounts.
    pub(crate) fn open(&mut self, decoder: D) -> Result<(), Error> {
        self.opened_damaged = self.backing.medium().is_damaged();
        *self.accounts.lock() = Accounts::new(decoder);
        let store = self.backing.store(&self.hooks);
        let observed = ObservedStore::new(store, self.backing.clone(), self.accounts.clone());
        self.volume = Some(harness::open_volume(observed, self.hooks.clone())?);
        Ok(())
    }

    pub(crate) fn volume(&self) -> &Volume {
        let volume = self.volume.as_ref();
        volume.expect("the runner opens the engine before it calls it")
    }

    pub(crate) fn is_poisoned(&self) -> bool {
        self.accounts.lock().poisoned
    }

    /// What the runner is to make of an engine's error.
    pub(crate) fn halt(&self, error: Error) -> Halt {
        let cause = match error {
            Error::Poisoned if self.is_poisoned() => Cause::Poison,
            _ if error.is_corruption() => Cause::Damage,
            _ => Cause::Other,
        };
        Halt::Error(cause, error.to_string())
    }

    /// Holds the engine to having refused a write in a snapshot, or after a failed sync. `None` is
    /// a write to a snapshot, duly refused.
    pub(crate) fn judge_write<T>(
        &self,
        written: Result<T, Error>,
        read_only: bool,
        was_poisoned: bool,
    ) -> Result<Option<T>, Halt> {
        let refusal = match written {
            Err(Error::ReadOnly) if read_only => return Ok(None),
            Err(error) => return Err(self.halt(error)),
            Ok(_) if read_only => "in a snapshot",
            Ok(_) if was_poisoned => "after a failed sync",
            Ok(result) => return Ok(Some(result)),
        };
        let message = format!("expected a write {refusal} to be refused; found it accepted");
        Err(Check::Errors.fails(refusal, message).into())
    }

    /// The roots that a recovery would find. The caller adds what they reach to `durable`.
    pub(crate) fn reread_roots(&mut self) -> Result<BTreeMap<String, Root>, Violation> {
        let mut accounts = self.accounts.lock();
        accounts.breach.take().map_or(Ok(()), Err)?;
        self.durable.clear();
        accounts.roots()
    }

    pub(crate) fn compact(&self, has_snapshot: bool) -> Result<Reply, Halt> {
        self.volume().compact().map_err(|error| self.halt(error))?;
        if !has_snapshot && !self.backing.medium().is_damaged() {
            self.backing.audit_compacted(self.volume())?;
        }
        Ok(Reply::Done)
    }

    /// `no-dangling` and `no-orphans`, once the trees have made their claims. `blobs` are the
    /// unwritten ones, ascending, if the engine has blobs. `is_settled` is whether the step has
    /// committed with nothing to keep the old objects alive.
    pub(crate) fn check_queues(
        &mut self,
        superseded: impl Iterator<Item = ObjectId>,
        blobs: Option<&[ObjectId]>,
        is_settled: bool,
        tally: &mut Tally,
    ) -> Result<(), Violation> {
        let (queued, reserved) = harness::unsettled(self.volume()).map_err(locked)?;
        let waiting = (&queued[..], &reserved[..]);
        let sound = no_dangling(superseded, waiting, &self.durable, &mut self.claims);
        tally.ran(Check::NoDangling, sound)?;
        if let Some(blobs) = blobs {
            Check::NoOrphans.same_items("the ids reserved for blobs", blobs, &reserved)?;
        }
        if is_settled {
            Check::NoOrphans.same_items("the queue after a commit", &[], &queued)?;
        }
        // A commit that may be durable keeps its objects until a recovery says whether it was.
        let accounts = self.accounts.lock();
        if accounts.poisoned || self.opened_damaged {
            return Ok(());
        }
        tally.ran(Check::NoOrphans, no_orphans(&accounts, &self.claims))
    }

    /// `space` and `no-orphans`, for a store that has nothing in flight.
    pub(crate) fn audit_at_rest(&self, tally: &mut Tally) -> Result<(), Violation> {
        self.backing.audit(tally)?;
        let stored = self.backing.intact()?.1.into_keys();
        tally.ran(Check::NoOrphans, super::at_rest(stored, &self.durable))
    }
}

/// For an error in looking at an engine between its calls.
pub(crate) fn locked(error: Error) -> Violation {
    Check::Errors.fails("locked", format!("expected every lock to be free: {error}"))
}
