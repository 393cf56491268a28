//! Every change to a tree goes through a [`Cursor`].
//!
//! A cursor takes the path from the root to its focus out of the tree, and puts it back as it goes
//! up. Three promises follow from that. Each ancestor of a change is passed on the way up, and so
//! becomes dirty. Dropping the cursor, in a panic too, leaves a whole tree. And a change loads all
//! that it needs before it moves anything, so a failed load changes nothing.
//!
//! In a transaction a cursor has each node [saved](super::undo) before it first changes it.

use std::borrow::Borrow;
use std::mem;

use super::undo::Original;
use super::{Bounds, Edge, Link, Mode, Node, Saved, Side, Source, Tree, side_of};
use crate::hooks::Bug;
use crate::slab::NodeBox;
use crate::treap::priority::Priorities;
use crate::treap::{Priority, probes};

pub(in crate::treap) struct Cursor<'a, K, V, M: Mode, S: Source<K, V, M>> {
    tree: &'a mut Tree<K, V, M>,
    source: &'a S,
    /// The ancestors of the focus, root first.
    path: Vec<Ancestor<K, V, M>>,
    focus: Place<K, V, M>,
    /// Set in a mutating walk.
    progress: Option<Progress>,
}

struct Ancestor<K, V, M: Mode> {
    place: Place<K, V, M>,
    /// The side that the path goes on to. That child has been taken out of the node.
    side: Side,
    /// How many ancestors, from this one up, have the path on that same side.
    straight: u32,
}

struct Place<K, V, M: Mode> {
    link: Link<K, V, M>,
    /// The id that a walk loaded this node from. It is evicted again unless it has changed.
    transient: Option<M::Id>,
}

/// How much of the subtree in focus a walk has been through.
#[derive(Clone, Copy)]
enum Progress {
    Nothing,
    UpToItsRoot,
    Everything,
}

impl<K, V, M: Mode> Place<K, V, M> {
    fn new(link: Link<K, V, M>) -> Self {
        Self {
            link,
            transient: None,
        }
    }

    fn node_mut(&mut self) -> &mut Node<K, V, M> {
        self.link
            .resident_mut()
            .expect("a cursor loads a node before it uses it")
    }
}

/// Moving.
impl<'a, K, V, M: Mode, S: Source<K, V, M>> Cursor<'a, K, V, M, S> {
    fn new(tree: &'a mut Tree<K, V, M>, source: &'a S, progress: Option<Progress>) -> Self {
        let focus = Place::new(mem::take(&mut tree.root));
        Self {
            tree,
            source,
            path: Vec::with_capacity(32),
            focus,
            progress,
        }
    }

    /// A cursor on `key`, or on the absent link where it belongs.
    pub(in crate::treap) fn seek<Q: Ord + ?Sized>(
        tree: &'a mut Tree<K, V, M>,
        source: &'a S,
        key: &Q,
    ) -> Result<Self, M::Error>
    where
        K: Borrow<Q>,
    {
        let mut cursor = Self::new(tree, source, None);
        while let Some(side) = cursor.load()?.and_then(|node| side_of(key, &node.key)) {
            cursor.descend(side);
        }
        Ok(cursor)
    }

    /// A cursor on the absent link after the last key.
    pub(in crate::treap) fn past_the_end(
        tree: &'a mut Tree<K, V, M>,
        source: &'a S,
    ) -> Result<Self, M::Error> {
        let mut cursor = Self::new(tree, source, None);
        while cursor.load()?.is_some() {
            cursor.descend(Side::Right);
        }
        Ok(cursor)
    }

    /// A cursor that is before the first key, for [`advance`](Self::advance) to move.
    pub(in crate::treap) fn walk(tree: &'a mut Tree<K, V, M>, source: &'a S) -> Self {
        Self::new(tree, source, Some(Progress::Nothing))
    }

