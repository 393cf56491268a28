//! One run of a radix tree: the engine's handle, and the harness's view of it.

mod reads;
mod transaction;
mod writes;

use treefall_core::{
    Action, AnyOracle, Cause, Check, Halt, MapOp, Model, Oracle, OwnOp, Picture, Reply, Session,
    Tally, Violation, summarised,
};
use treefall_disk::fault::{Effect, Effects};
use treefall_disk::{Injector, Medium};
use treefall_engine::Error;
use treefall_engine::art::{Art, Entries};
use treefall_engine::harness::{self, Hooks};
use treefall_engine::store::ObjectId;

use super::{
    ArtOp, Backing, Change, Checkpoint, Contents, Durability, Listing, OpenListing, Settings,
    Survey, checks,
};
use crate::profile;

pub(crate) struct ArtSession {
    settings: Settings,
    oracle: Oracle<Contents>,
    next_budget: u32,
    backing: Backing,
    hooks: Hooks,
    injector: Injector,
    art: Option<Art>,
    listing: Option<(Entries, OpenListing)>,
    /// The engine's last checkpoint under its root object, unless that has to be read again.
    checkpoint: Option<(Option<ObjectId>, Checkpoint)>,
    /// As the last check found it.
    survey: Survey,
    /// What the faults had done when the engine last opened, unless the medium was damaged then.
    effects_at_open: Option<Effects>,
    /// What the write under way would leave.
    in_flight: Option<Contents>,
    /// This handle has returned an error that may have poisoned it.
    has_failed: bool,
    is_poisoned: bool,
    record_bytes_max: u64,
    /// The records of deletes that went ahead although a checkpoint had found the disk full.
    overdrawn_log_bytes: u64,
}

impl ArtSession {
    pub(super) fn new(settings: Settings, hooks: Hooks, injector: &Injector) -> Self {
        Self {
            next_budget: settings.budget,
            backing: Backing::new(&settings, injector),
            settings,
            oracle: Oracle::default(),
            hooks,
            injector: injector.clone(),
            art: None,
            listing: None,
            checkpoint: None,
            survey: Survey::default(),
            effects_at_open: None,
            in_flight: None,
            has_failed: false,
            is_poisoned: false,
            record_bytes_max: 0,
            overdrawn_log_bytes: 0,
        }
    }

    fn art(&self) -> &Art {
        self.art
            .as_ref()
            .expect("the runner opens the engine before it calls it")
    }

    fn call<T>(&mut self, call: impl FnOnce(&Art) -> Result<T, Error>) -> Result<T, Halt> {
        call(self.art()).map_err(|error| self.halt(&error))
    }

    fn halt(&mut self, error: &Error) -> Halt {
        let cause = match error {
            Error::Poisoned if self.has_failed => Cause::Poison,
            _ if error.is_corruption() => Cause::Damage,
            _ => Cause::Other,
        };
        self.is_poisoned |= cause == Cause::Poison;
        self.has_failed |= !matches!(error, Error::NoSpace);
        Halt::Error(cause, error.to_string())
    }

    fn tree(&self) -> Result<harness::art::TreeView, Violation> {
        let unreadable = |error: Error| Check::Errors.fails("accounts", error.to_string());
        harness::art::tree(self.art()).map_err(unreadable)
    }

    fn take_survey(&mut self) -> Result<(), Violation> {
        let tree = self.tree()?;
        let root = tree.root.object;
        let checkpoint = match self.checkpoint.take() {
            Some((known, checkpoint)) if known == root => checkpoint,
            _ => Checkpoint::read(&self.backing.image()?, root)?,
        };
        self.survey = Survey::of(self.art(), tree, &checkpoint)?;
        self.checkpoint = Some((root, checkpoint));
        Ok(())
    }

    fn effects(&self) -> Effects {
        self.injector.with_record(|record| record.effects)
    }

    /// `errors`: an opening goes on after a failed sync or write only to get round a full disk.
    fn check_no_error_is_hidden(&self, before: Effects) -> Result<(), Violation> {
        let now = self.effects();
        let since = |effects: &[Effect]| effects.iter().map(|&it| now[it] - before[it]).sum();
        if self.backing.disk().is_none() || since(&[Effect::NoSpace, Effect::DiskFull]) > 0_u64 {
            return Ok(());
        }
        let failed = since(&[Effect::SyncError, Effect::WriteError, Effect::ShortWrite]);
        Check::Errors.same("the failed calls of an opening that succeeded", 0, failed)
    }

    /// `durability`: a clean close loses nothing from the log, and the death of the process loses
    /// only what is buffered. The oracle alone would allow any state since the last sync.
    fn check_nothing_unsynced_is_lost(&self, live: &Contents) -> Result<(), Violation> {
        let (Some(before), Some(durability)) = (self.effects_at_open, self.settings.logging())
        else {
            return Ok(());
        };
        let found = &self.oracle.live;
        let harmless = |effect| effect == Effect::Kill && durability != Durability::Buffered;
        let now = self.effects();
        let excused = now
            .iter()
            .any(|(effect, count)| count != before[effect] && !harmless(effect));
        if excused || found == live || Some(found) == self.in_flight.as_ref() {
            return Ok(());
        }
        let message = format!(
            "the power never failed, and yet recovery lost what was written: {}",
            summarised(live.differences(found))
        );
        Err(Check::Durability.fails("lost without a power failure", message))
    }
}

