//! One run of a treap: the engine's handles, and the harness's view of each.

mod append;
mod blobs;
mod callback;
mod expect;
mod handles;
mod inspect;
mod maintenance;
mod picture;
mod reads;
mod transaction;
mod writes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use treefall_core::{
    Action, AnyOracle, Bytes, Halt, MapOp, Oracle, OwnOp, Picture, Reply, Session, Tally,
    Violation, bound,
};
use treefall_disk::Medium;
use treefall_engine::Error;
use treefall_engine::treap::Options;

use super::{
    Calls, Eviction, Forest, Handle, Item, Key, LastChange, Nodes, Order, Root, RootContents,
    Settings, TreapOp, Tree, Uses,
};
use crate::profile;
use crate::volume::Storage;

pub(crate) struct TreapSession {
    settings: Settings,
    oracle: Oracle<Forest>,
    storage: Storage<Nodes>,
    clock_seconds: Arc<AtomicU64>,
    /// Indexed by [`Root`]: none while closed, and otherwise two or, with a snapshot, three.
    slots: Vec<Slot>,
    selected: Root,
    snapshot_contents: RootContents,
    /// What stands in for the store, for treaps in memory.
    clones: Vec<Handle>,

    /// The calls of the last step that was not an `expect`.
    last_calls: Calls,
    step_kind: StepKind,

    /// A root has failed to open again, so one of `slots` is missing.
    lacks_handle: bool,
    keys_alive_at_start: usize,
}

struct Slot {
    handle: Handle,
    /// As the last check found it.
    tree: Tree,
    last_change: LastChange,
    budget: u64,
    uses: Uses,
    /// Blobs that no entry owns, the newest last.
    spares: Vec<blobs::Spare>,
}

/// What kind of step the next check follows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum StepKind {
    #[default]
    Ordinary,
    Expect,
    CommitFailed,
    /// Each may have replaced what the one before wrote.
    SeveralCommits,
}

impl Slot {
    fn new(handle: Handle, budget: u64) -> Self {
        Self {
            handle,
            tree: Tree::default(),
            last_change: LastChange::Opened,
            budget,
            uses: Uses::default(),
            spares: Vec::new(),
        }
    }
}

impl TreapSession {
    pub(super) fn new(settings: Settings, storage: Storage<Nodes>) -> Self {
        let blank = |_| Handle::in_memory(settings.structure, settings.seed);
        Self {
            clones: match settings.structure.is_persistent() {
                true => Vec::new(),
                false => Root::WRITABLE.map(blank).into(),
            },
            settings,
            storage,
            oracle: Oracle::default(),

            clock_seconds: Arc::default(),

            slots: Vec::new(),
            selected: Root::Main,
            snapshot_contents: RootContents::default(),

            last_calls: Calls::default(),
            step_kind: StepKind::Ordinary,

            lacks_handle: false,
            keys_alive_at_start: Key::alive(),
        }
    }

    fn slot(&mut self) -> &mut Slot {
        &mut self.slots[self.selected as usize]
    }

    /// What `root` should hold.
    fn contents(&self, root: Root) -> &RootContents {
        let live = self.oracle.live.0.get(root as usize);
        live.unwrap_or(&self.snapshot_contents)
    }

    /// What the selected root should hold.
    fn entries(&self) -> &BTreeMap<Bytes, Item> {
        &self.contents(self.selected).entries
    }

    fn halt(&self, error: Error) -> Halt {
        self.storage.halt(error)
    }

    /// Calls the selected root's handle.
    fn call<T>(&self, call: impl FnOnce(&Handle) -> Result<T, Error>) -> Result<T, Halt> {
        call(&self.slots[self.selected as usize].handle).map_err(|error| self.halt(error))
    }

    /// Runs a write, and holds the engine to refusing it in a snapshot or after a failed sync.
    /// `None` is a write to a snapshot, duly refused.
    fn writing<T>(
        &mut self,
        write: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Halt> {
        let read_only = self.selected == Root::Snapshot;
        if read_only && !self.settings.structure.is_persistent() {
            return Ok(None);
        }
        let poisoned = self.storage.is_poisoned();
        let written = write(self);
        self.storage.judge_write(written, read_only, poisoned)
    }

    fn open_handles(&mut self) -> Result<Vec<Handle>, Error> {
        let structure = self.settings.structure;
        if !structure.is_persistent() {
            return self.clones.iter().map(Handle::copy).collect();
        }
        let is_set = structure.is_set();
        self.storage.open(Nodes { is_set })?;
        let open = |&root| Handle::open(self.storage.volume(), root, structure, self.options());
        Root::WRITABLE.iter().map(open).collect()
    }

    fn has_snapshot(&self) -> bool {
        self.slots.len() > Root::WRITABLE.len()
    }

    fn options(&self) -> Options {
        let seconds = Arc::clone(&self.clock_seconds);
        Options::new()
            .seed(self.settings.seed.into())
            .memory_budget(self.budget_at_open())
            .clock(move || Duration::from_secs(seconds.load(Relaxed)))
    }

    fn budget_at_open(&self) -> u64 {
        self.settings.budget.map_or(u64::MAX, u64::from)
    }
}

impl Session for TreapSession {
    fn oracle(&mut self) -> &mut dyn AnyOracle {
        &mut self.oracle
    }

