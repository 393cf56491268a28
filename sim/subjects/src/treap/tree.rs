//! A whole treap as plain data, evicted nodes included, for the checks to read.

use std::collections::BTreeMap;

use treefall_core::{Bytes, Check, Residency, Violation};
use treefall_engine::harness::{self, LinkView, TreeView};
use treefall_engine::store::ObjectId;
use treefall_engine::treap::Stats;
use treefall_engine::{BlobId, Root};

use super::{Accounts, Carried, Decoded, EntryCopy, Handle, Item, Key, RootContents, Walk};
use crate::volume::locked;

#[derive(Clone, Default)]
pub(super) struct Tree {
    /// Each parent before its left and then its right subtree.
    pub nodes: Vec<Node>,
    /// The length that the engine gives.
    pub len: u64,
    /// The objects that the next commit will free.
    pub superseded: Vec<ObjectId>,
    pub unwritten_blobs: BTreeMap<BlobId, Bytes>,
    /// What the engine says that it holds in memory, if it is persistent.
    pub stats: Option<Stats>,
}

#[derive(Clone)]
pub(super) struct Node {
    pub entry: EntryCopy,
    /// The contents of its blob.
    pub blob: Option<Bytes>,
    pub id: Option<ObjectId>,
    pub residency: Residency,
    /// Indexes in the tree, as are `bounds`.
    pub children: [Option<usize>; 2],
    /// The nearest ancestors that it is to the right of and to the left of.
    pub bounds: [Option<usize>; 2],
    pub depth: usize,
}

/// Where the next node is to be found.
enum Link<'a, V> {
    Resident(LinkView<'a, Key, V>),
    Stored(ObjectId),
}

impl<'a, V> Link<'a, V> {
    fn of(view: LinkView<'a, Key, V>) -> Option<Self> {
        match view.resident() {
            Some(_) => Some(Self::Resident(view)),
            None => view.id().map(Self::Stored),
        }
    }
}

type NodeCopy<L> = (EntryCopy, Option<ObjectId>, Residency, [Option<L>; 2]);

/// Building.
impl Tree {
    pub(super) fn of(handle: &Handle, accounts: &Accounts) -> Result<Self, Violation> {
        let viewed = match handle {
            Handle::Map(map) => harness::inspect_map(map, |view| Self::viewed(view, accounts))
                .and_then(|tree| Ok((tree, Some(map.stats()?)))),
            Handle::Set(set) => harness::inspect_set(set, |view| Self::viewed(view, accounts))
                .and_then(|tree| Ok((tree, Some(set.stats()?)))),
            Handle::MemoryMap(_) | Handle::MemorySet(_) => Ok((Self::walked(handle), None)),
        };
        let (tree, stats) = viewed.map_err(locked)?;
        let (len, is_empty) = handle.size();
        Check::Model.same("is_empty", len == 0, is_empty)?;
        Check::Residency.same(
            "the counters' bytes, in all and dirty",
            stats.map(|it| [it.resident_bytes(), it.dirty_bytes]),
            handle
                .counters()
                .map(|it| [it.memory_bytes, it.dirty_bytes]),
        )?;
        Ok(Self {
            len,
            stats,
            ..tree?
        })
    }

    /// The tree that a committed root reaches.
    pub(super) fn stored(root: &Root, accounts: &Accounts) -> Result<Self, Violation> {
        let mut tree = Self::default();
        tree.link(harness::root_object(root).map(Link::<()>::Stored), accounts)?;
        tree.len = root.entries();
        Ok(tree)
    }

    fn viewed<V: Carried>(
        view: TreeView<'_, Key, V>,
        accounts: &Accounts,
    ) -> Result<Self, Violation> {
        let unwritten = view.unwritten_blobs.into_iter();
        let mut tree = Self {
            superseded: view.superseded,
            unwritten_blobs: unwritten
                .map(|(blob, contents)| (blob, contents.into()))
                .collect(),
            ..Self::default()
        };
        tree.link(Link::of(view.root), accounts)?;
        Ok(tree)
    }

