//! Between the tree and its volume: opening the last checkpoint, and writing the next.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::{Accounts, Tree, read_frame};
use crate::art::Options;
use crate::art::frame::{Frame, FrameId, Link};
use crate::art::log::Mark;
use crate::art::pool::{ROOT, State};
use crate::locks::LockId;
use crate::store::{Batch, ObjectId};
use crate::threads::Threads;
use crate::volume::{Commit, Participant, Prepared, RootHandle, Warrant};
use crate::{Error, Persist, Result, Root, RootKind, Volume};

/// A checkpoint encodes about this much before it hands it to the store.
const RUN_BYTES: usize = 1 << 20;

/// What a checkpoint says of the log. The order of the variants is part of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::art) enum Stamp {
    /// The tree has no log, or else no checkpoint.
    #[default]
    Unlogged,
    /// The checkpoint holds the records up to this mark.
    Through(Mark),
}

impl Stamp {
    pub(in crate::art) fn of(root: &Root) -> Result<Self> {
        postcard::from_bytes(&root.engine_state)
            .map_err(|_| Error::Corrupt("a radix tree's root is malformed".to_owned()))
    }
}

impl<L: Threads> Tree<L> {
    /// The tree as of the last checkpoint under `name`, and that checkpoint's stamp if there is one.
    pub(in crate::art) fn open(
        volume: &Volume<L>,
        name: &str,
        options: &Options,
    ) -> Result<(Self, Option<Stamp>)> {
        let (home, root) = RootHandle::open(volume, name, RootKind::Art)?;
        let stamp = root.as_ref().map(Stamp::of).transpose()?;
        let object = root.as_ref().and_then(Root::object);
        let frame = object
            .map(|object| read_frame(&home, object, 0, &mut Vec::new()))
            .transpose()?;
        let (frame, hooks) = (frame.unwrap_or_default(), volume.hooks().clone());
        let mut tree = Self::new(frame, options.memory_budget, options, hooks);
        tree.keys
            .store(root.map_or(0, |root| root.entries), Relaxed);
        tree.home = Some(home);
        tree.accounts = L::mutex(Accounts {
            root: object,
            stamp: stamp.unwrap_or_default(),
            garbage: Vec::new(),
        });
        Ok((tree, stamp))
    }

    /// Makes the frames durable. The caller keeps every writer out; readers carry on.
    pub(in crate::art) fn checkpoint(&self, stamp: Stamp) -> Result<()> {
        let Some(home) = &self.home else {
            return Ok(());
        };
        if self.pool.dirty_bytes() == 0 && L::lock(&self.accounts).stamp == stamp {
            return Ok(());
        }
        let checkpoint = Checkpoint {
            tree: self,
            home,
            stamp,
        };
        home.volume.persist(&[&checkpoint])
    }

    /// The dirty frames, each ahead of its children.
    fn dirty_frames(&self) -> Vec<DirtyFrame> {
        let mut dirty = Vec::new();
        let mut pending = vec![(ROOT, L::lock(&self.accounts).root)];
        while let Some((id, replaces)) = pending.pop() {
            let resident = self.pool.peek(id);
            if let Some(resident) = resident.filter(|resident| resident.state == State::Dirty) {
                let children = resident.frame.links();
                pending.extend(children.filter_map(|link| Some((link.frame()?, link.object()))));
                let bytes = resident.frame.live_bytes();
                dirty.push(DirtyFrame {
                    id,
                    replaces,
                    bytes,
                });
            }
        }
        dirty
    }
}

struct DirtyFrame {
    id: FrameId,
    replaces: Option<ObjectId>,
    /// Zero only for the root of an empty tree, which is not stored.
    bytes: usize,
}

#[derive(Clone, Copy)]
struct Checkpoint<'a, L: Threads> {
    tree: &'a Tree<L>,
    home: &'a RootHandle<L>,
    stamp: Stamp,
}

impl<L: Threads> Persist for Checkpoint<'_, L> {}

