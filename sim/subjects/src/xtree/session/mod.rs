//! One run of an X-tree: the engine's handles, and what each should hold.

mod inspect;
mod maintenance;
mod reads;
mod transaction;
mod writes;

use treefall_core::{
    Action, AnyOracle, Bytes, Check, Halt, MapOp, Oracle, OwnOp, Picture, Reply, Session, Tally,
};
use treefall_disk::{Injector, Medium};
use treefall_engine::harness::{self, Hooks};
use treefall_engine::xtree::{DurableXTree, XTree};
use treefall_engine::{Error, Volume};

use super::{Accounts, Handle, Index, IndexContents, Indexes, Nodes, Region, Settings, XTreeOp};
use crate::profile;
use crate::volume::{Backing, Claims, IdSet, ObservedStore, SharedAccounts};

pub(crate) struct XTreeSession {
    settings: Settings,
    oracle: Oracle<Indexes>,
    backing: Backing,
    hooks: Hooks,
    injector: Injector,
    accounts: SharedAccounts<Nodes>,
    volume: Option<Volume>,
    /// By [`Index`].
    slots: [Option<Slot>; 4],
    /// What the draft and the snapshot should hold. The oracle knows the other two.
    volatile: [IndexContents; 2],
    selected: Index,
    /// What the durable roots reach.
    durable: IdSet,
    claims: Claims,
    /// The step under way has had a commit acknowledged.
    has_committed: bool,
    /// Damage may have kept the engine from finding the orphans when it opened.
    opened_damaged: bool,
}

struct Slot {
    handle: Handle,
    budget: u64,
}

impl XTreeSession {
    pub(super) fn new(settings: Settings, hooks: Hooks, injector: &Injector) -> Self {
        let draft = XTree::with_options(settings.options()).expect("the settings are valid");
        let mut session = Self {
            backing: Backing::new(settings.medium, injector, "xtree", settings.file),
            settings,
            oracle: Oracle::default(),
            hooks,
            injector: injector.clone(),
            accounts: SharedAccounts::default(),
            volume: None,
            slots: Default::default(),
            volatile: Default::default(),
            selected: Index::Main,
            durable: IdSet::default(),
            claims: Claims::default(),
            has_committed: false,
            opened_damaged: false,
        };
        session.install(Index::Draft, Handle::Memory(draft));
        session
    }

    fn install(&mut self, index: Index, handle: Handle) {
        let budget = self.settings.budget_at_open();
        self.slots[index as usize] = Some(Slot { handle, budget });
    }

    fn open_root(&mut self, index: Index) -> Result<(), Error> {
        let opened = DurableXTree::open_in(self.volume(), index.name(), self.settings.options())?;
        self.install(index, Handle::Durable(opened.into()));
        Ok(())
    }

    fn volume(&self) -> &Volume {
        let volume = self.volume.as_ref();
        volume.expect("the runner opens the engine before it calls it")
    }

    fn slot(&mut self) -> &mut Slot {
        let slot = self.slots[self.selected as usize].as_mut();
        slot.expect("only an index that is open can be selected")
    }

    fn handle(&self, index: Index) -> Option<&Handle> {
        self.slots[index as usize].as_ref().map(|slot| &slot.handle)
    }

    /// What `index` should hold.
    fn contents(&self, index: Index) -> &IndexContents {
        match (index as usize).checked_sub(Index::DURABLE.len()) {
            None => &self.oracle.live.0[index as usize],
            Some(place) => &self.volatile[place],
        }
    }

    fn contents_mut(&mut self, index: Index) -> &mut IndexContents {
        match (index as usize).checked_sub(Index::DURABLE.len()) {
            None => &mut self.oracle.live.0[index as usize],
            Some(place) => &mut self.volatile[place],
        }
    }

    fn halt(&self, error: Error) -> Halt {
        self.accounts.lock().halt(&error)
    }

    /// Runs a write to `index`, and holds the engine to refusing it in a snapshot or after a failed
    /// sync. `None` is a write to a snapshot, duly refused.
    fn writing<T>(
        &mut self,
        index: Index,
        write: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Halt> {
        let poisoned = index != Index::Draft && self.accounts.lock().poisoned;
        let written = write(self);
        self.accounts
            .lock()
            .judge_write(written, index == Index::Snapshot, poisoned)
    }
}

impl Session for XTreeSession {
    fn oracle(&mut self) -> &mut dyn AnyOracle {
        &mut self.oracle
    }

