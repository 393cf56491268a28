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
use treefall_engine::harness::Hooks;
use treefall_engine::xtree::{DurableXTree, XTree};
use treefall_engine::{Error, Volume};

use super::{Handle, Index, IndexContents, Indexes, Nodes, Region, Settings, XTreeOp};
use crate::profile;
use crate::volume::{Backing, Storage};

pub(crate) struct XTreeSession {
    settings: Settings,
    oracle: Oracle<Indexes>,
    storage: Storage<Nodes>,
    injector: Injector,
    /// By [`Index`].
    slots: [Option<Slot>; 4],
    /// What the draft and the snapshot should hold. The oracle knows the other two.
    volatile: [IndexContents; 2],
    selected: Index,

    /// The step under way has had a commit acknowledged.
    has_committed: bool,
}

struct Slot {
    handle: Handle,
    budget: u64,
}

impl XTreeSession {
    pub(super) fn new(settings: Settings, hooks: Hooks, injector: &Injector) -> Self {
        let backing = Backing::new(settings.medium, injector, "xtree", settings.file);
        let draft = XTree::with_options(settings.options()).expect("the settings are valid");
        let mut session = Self {
            settings,
            oracle: Oracle::default(),
            storage: Storage::new(backing, hooks),
            injector: injector.clone(),

            slots: Default::default(),
            volatile: Default::default(),
            selected: Index::Main,

            has_committed: false,
        };
        session.install(Index::Draft, Handle::Memory(draft));
        session
    }

    fn install(&mut self, index: Index, handle: Handle) {
        let budget = self.settings.budget_at_open();
        self.slots[index as usize] = Some(Slot { handle, budget });
    }

    fn open_root(&mut self, index: Index) -> Result<(), Error> {
        let opened =
            DurableXTree::open_in(self.storage.volume(), index.name(), self.settings.options())?;
        self.install(index, Handle::Durable(opened.into()));
        Ok(())
    }

    fn volume(&self) -> &Volume {
        self.storage.volume()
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
        self.storage.halt(error)
    }

    /// Runs a write to `index`, and holds the engine to refusing it in a snapshot or after a failed
    /// sync. `None` is a write to a snapshot, duly refused.
    fn writing<T>(
        &mut self,
        index: Index,
        write: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Halt> {
        let poisoned = index != Index::Draft && self.storage.is_poisoned();
        let written = write(self);
        self.storage
            .judge_write(written, index == Index::Snapshot, poisoned)
    }
}

impl Session for XTreeSession {
    fn oracle(&mut self) -> &mut dyn AnyOracle {
        &mut self.oracle
    }

    fn medium(&self) -> &dyn Medium {
        self.storage.backing.medium()
    }

    fn open(&mut self) -> Result<(), Halt> {
        self.has_committed = false;
        let opened = self.storage.open(Nodes(self.settings.clone()));
        opened.map_err(|error| self.halt(error))?;
        for index in Index::DURABLE {
            self.open_root(index).map_err(|error| self.halt(error))?;
        }
        let found = self.read_durable()?;
        Ok(self
            .oracle
            .recovered(found, self.storage.volume().discarded_commit())?)
    }

    fn close(&mut self) -> Result<(), Halt> {
        self.drop_snapshot();
        for index in Index::DURABLE {
            self.slots[index as usize] = None;
        }
        (self.storage.volume, self.selected) = (None, Index::Main);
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
            Transaction { ops, other, end } => self.transaction(ops, other, *end),
            Convert {} => self.convert(),
            Migrate {} => self.migrate(),
            TryCopy { with } => {
                with.run(self.contents(self.selected), &self.settings)?;
                Ok(Reply::Done)
            }
            Snapshot {} => self.snapshot(),
            DropSnapshot {} => Ok(self.drop_snapshot()),
            Budget { bytes } => self.set_budget((*bytes).into()),
            Compact {} => self.storage.compact(self.handle(Index::Snapshot).is_some()),
            Reclaim {} => {
                (self.storage.volume().reclaim().map(Reply::Count)).map_err(|it| self.halt(it))
            }
            Verify {} => self.verify(),
            Expect(expectation) => Ok(self.expect(expectation).map(|()| Reply::Done)?),
        }
    }

    fn check(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        Ok(self.inspect(tally)?)
    }

    fn check_at_rest(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        Ok(self.storage.audit_at_rest(tally)?)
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
        profile::reached(&self.storage.hooks)
    }
}

fn expected(expect: &Option<Vec<Bytes>>, keys: Vec<Bytes>) -> Result<Reply, Halt> {
    if let Some(expected) = expect {
        Check::Expectation.same_items("the keys found", expected, &keys)?;
    }
    Ok(Reply::Keys(keys))
}