    fn link<V: Carried>(
        &mut self,
        root: Option<Link<'_, V>>,
        accounts: &Accounts,
    ) -> Result<(), Violation> {
        let mut loads = 0;
        self.nodes.reserve(accounts.objects.len());
        self.grow(root, |link, parent| match link {
            Link::Resident(view) => {
                let (entry, children) = view.resident().expect("it was resident a moment ago");
                let residency = view.id().map_or(Residency::Dirty, |_| Residency::Resident);
                let children = children.map(Link::of);
                Ok((EntryCopy::of(entry), view.id(), residency, children))
            }
            Link::Stored(id) => {
                loads += 1;
                let holder = || parent.map_or("the root".to_owned(), |key| format!("key {key}"));
                match accounts.objects.get(&id).map(|object| object.decoded()) {
                    Some(_) if loads > accounts.objects.len() => Err(Check::ObjectId
                        .fails("shared", format!("object {id} is reached more than once"))),
                    Some(Decoded::Node(entry, children)) => {
                        let children = children.map(|child| child.map(Link::Stored));
                        Ok((entry.clone(), Some(id), Residency::Evicted, children))
                    }
                    Some(_) => {
                        let message =
                            format!("{} refers to object {id}, which is no node", holder());
                        Err(Check::ChildObjectId.fails("unloadable", message))
                    }
                    None => {
                        let message =
                            format!("{} refers to object {id}, which is deleted", holder());
                        Err(Check::NoDangling.fails("deleted", message))
                    }
                }
            }
        })?;
        for node in &mut self.nodes {
            let Some(blob) = node.entry.payload.blob else {
                continue;
            };
            let stored = || match accounts.objects.get(&harness::blob_object(blob))?.decoded() {
                Decoded::Blob(contents) => Some(contents),
                _ => None,
            };
            node.blob = self.unwritten_blobs.get(&blob).or_else(stored).cloned();
            if node.blob.is_none() {
                let message = format!("key {} owns blob {blob}, which is gone", node.entry.key);
                return Err(Check::NoDangling.fails("blob deleted", message));
            }
        }
        Ok(())
    }

    /// A treap in memory shows its shape by its post-order: backwards, that is an order of insertion.
    fn walked(handle: &Handle) -> Result<Self, Violation> {
        let mut entries = Vec::new();
        let _never_stopped = handle.visit(Walk::PostOrder, &mut |entry| {
            entries.push(entry);
            Ok(())
        });
        let mut children = vec![[None; 2]; entries.len()];
        let root = entries.len().checked_sub(1);
        for index in (0..root.unwrap_or(0)).rev() {
            let mut next = root;
            while let Some(parent) = next {
                let side = usize::from(entries[index].key > entries[parent].key);
                next = children[parent][side];
                children[parent][side].get_or_insert(index);
            }
        }
        let mut tree = Self::default();
        tree.grow(root, |at, _| {
            Ok((entries[at].clone(), None, Residency::Dirty, children[at]))
        })?;
        let rebuilt: Vec<_> = tree.post_order().map(|node| &node.entry.key).collect();
        let walked: Vec<_> = entries.iter().map(|entry| &entry.key).collect();
        Check::Order.same_items("the post-order of a search tree", &rebuilt, &walked)?;
        Ok(tree)
    }

    /// Adds the nodes from `root` down. `expand` is given each link, and the key of its holder.
    pub(super) fn grow<L>(
        &mut self,
        root: Option<L>,
        mut expand: impl FnMut(L, Option<&Bytes>) -> Result<NodeCopy<L>, Violation>,
    ) -> Result<(), Violation> {
        let mut pending: Vec<(L, Option<(usize, usize)>)> = Vec::with_capacity(32);
        pending.extend(root.map(|link| (link, None)));
        while let Some((link, place)) = pending.pop() {
            let index = self.nodes.len();
            let holder = place.map(|(parent, _)| &self.nodes[parent].entry.key);
            let (entry, id, residency, [left, right]) = expand(link, holder)?;
            let (mut bounds, mut depth) = ([None; 2], 0);
            if let Some((parent, side)) = place {
                let node = &mut self.nodes[parent];
                node.children[side] = Some(index);
                (bounds, depth) = (node.bounds, node.depth + 1);
                bounds[1 - side] = Some(parent);
            }
            self.nodes.push(Node {
                entry,
                blob: None,
                id,
                residency,
                children: [None; 2],
                bounds,
                depth,
            });
            pending.extend(right.map(|link| (link, Some((index, 1)))));
            pending.extend(left.map(|link| (link, Some((index, 0)))));
        }
        Ok(())
    }
}