    /// Moves to the next key, and returns its node.
    ///
    /// Rotations keep the order of keys and the focus follows its node through them, so no key is
    /// missed or met twice, whatever has been done to the last one.
    pub(in crate::treap) fn advance(&mut self) -> Result<Option<&Node<K, V, M>>, M::Error> {
        let progress = self.progress.replace(Progress::UpToItsRoot);
        if let Some(Progress::UpToItsRoot) = progress {
            self.descend(Side::Right);
        }
        if !matches!(progress, Some(Progress::Everything)) {
            while self.load()?.is_some() {
                self.descend(Side::Left);
            }
        }
        while let Some(side) = self.ascend() {
            if side == Side::Left {
                return Ok(self.node());
            }
        }
        Ok(None)
    }

    /// The node in focus, or `None` on an absent link.
    pub(in crate::treap) fn node(&self) -> Option<&Node<K, V, M>> {
        self.focus.link.resident()
    }

    /// The node above the focus. [Past the end](Self::past_the_end), it has the last key.
    pub(in crate::treap) fn parent(&self) -> Option<&Node<K, V, M>> {
        self.path.last()?.place.link.resident()
    }

    fn load(&mut self) -> Result<Option<&Node<K, V, M>>, M::Error> {
        if let (Edge::Evicted(id), Some(_)) = (self.focus.link.edge(), self.progress) {
            self.focus.transient = Some(id);
        }
        self.focus.link.hydrate(self.source, || self.bounds())
    }

    /// Those of the focus.
    fn bounds(&self) -> Bounds<'_, K> {
        Bounds::new(|side| {
            let parent = self.path.last()?;
            let skipped = if parent.side == side {
                parent.straight
            } else {
                0
            };
            let ancestor = self.path.iter().nth_back(skipped as usize)?;
            Some(&ancestor.place.link.resident()?.key)
        })
    }

    fn descend(&mut self, side: Side) {
        let child = Place::new(mem::take(&mut self.focus.node_mut()[side]));
        let same_way = self.path.last().filter(|parent| parent.side == side);
        self.path.push(Ancestor {
            straight: same_way.map_or(1, |parent| parent.straight.saturating_add(1)),
            place: mem::replace(&mut self.focus, child),
            side,
        });
    }

    /// Moves to the parent, and returns the side that it came up from.
    fn ascend(&mut self) -> Option<Side> {
        let Ancestor { place, side, .. } = self.path.pop()?;
        let child = self.leave(place);
        let skipped = self.source.planted(Bug::SkipAncestors)
            && self.progress.is_some()
            && side == Side::Right;
        if child.is_dirty() && !skipped {
            if self.source.planted(Bug::LeakCascadedAncestor) {
                self.soil_unqueued();
            }
            self.soil();
        }
        self.focus.node_mut()[side] = child;
        Some(side)
    }

    /// Puts the focus on `next`, and returns the link that it was on.
    fn leave(&mut self, next: Place<K, V, M>) -> Link<K, V, M> {
        let Place {
            mut link,
            transient,
        } = mem::replace(&mut self.focus, next);
        if transient.is_some() {
            if self.source.planted(Bug::LoseTransientMutation) {
                link.id = transient;
            }
            if link.is_dirty() {
                self.source.reach(probes::WALK_CHANGED_EVICTED);
            } else {
                link.evict(self.source);
            }
        }
        link
    }

    /// Comes before any change at the focus. In a transaction it saves the node in focus, and each
    /// ancestor, unless that has been done.
    #[inline]
    fn save_path(&mut self) {
        let Some(undo) = &mut self.tree.undo else {
            return;
        };
        let mut child = Original::of(&self.focus.link);
        if !self.focus.link.is_absent() && !undo.save_links(&mut self.focus.link, None) {
            return;
        }
        for Ancestor { place, side, .. } in self.path.iter_mut().rev() {
            if !undo.save_links(&mut place.link, Some((*side, child))) {
                return;
            }
            child = Original::of(&place.link);
        }
    }

    /// If a rollback will need the payload in focus, a copy of it for the caller.
    fn copy_payload(&mut self) -> Option<V> {
        let copy = self.tree.undo.as_ref()?.copy;
        let node = self.focus.node_mut();
        let is_needed = M::saved(&mut node.meta).is_some_and(|saved| saved.lacks_payload());
        is_needed.then(|| copy(&node.payload))
    }
}