impl Session for ArtSession {
    fn oracle(&mut self) -> &mut dyn AnyOracle {
        &mut self.oracle
    }

    fn medium(&self) -> &dyn Medium {
        self.backing.medium()
    }

    fn open(&mut self) -> Result<(), Halt> {
        (self.has_failed, self.is_poisoned, self.checkpoint) = (false, false, None);
        self.settings.budget = self.next_budget;
        let was_damaged = self.medium().is_damaged();
        let before = self.effects();
        let opened = self.backing.open(&self.settings, self.hooks.clone());
        let is_sound = !was_damaged && !self.medium().is_damaged();
        self.art = Some(opened.map_err(|error| match self.halt(&error) {
            // A failed call excuses an error, but not a report of damage that is not there.
            halt @ Halt::Error(Cause::Damage, _) if is_sound => halt.unexcused().into(),
            halt => halt,
        })?);
        self.check_no_error_is_hidden(before)?;
        self.take_survey()?;
        let found: Contents = self.survey.entries.iter().cloned().collect();
        let live = self.oracle.live.clone();
        self.oracle.commits_in_parts = self.settings.logging().is_some();
        self.oracle
            .recovered(found, self.art().discarded_commit())?;
        self.check_nothing_unsynced_is_lost(&live)?;
        self.effects_at_open = (!was_damaged).then(|| self.effects());
        self.in_flight = None;
        Ok(())
    }

    fn close(&mut self) -> Result<(), Halt> {
        (self.listing, self.art) = (None, None);
        Ok(())
    }

    fn map_op(&mut self, op: &MapOp) -> Result<Reply, Halt> {
        match op.clone() {
            MapOp::Put { key, value } => self.set(key, Some(value)),
            MapOp::Delete { key } => self.set(key, None),
            MapOp::Get { key, .. } => self.get(&key),
            MapOp::Range { from, to, .. } => self.range(from, to),
            MapOp::Commit {} => self.commit(Art::sync),
        }
    }

    fn own_op(&mut self, op: &OwnOp) -> Result<Reply, Halt> {
        let op: &ArtOp = op.typed();
        match op.clone() {
            ArtOp::PutIfAbsent { key, value } => self.put_if_absent(key, value),
            ArtOp::CompareAndSwap { key, old, value } => self.swap(key, old, value),
            ArtOp::Rename(rename) => {
                let call = |art: &Art| art.rename(&*rename.from, &*rename.to, rename.force);
                self.refusable(&[Change::Rename(rename.clone())], call)
            }
            ArtOp::Batch { changes } => self.batch(&changes),
            ArtOp::Transaction { calls, end } => self.transaction(&calls, end),
            ArtOp::LongestPrefix { key } => self.longest_prefix(&key),
            ArtOp::List {
                prefix,
                after,
                delimiter,
                expect,
            } => {
                let listing = Listing {
                    prefix,
                    after,
                    delimiter,
                };
                self.list(&listing, expect)
            }
            ArtOp::Advance { count } => self.advance(count),
            ArtOp::Checkpoint {} => self.checkpoint(Art::checkpoint),
            ArtOp::Compact {} => self.checkpoint(Art::compact),
            ArtOp::Stats {} => self.stats(),
            ArtOp::NextBudget { bytes } => {
                self.next_budget = bytes;
                Ok(Reply::Done)
            }
            ArtOp::TryCopy { with } => match self.backing.disk() {
                Some(disk) => Ok(with.run(disk, &self.settings).map(|()| Reply::Done)?),
                None => Ok(Reply::Skipped),
            },
            ArtOp::Expect {
                frames,
                dirty,
                evicted,
            } => self.expect(frames, dirty, evicted),
        }
    }

    /// A poisoned handle is kept until it has refused a write, so that its reads are checked too.
    fn carry_on(&mut self) -> Result<bool, Violation> {
        self.in_flight = None;
        // If one checkpoint stood and the next is in doubt, the file no longer shows the first.
        let root = self.tree()?.root.object;
        let known = self.checkpoint.as_ref().map(|(known, _)| *known);
        let can_be_surveyed = known == Some(root) || self.backing.image()?.root == root;
        Ok(can_be_surveyed && !self.is_poisoned)
    }

    fn check(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        self.take_survey()?;
        if self.survey.claims.log_bytes <= self.settings.log.into() {
            self.overdrawn_log_bytes = 0;
        }
        let excess = self.record_bytes_max + self.overdrawn_log_bytes;
        let model = &self.oracle.live;
        checks::all(&self.survey, model, &self.settings, excess, tally).map_err(Halt::from)
    }

    fn check_at_rest(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        let stored = self.backing.image()?.objects.into_keys();
        let verdict = checks::all_reachable(&self.survey, stored);
        tally.ran(Check::NoOrphans, verdict)?;
        let verdict = self.backing.audit(self.oracle.live.len());
        Ok(tally.ran(Check::Invariants, verdict)?)
    }

    fn emptying(&self) -> Vec<Action> {
        MapOp::deleting(self.oracle.live.keys()).collect()
    }

    fn compacting(&self) -> Vec<Action> {
        vec![Action::own(ArtOp::Compact {})]
    }

    fn picture(&self) -> Picture {
        self.survey.picture()
    }

    fn probes(&self) -> Vec<&'static str> {
        profile::reached(&self.hooks)
    }
}