    fn medium(&self) -> &dyn Medium {
        self.storage.backing.medium()
    }

    fn open(&mut self) -> Result<(), Halt> {
        let handles = self.open_handles().map_err(|error| self.halt(error))?;
        let slot = |handle| Slot::new(handle, self.budget_at_open());
        self.slots = handles.into_iter().map(slot).collect();
        self.step_kind = StepKind::Ordinary;
        let Some(volume) = &self.storage.volume else {
            // What the clones hold is for the checks that follow to say.
            return Ok(self
                .oracle
                .recovered(self.oracle.durable().clone(), false)?);
        };
        let discarded = volume.discarded_commit();
        let found = self.read_durable()?;
        Ok(self.oracle.recovered(found, discarded)?)
    }

    fn close(&mut self) -> Result<(), Halt> {
        self.drop_snapshot();
        self.slots.clear();
        self.lacks_handle = false;
        self.storage.volume = None;
        Ok(())
    }

    fn map_op(&mut self, op: &MapOp) -> Result<Reply, Halt> {
        match op {
            MapOp::Put { key, value } => self.insert(key, value, None),
            MapOp::Get { key, .. } => self.get(key),
            MapOp::Delete { key } => self.delete(key),
            MapOp::Range { from, to, .. } => {
                let bounds = (bound(from.as_deref(), true), bound(to.as_deref(), false));
                self.scan(bounds, Order::Forward, None)
            }
            MapOp::Commit {} => self.commit(),
        }
    }

    fn own_op(&mut self, op: &OwnOp) -> Result<Reply, Halt> {
        let op: &TreapOp = op.typed();
        use TreapOp::*;
        match op {
            Insert {
                key,
                value,
                priority,
            } => self.insert(key, value, Some(*priority)),
            Update { key, value } => self.update(key, value),
            SetPriority { key, priority } => self.set_priority(key, *priority),
            Append { count, value } => self.append(*count, value),
            Mutate { edits, stop } => self.mutate(edits, *stop),
            Search { key, stop } => self.search(key, *stop),
            Contains { key } => self.contains(key),
            First {} => self.extreme(0, Handle::first),
            Last {} => self.extreme(1, Handle::last),
            Scan {
                from,
                to,
                exclude_from,
                include_to,
                order,
                limit,
            } => {
                let from = bound(from.as_deref(), !exclude_from);
                self.scan((from, bound(to.as_deref(), *include_to)), *order, *limit)
            }
            Visit { walk, stop } => self.visit(*walk, *stop),
            Compare { with, stop } => self.compare(*with, *stop),
            CreateBlob { blob } => self.create_blob(blob),
            AttachBlob { key, from } => self.attach_blob(key, from.as_ref()),
            DetachBlob { key } => self.detach_blob(key),
            TrashBlob { key } => self.trash_blob(key.as_ref()),
            ReadBlob { key } => self.read_blob(key),
            Evict { key } => self.evict(Eviction::Subtree(key.clone())),
            EvictAll {} => self.evict(Eviction::All),
            EvictOlderThan { seconds } => {
                self.evict(Eviction::OlderThan(Duration::from_secs((*seconds).into())))
            }
            EvictOldest { percent } => self.evict(Eviction::Oldest(*percent)),
            Budget { bytes } => self.set_budget((*bytes).into()),
            Tick { seconds } => Ok(self.tick(*seconds)),
            Persist {} => self.persist(),
            Transaction { ops, other, end } => self.transaction(ops, other, *end),
            Select { root } => Ok(self.select(*root)),
            Snapshot {} => self.snapshot(),
            DropSnapshot {} => Ok(self.drop_snapshot()),
            Reclaim {} => self.maintain(|volume| volume.reclaim().map(Reply::Count)),
            Compact {} if self.storage.volume.is_none() => Ok(Reply::Skipped),
            Compact {} => self.storage.compact(self.has_snapshot()),
            Verify {} => self.maintain(|volume| volume.verify().map(|()| Reply::Done)),
            Reload {} => self.reload(),
            TryLimits {} => self.try_limits(),
            TryTraits {} => self.try_traits(),
            TryCopy { with } => self.storage.backing.try_copy(*with),
            Expect(expectation) => self.expect(expectation),
        }
    }

    fn carry_on(&mut self) -> Result<bool, Violation> {
        Ok(!self.lacks_handle)
    }

    fn check(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        Ok(self.inspect(tally)?)
    }

    fn check_at_rest(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        match self.storage.volume {
            Some(_) => Ok(self.storage.audit_at_rest(tally)?),
            None => Ok(()),
        }
    }

    fn emptying(&self) -> Vec<Action> {
        let mut actions = Vec::new();
        for (&root, contents) in Root::WRITABLE.iter().zip(&self.oracle.live.0).rev() {
            actions.push(Action::own(TreapOp::Select { root }));
            actions.extend(MapOp::deleting(contents.entries.keys()));
        }
        actions
    }

    fn compacting(&self) -> Vec<Action> {
        vec![Action::own(TreapOp::Compact {})]
    }

    fn picture(&self) -> Picture {
        self.draw()
    }

    fn probes(&self) -> Vec<&'static str> {
        profile::reached(&self.storage.hooks)
    }
}