    fn medium(&self) -> &dyn Medium {
        self.backing.medium()
    }

    fn open(&mut self) -> Result<(), Halt> {
        (self.opened_damaged, self.has_committed) = (self.medium().is_damaged(), false);
        *self.accounts.lock() = Accounts::new(Nodes(self.settings.clone()));
        let store = self.backing.store(&self.hooks);
        let observed = ObservedStore::new(store, self.backing.clone(), self.accounts.clone());
        let volume = harness::open_volume(observed, self.hooks.clone());
        self.volume = Some(volume.map_err(|error| self.halt(error))?);
        for index in Index::DURABLE {
            self.open_root(index).map_err(|error| self.halt(error))?;
        }
        let found = self.read_durable()?;
        Ok(self
            .oracle
            .recovered(found, self.volume().discarded_commit())?)
    }

    fn close(&mut self) -> Result<(), Halt> {
        self.drop_snapshot();
        for index in Index::DURABLE {
            self.slots[index as usize] = None;
        }
        (self.volume, self.selected) = (None, Index::Main);
        Ok(())
    }

    fn map_op(&mut self, op: &MapOp) -> Result<Reply, Halt> {
        match op {
            MapOp::Put { key, value } => {
                self.place(key, value, Region::of_key(key, &self.settings))
            }
            MapOp::Delete { key } => self.delete(key),
            MapOp::Get { key, .. } => self.get(key),
            MapOp::Range { from, to, .. } => self.range(from.as_ref(), to.as_ref()),
            MapOp::Commit {} => self.commit(),
        }
    }

    fn own_op(&mut self, op: &OwnOp) -> Result<Reply, Halt> {
        let op: &XTreeOp = op.typed();
        use XTreeOp::*;
        match op {
            Place {
                key,
                value,
                at,
                size,
            } => self.place(key, value, Region::new(at, size, &self.settings)),
            BulkLoad { keys } => self.bulk_load(keys),
            Clear {} => self.clear(),
            Misuse { with } => self.misuse(*with),
            Query {
                relation,
                at,
                size,
                expect,
            } => {
                let window = Region::new(at, size, &self.settings);
                let found = self.query(Some((*relation, &window)))?;
                expected(expect, found.into_keys().collect())
            }
            Nearest { at, count, expect } => expected(expect, self.nearest(at, *count)?),
            Select { index } => Ok(self.select(*index)),
            Persist {} => self.persist(),
            Transaction { ops, other, end } => self.transaction((ops, other), *end),
            Convert {} => self.convert(),
            Migrate {} => self.migrate(),
            TryCopy { with } => {
                with.run(self.contents(self.selected), &self.settings)?;
                Ok(Reply::Done)
            }
            Snapshot {} => self.snapshot(),
            DropSnapshot {} => Ok(self.drop_snapshot()),
            Budget { bytes } => self.set_budget((*bytes).into()),
            Compact {} => self.compact(),
            Reclaim {} => (self.volume().reclaim().map(Reply::Count)).map_err(|it| self.halt(it)),
            Verify {} => self.verify(),
            Expect { .. } => Ok(self.expect(op).map(|()| Reply::Done)?),
        }
    }

    fn check(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        Ok(self.inspect(tally)?)
    }

    fn check_at_rest(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        Ok(self.backing.audit_at_rest(&self.durable, tally)?)
    }

    fn emptying(&self) -> Vec<Action> {
        let mut actions = Vec::new();
        for (&index, contents) in Index::DURABLE.iter().zip(&self.oracle.live.0).rev() {
            actions.push(Action::own(XTreeOp::Select { index }));
            actions.extend(MapOp::deleting(contents.keys()));
        }
        actions
    }

    fn compacting(&self) -> Vec<Action> {
        vec![Action::own(XTreeOp::Compact {})]
    }

    fn picture(&self) -> Picture {
        self.draw()
    }

    fn probes(&self) -> Vec<&'static str> {
        profile::reached(&self.hooks)
    }
}

fn expected(expect: &Option<Vec<Bytes>>, keys: Vec<Bytes>) -> Result<Reply, Halt> {
    if let Some(expected) = expect {
        Check::Expectation.same_items("the keys found", expected, &keys)?;
    }
    Ok(Reply::Keys(keys))
}