/// Changing.
impl<K, V, M: Mode, S: Source<K, V, M>> Cursor<'_, K, V, M, S> {
    /// Inserts `key` where [`seek`](Self::seek) left off, or changes it if it is there already.
    pub(in crate::treap) fn put(
        &mut self,
        key: K,
        (payload, meta): (V, M::Meta),
        priority: Option<Priority>,
        priorities: &mut Priorities,
    ) -> Result<Option<V>, M::Error> {
        if self.node().is_some() {
            return self.change(Some((payload, meta)), priority);
        }
        let priority = priority.unwrap_or_else(|| priorities.draw());
        self.insert(Node::leaf(key, payload, priority, meta));
        Ok(None)
    }

    /// Inserts a key [past the end](Self::past_the_end), and moves past that.
    pub(in crate::treap) fn append(
        &mut self,
        key: K,
        (payload, meta): (V, M::Meta),
        priority: Priority,
    ) {
        self.insert(Node::leaf(key, payload, priority, meta));
        self.descend(Side::Right);
    }

    /// Changes the node in focus, and returns its old payload if that was replaced.
    pub(in crate::treap) fn change(
        &mut self,
        payload: Option<(V, M::Meta)>,
        priority: Option<Priority>,
    ) -> Result<Option<V>, M::Error> {
        // What can fail or panic goes first.
        let copy = payload.as_ref().and_then(|_| self.copy_payload());
        if let Some(priority) = priority {
            self.set_priority(priority)?;
        }
        Ok(payload.map(|(payload, meta)| self.set_payload(payload, meta, copy)))
    }

    /// Puts `leaf` on the absent link in focus, and lifts it to where its priority belongs.
    fn insert(&mut self, mut leaf: Node<K, V, M>) {
        self.save_path();
        if let (Some(_), Some(saved)) = (&self.tree.undo, M::saved(&mut leaf.meta)) {
            *saved = Saved::New;
        }
        self.source.added(&leaf.meta);
        let leaf = self.tree.boxed(leaf, self.source);
        self.focus.link = Link::new(None, Some(leaf));
        self.tree.len = self.tree.len.saturating_add(1);
        self.lift();
    }

    /// Gives the node in focus a new payload, and returns the old one.
    fn set_payload(&mut self, payload: V, mut meta: M::Meta, copy: Option<V>) -> V {
        self.save_path();
        self.soil();
        let node = self.focus.node_mut();
        if let (Some(new), Some(old)) = (M::saved(&mut meta), M::saved(&mut node.meta)) {
            *new = *old;
        }
        let meta = mem::replace(&mut node.meta, meta);
        self.source.removed(&meta);
        self.source.added(&node.meta);
        let old = mem::replace(&mut node.payload, payload);
        let (Some(undo), Some(copy)) = (&mut self.tree.undo, copy) else {
            return old;
        };
        undo.save_payload(node, old, meta);
        copy
    }

    /// Gives the node in focus a new priority, and moves it, focus and all, to where that belongs.
    fn set_priority(&mut self, priority: Priority) -> Result<(), M::Error> {
        let old = self.focus.node_mut().priority;
        if priority < old {
            self.sink(Some(priority))?;
        }
        if priority != old {
            self.save_path();
            self.soil();
            self.focus.node_mut().priority = priority;
            self.lift();
        }
        Ok(())
    }

    /// Takes the node in focus out of the tree, and returns its payload.
    pub(in crate::treap) fn remove_entry(&mut self) -> Result<V, M::Error> {
        let copy = self.tree.undo.as_ref().map(|undo| undo.copy);
        let node = self.focus.node_mut();
        let is_new = M::saved(&mut node.meta).is_some_and(|saved| *saved == Saved::New);
        let copy = copy.filter(|_| !is_new).map(|copy| copy(&node.payload));
        let node = self.remove()?;
        let (Some(undo), Some(copy)) = (&mut self.tree.undo, copy) else {
            return Ok(node.into_inner().payload);
        };
        undo.save_removed(node);
        Ok(copy)
    }

    /// Takes the node in focus out of a tree that is in no transaction.
    pub(in crate::treap) fn remove(&mut self) -> Result<NodeBox<Node<K, V, M>>, M::Error> {
        self.sink(None)?;
        self.save_path();
        self.soil();
        // The heir may be clean or absent, so going up would not tell the parent of the change.
        if let Some(side) = self.ascend() {
            self.descend(side);
        }
        let mut node = self
            .focus
            .link
            .take_node()
            .expect("only a node can be removed");
        let (heir, progress) = if node[Side::Left].is_absent() {
            (Side::Right, Progress::Nothing)
        } else {
            (Side::Left, Progress::Everything)
        };
        self.focus = Place::new(mem::take(&mut node[heir]));
        self.progress = self.progress.and(Some(progress));
        self.tree.len = self.tree.len.saturating_sub(1);
        if self.tree.len == 0 {
            self.tree.slabs = Default::default();
        }
        self.source.removed(&node.meta);
        Ok(node)
    }

    /// Rotates the focus up past each ancestor of lower priority.
    fn lift(&mut self) {
        let priority = self.focus.node_mut().priority;
        while self
            .path
            .last_mut()
            .is_some_and(|parent| parent.place.node_mut().priority < priority)
        {
            self.rotate_up();
        }
    }

    /// Rotates the focus down until no child outranks `floor`, or with no floor until it has at
    /// most one child.
    fn sink(&mut self, floor: Option<Priority>) -> Result<(), M::Error> {
        for side in self.plan_sinking(floor)? {
            self.descend(side);
            self.rotate_up();
            self.descend(!side);
        }
        Ok(())
    }

    /// Loads all that sinking will move, and returns the side of each child that it will pass.
    fn plan_sinking(&self, floor: Option<Priority>) -> Result<Vec<Side>, M::Error> {
        let node = self.node().expect("only a node can sink");
        let mut children = node.children.each_ref();
        // The nodes passed on each side, and the sinking node between them, bound the next two.
        let (mut sides, mut around) = (Vec::new(), self.bounds());
        while floor.is_some() || children.iter().all(|child| !child.is_absent()) {
            let hydrate = |side: Side| {
                children[side as usize].hydrate(self.source, || around.below(&node.key, side))
            };
            let (left, right) = (hydrate(Side::Left)?, hydrate(Side::Right)?);
            let ranked = [(Side::Left, left), (Side::Right, right)].into_iter();
            let highest = ranked
                .filter_map(|(side, child)| Some((side, child?)))
                .max_by_key(|(_, child)| child.priority)
                .filter(|(_, child)| Some(child.priority) > floor);
            let Some((side, child)) = highest else { break };
            children[side as usize] = &child[!side];
            around = around.below(&child.key, !side);
            sides.push(side);
        }
        Ok(sides)
    }

    /// The one rotation: the focus takes its parent's place, and the parent becomes its child.
    fn rotate_up(&mut self) {
        self.save_path();
        self.soil();
        let side = self.ascend().expect("only a child can rotate up");
        let mut child = Place::new(mem::take(&mut self.focus.node_mut()[side]));
        let inner = mem::take(&mut child.node_mut()[!side]);
        if let Edge::Evicted(_) = inner.edge() {
            self.source.reach(probes::ROTATION_ACROSS_EVICTED);
        }
        self.focus.node_mut()[side] = inner;
        let parent = mem::replace(&mut self.focus, child);
        self.focus.node_mut()[!side] = parent.link;
    }

    /// Marks the focus dirty, and queues its old object for deletion.
    fn soil(&mut self) {
        if let Some(id) = self.soil_unqueued() {
            self.tree.superseded.push(id);
        }
    }

    fn soil_unqueued(&mut self) -> Option<M::Id> {
        let id = self.focus.link.id.take()?;
        self.source.soiled(&self.focus.node_mut().meta);
        Some(id)
    }
}

impl<K, V, M: Mode, S: Source<K, V, M>> Drop for Cursor<'_, K, V, M, S> {
    fn drop(&mut self) {
        while self.ascend().is_some() {}
        self.tree.root = self.leave(Place::new(Link::default()));
    }
}
