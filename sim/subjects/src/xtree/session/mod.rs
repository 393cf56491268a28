//! One run of an X-tree: the engine's handles, and what each should hold.

mod inspect;
mod maintenance;
mod reads;
mod transaction;
mod writes;

use treefall_core::{Action, Bytes, Check, Halt, MapOp, Oracle, Picture, Reply, Session, Tally};
use treefall_disk::{Injector, Medium};
use treefall_engine::harness::{self, Bug, Hooks};
use treefall_engine::xtree::{DurableXTree, XTree};
use treefall_engine::{Error, Volume};

use super::{Accounts, Handle, Index, IndexContents, Indexes, Nodes, Region, Settings, XTreeOp};
use crate::profile;
use crate::volume::{Backing, Claims, IdSet, ObservedStore, SharedAccounts};

pub(crate) struct XTreeSession {
    settings: Settings,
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
    pub(super) fn new(
        settings: Settings,
        backing: Backing,
        bug: Option<Bug>,
        injector: Injector,
    ) -> Self {
        let draft = XTree::with_options(settings.options()).expect("the settings are valid");
        let mut session = Self {
            settings,
            backing,
            hooks: Hooks::new(bug),
            injector,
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
    fn contents<'a>(&'a self, index: Index, oracle: &'a Oracle<Indexes>) -> &'a IndexContents {
        match (index as usize).checked_sub(Index::DURABLE.len()) {
            None => &oracle.live.0[index as usize],
            Some(place) => &self.volatile[place],
        }
    }

    fn contents_mut<'a>(
        &'a mut self,
        index: Index,
        oracle: &'a mut Oracle<Indexes>,
    ) -> &'a mut IndexContents {
        match (index as usize).checked_sub(Index::DURABLE.len()) {
            None => &mut oracle.live.0[index as usize],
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
    type Op = XTreeOp;
    type Model = Indexes;

    fn medium(&self) -> &dyn Medium {
        self.backing.medium()
    }

    fn open(&mut self, oracle: &mut Oracle<Indexes>) -> Result<(), Halt> {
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
        Ok(oracle.recovered(found, self.volume().discarded_commit())?)
    }

    fn close(&mut self) -> Result<(), Halt> {
        self.drop_snapshot();
        for index in Index::DURABLE {
            self.slots[index as usize] = None;
        }
        (self.volume, self.selected) = (None, Index::Main);
        Ok(())
    }

    fn map_op(&mut self, op: &MapOp, oracle: &mut Oracle<Indexes>) -> Result<Reply, Halt> {
        match op {
            MapOp::Put { key, value } => {
                self.place(key, value, Region::of_key(key, &self.settings), oracle)
            }
            MapOp::Delete { key } => self.delete(key, oracle),
            MapOp::Get { key, .. } => self.get(key, oracle),
            MapOp::Range { from, to, .. } => self.range(from.as_ref(), to.as_ref(), oracle),
            MapOp::Commit {} => self.commit(oracle),
        }
    }

    fn own_op(&mut self, op: &XTreeOp, oracle: &mut Oracle<Indexes>) -> Result<Reply, Halt> {
        use XTreeOp::*;
        match op {
            Place {
                key,
                value,
                at,
                size,
            } => self.place(key, value, Region::new(at, size, &self.settings), oracle),
            BulkLoad { keys } => self.bulk_load(keys, oracle),
            Clear {} => self.clear(oracle),
            Misuse { with } => self.misuse(*with, oracle),
            Query {
                relation,
                at,
                size,
                expect,
            } => {
                let window = Region::new(at, size, &self.settings);
                let found = self.query(Some((*relation, &window)), oracle)?;
                expected(expect, found.into_keys().collect())
            }
            Nearest { at, count, expect } => expected(expect, self.nearest(at, *count, oracle)?),
            Select { index } => Ok(self.select(*index)),
            Persist {} => self.persist(oracle),
            Transaction { ops, other, end } => self.transaction((ops, other), *end, oracle),
            Convert {} => self.convert(oracle),
            Migrate {} => self.migrate(oracle),
            TryCopy { with } => {
                with.run(self.contents(self.selected, oracle), &self.settings)?;
                Ok(Reply::Done)
            }
            Snapshot {} => self.snapshot(oracle),
            DropSnapshot {} => Ok(self.drop_snapshot()),
            Budget { bytes } => self.set_budget((*bytes).into()),
            Compact {} => self.compact(),
            Reclaim {} => (self.volume().reclaim().map(Reply::Count)).map_err(|it| self.halt(it)),
            Verify {} => self.verify(oracle),
            Expect { .. } => Ok(self.expect(op).map(|()| Reply::Done)?),
        }
    }

    fn check(&mut self, oracle: &Oracle<Indexes>, tally: &mut Tally) -> Result<(), Halt> {
        Ok(self.inspect(oracle, tally)?)
    }

    fn check_at_rest(&mut self, _: &mut Oracle<Indexes>, tally: &mut Tally) -> Result<(), Halt> {
        Ok(self.backing.audit_at_rest(&self.durable, tally)?)
    }

    fn emptying(&self, oracle: &Oracle<Indexes>) -> Vec<Action<XTreeOp>> {
        let mut actions = Vec::new();
        for (&index, contents) in Index::DURABLE.iter().zip(&oracle.live.0).rev() {
            actions.push(Action::Own(XTreeOp::Select { index }));
            actions.extend(MapOp::deleting(contents.keys()));
        }
        actions
    }

    fn compacting(&self) -> Vec<Action<XTreeOp>> {
        vec![Action::Own(XTreeOp::Compact {})]
    }

    fn picture(&self, _: &Oracle<Indexes>) -> Picture {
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