/// Reading.
impl Tree {
    pub(super) fn in_order(&self) -> impl Iterator<Item = &Node> {
        let mut stack = Vec::with_capacity(32);
        let mut next = self.root();
        std::iter::from_fn(move || {
            while let Some(index) = next {
                stack.push(index);
                next = self.nodes[index].children[0];
            }
            let node = &self.nodes[stack.pop()?];
            next = node.children[1];
            Some(node)
        })
    }

    pub(super) fn post_order(&self) -> impl Iterator<Item = &Node> {
        let mut backwards = Vec::new();
        let mut pending = Vec::from_iter(self.root());
        while let Some(index) = pending.pop() {
            backwards.push(&self.nodes[index]);
            pending.extend(self.nodes[index].children.iter().flatten());
        }
        backwards.into_iter().rev()
    }

    /// The indexes from the root down, going to whichever side `steer` says.
    pub(super) fn path(&self, steer: impl Fn(&Node) -> Option<usize>) -> Vec<usize> {
        let next = |&index: &usize| self.nodes[index].children[steer(&self.nodes[index])?];
        std::iter::successors(self.root(), next).collect()
    }

    pub(super) fn path_to(&self, key: &Bytes) -> Vec<usize> {
        self.path(|node| (*key != node.entry.key).then(|| usize::from(*key > node.entry.key)))
    }

    pub(super) fn find(&self, key: &Bytes) -> Option<&Node> {
        let last = &self.nodes[self.path_to(key).pop()?];
        (last.entry.key == *key).then_some(last)
    }

    pub(super) fn children_of(&self, node: &Node) -> impl Iterator<Item = &Node> {
        node.children
            .into_iter()
            .flatten()
            .map(|at| &self.nodes[at])
    }

    /// The keys between which those of `node`'s subtree lie.
    pub(super) fn bounds_of(&self, node: &Node) -> [Option<&Bytes>; 2] {
        node.bounds.map(|at| Some(&self.nodes[at?].entry.key))
    }

    pub(super) fn height(&self) -> usize {
        self.nodes.iter().map(|it| it.depth + 1).max().unwrap_or(0)
    }

    pub(super) fn in_memory(&self) -> usize {
        self.nodes.iter().filter(|node| node.is_in_memory()).count()
    }

    /// Each object that it reaches, with the node that it is or that owns it.
    pub(super) fn objects(&self) -> impl Iterator<Item = (ObjectId, &Node)> {
        self.nodes.iter().flat_map(|node| {
            let blob = node.entry.payload.blob;
            let written = blob.filter(|blob| !self.unwritten_blobs.contains_key(blob));
            node.id
                .into_iter()
                .chain(written.map(harness::blob_object))
                .map(move |id| (id, node))
        })
    }

    pub(super) fn entries(&self) -> BTreeMap<Bytes, Item> {
        self.in_order()
            .map(|node| (node.entry.key.clone(), node.item()))
            .collect()
    }

    pub(super) fn holds(&self, contents: &RootContents) -> bool {
        let same = |(node, (key, item)): (&Node, (&Bytes, &Item))| {
            node.entry.key == *key
                && node.entry.payload.value.0 == item.value
                && node.entry.priority == item.priority
                && node.blob == item.blob
        };
        self.nodes.len() == contents.entries.len()
            && self.in_order().zip(&contents.entries).all(same)
    }

    fn root(&self) -> Option<usize> {
        (!self.nodes.is_empty()).then_some(0)
    }
}

impl Node {
    pub(super) fn is_in_memory(&self) -> bool {
        self.residency != Residency::Evicted
    }

    pub(super) fn item(&self) -> Item {
        Item {
            value: self.entry.payload.value.0.clone(),
            priority: self.entry.priority,
            blob: self.blob.clone(),
        }
    }
}