impl<L: Threads> Participant for Checkpoint<'_, L> {
    /// Whoever makes a checkpoint has the key locks, so it needs no lock of its own.
    fn locks(&self, _: &Warrant) -> (LockId, Option<&dyn Any>) {
        (self.home.volume.lock_id(), None)
    }

    fn prepare(&self, _: &Warrant) -> Result<Box<dyn Prepared + '_>> {
        Ok(Box::new(Writing {
            checkpoint: self,
            dirty: self.tree.dirty_frames(),
            written: BTreeMap::new(),
            root: None,
        }))
    }
}

struct Writing<'a, L: Threads> {
    checkpoint: &'a Checkpoint<'a, L>,
    dirty: Vec<DirtyFrame>,
    written: BTreeMap<FrameId, ObjectId>,
    root: Option<ObjectId>,
}

impl<L: Threads> Writing<'_, L> {
    /// The link as it is once the checkpoint stands, if that differs.
    fn relinked(&self, link: Link) -> Option<Link> {
        let frame = link.frame()?;
        Some(Link::Loaded(*self.written.get(&frame)?, frame))
    }

    /// The objects that the checkpoint frees.
    fn garbage(&self, accounts: &Accounts) -> impl Iterator<Item = ObjectId> {
        let replaced = self.dirty.iter().filter_map(|frame| frame.replaces);
        replaced.chain(accounts.garbage.iter().copied())
    }

    fn encode(&self, frame: &Frame, object: ObjectId, out: &mut Vec<u8>) {
        frame.encode(out, object, |link| {
            let child = self.relinked(link).unwrap_or(link).object();
            child.expect("a dirty frame is written before its parent")
        });
    }
}

impl<L: Threads> Prepared for Writing<'_, L> {
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        let Checkpoint { tree, home, stamp } = *self.checkpoint;
        let to_write = self.dirty.iter().filter(|frame| frame.bytes > 0);
        let mut to_write: Vec<_> = to_write.map(|frame| (frame.id, frame.bytes)).collect();
        let mut buffer = Vec::new();
        while !to_write.is_empty() {
            let (mut run, mut run_bytes) = (Vec::new(), 0);
            while run_bytes < RUN_BYTES
                && let Some((frame, bytes)) = to_write.pop()
            {
                run.push(frame);
                run_bytes += bytes;
            }
            let (ids, mut objects) = (commit.allocate(run.len())?, Batch::default());
            for (frame, object) in run.into_iter().zip(ids.to_vec()) {
                let resident = tree
                    .pool
                    .peek(frame)
                    .expect("a dirty frame stays in memory");
                self.encode(&resident.frame, object, &mut buffer);
                drop(resident);
                objects.push(&buffer);
                self.written.insert(frame, object);
            }
            commit.write(&ids, &objects)?;
        }

        let accounts = L::lock(&tree.accounts);
        self.root = match self.dirty.is_empty() {
            true => accounts.root,
            false => self.written.get(&ROOT).copied(),
        };
        let root = Root {
            kind: RootKind::Art,
            object: self.root,
            entries: tree.len(),
            engine_state: postcard::to_stdvec(&stamp).expect("a stamp is a few integers"),
            types: None,
        };
        commit.set_root(&home.name, root, self.garbage(&accounts));
        Ok(())
    }

    fn committed(&mut self) {
        let Checkpoint { tree, stamp, .. } = *self.checkpoint;
        let latch = |frame: &DirtyFrame| tree.pool.write(frame.id);
        // A frame can be evicted as soon as it is clean, so by then its link must lead to it.
        for mut resident in self.dirty.iter().filter_map(latch) {
            for link in resident.frame.links_mut() {
                *link = self.relinked(*link).unwrap_or(*link);
            }
        }
        for mut resident in self.dirty.iter().rev().filter_map(latch) {
            resident.state = State::Clean;
        }
        let mut accounts = L::lock(&tree.accounts);
        tree.pool.outlines.forget(self.garbage(&accounts));
        *accounts = Accounts {
            root: self.root,
            stamp,
            garbage: Vec::new(),
        };
    }
}
