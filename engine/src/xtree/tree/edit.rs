//! Inserting, removing and updating.
//!
//! Each first finds its way and holds every node that it may change. Only that can fail or run a
//! caller's code, so an operation that does not end has changed no entry.

use super::scan::covers;
use super::{History, Items, Mode, Node, Resolve, Tree, choose, split};
use crate::xtree::options::Shape;
use crate::xtree::rect::Span;
use crate::xtree::{Rect, probes};

/// One step of the way from the root to an entry.
struct Turn {
    index: usize,
    /// The sibling that takes in the child, should that become underfull.
    partner: Option<usize>,
}

impl<V, M: Resolve<V>> Tree<V, M> {
    pub(in crate::xtree) fn insert(&mut self, rect: Rect<'_>, payload: V) -> Result<(), M::Error> {
        let (path, is_full) = self.way_to_insert(rect)?;
        self.place(&path, rect, payload);
        if is_full {
            self.relieve(&path);
        }
        Ok(())
    }

    pub(in crate::xtree) fn remove(
        &mut self,
        rect: Rect<'_>,
        is_it: impl FnMut(&V) -> bool,
    ) -> Result<Option<V>, M::Error> {
        let turns = self.way_to_remove(rect, is_it)?;
        Ok(turns.and_then(|turns| self.take(&turns)))
    }

    pub(in crate::xtree) fn update(
        &mut self,
        from: Rect<'_>,
        is_it: impl FnMut(&V) -> bool,
        to: Rect<'_>,
        payload: V,
    ) -> Result<Option<V>, M::Error> {
        let Some(turns) = self.way_to_remove(from, is_it)? else {
            return Ok(None);
        };
        let (mut path, is_full) = self.way_to_insert(to)?;
        // Placing moves nothing, so `turns` still holds. Taking may move the leaf that is overfull.
        self.place(&path, to, payload);
        let old = self.take(&turns);
        path.clear();
        if is_full && (self.root.as_ref()).is_some_and(|it| self.find_overfull(it, to, &mut path)) {
            self.mode.reach(probes::UPDATE_SPLIT_LEAF);
            self.relieve(&path);
        }
        Ok(old)
    }

    /// The children that lead to the leaf for `rect`, and whether that is full.
    fn way_to_insert(&self, rect: Rect<'_>) -> Result<(Vec<usize>, bool), M::Error> {
        let Some(root) = &self.root else {
            return Ok((Vec::new(), false));
        };
        let mut node = self.mode.hold(root)?;
        let mut path = Vec::with_capacity(node.level().into());
        while let Items::Children(_, children) = &node.items {
            let index = choose::subtree(&node.boxes, rect);
            path.push(index);
            node = self.mode.hold(&children[index].slot)?;
        }
        Ok((path, node.len() >= self.shape.leaf_capacity))
    }

    fn way_to_remove(
        &self,
        rect: Rect<'_>,
        mut is_it: impl FnMut(&V) -> bool,
    ) -> Result<Option<Vec<Turn>>, M::Error> {
        let Some(root) = &self.root else {
            return Ok(None);
        };
        let mut turns = Vec::new();
        if !self.find(&self.mode.resolve(root)?, rect, &mut is_it, &mut turns)? {
            return Ok(None);
        }
        turns.reverse();
        self.hold_for_removal(root, &mut turns)?;
        Ok(Some(turns))
    }

    /// On success, appends the turns from the entry up to `node`.
    fn find(
        &self,
        node: &M::Ref<'_, V>,
        rect: Rect<'_>,
        is_it: &mut impl FnMut(&V) -> bool,
        turns: &mut Vec<Turn>,
    ) -> Result<bool, M::Error> {
        let boxes = &node.boxes;
        for index in boxes.runs().flat_map(|run| boxes.select(run, rect, covers)) {
            let found = match node.payloads().get(index) {
                Some(payload) => boxes.spans(index).eq(rect.spans()) && is_it(payload),
                None => self.find(&self.mode.child(node, index)?, rect, is_it, turns)?,
            };
            if found {
                let partner = None;
                turns.push(Turn { index, partner });
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Holds the path, and a partner for each node on it that may become underfull, which is what
    /// it returns of the node in `slot`.
    fn hold_for_removal(&self, slot: &M::Slot<V>, turns: &mut [Turn]) -> Result<bool, M::Error> {
        let node = self.mode.hold(slot)?;
        if let (Items::Children(_, children), [turn, rest @ ..]) = (&node.items, turns) {
            if !self.hold_for_removal(&children[turn.index].slot, rest)? {
                return Ok(false);
            }
            turn.partner = choose::partner(&node.boxes, turn.index);
            if let Some(partner) = turn.partner {
                self.mode.hold(&children[partner].slot)?;
            }
        }
        Ok(node.len() <= self.shape.fill_min(node.level()))
    }

    /// Looks among the nodes in memory for the overfull leaf that holds `rect`.
    fn find_overfull(&self, slot: &M::Slot<V>, rect: Rect<'_>, path: &mut Vec<usize>) -> bool {
        let Some(Node { boxes, items }) = M::resident(slot) else {
            return false;
        };
        let Items::Children(_, children) = items else {
            return boxes.len() > self.shape.leaf_capacity;
        };
        for index in boxes.runs().flat_map(|run| boxes.select(run, rect, covers)) {
            path.push(index);
            if self.find_overfull(&children[index].slot, rect, path) {
                return true;
            }
            path.pop();
        }
        false
    }

    /// Adds the entry to the leaf at the end of `path`, even if that is full.
    fn place(&mut self, path: &[usize], rect: Rect<'_>, payload: V) {
        let first_leaf = || M::slot(Node::new(0, self.shape.dimensions, 1));
        let mut node = self.mode.edit(self.root.get_or_insert_with(first_leaf));
        for &index in path {
            node.boxes.combine(index, rect.spans(), Span::union);
            node = self.mode.edit(&mut node.children_mut()[index].slot);
        }
        if let Items::Payloads(payloads) = &mut node.items {
            node.boxes.push(rect.spans());
            payloads.push(payload);
        }
        self.len = self.len.saturating_add(1);
    }

    /// Splits the overfull leaf at the end of `path`, and each ancestor that this makes overfull.
    fn relieve(&mut self, path: &[usize]) {
        let (mode, shape) = (&mut self.mode, &self.shape);
        let Some(slot) = &mut self.root else { return };
        let root = mode.edit(slot);
        let mut editor = Editor { mode, shape };
        if editor.relieve_below(root, path)
            && let Some((axis, second)) = editor.split(root)
        {
            let mut top = Node::new(root.level().saturating_add(1), shape.dimensions, 2);
            for half in [root.take(), second] {
                top.adopt(half, History::default().with(axis));
            }
            *slot = M::slot(top);
            self.mode.count_children(2);
        }
    }

    fn take(&mut self, turns: &[Turn]) -> Option<V> {
        let (mode, shape) = (&mut self.mode, &self.shape);
        let root = mode.edit(self.root.as_mut()?);
        let payload = Editor { mode, shape }.take(root, turns);
        self.len = self.len.saturating_sub(1);
        match &mut root.items {
            Items::Payloads(payloads) if payloads.is_empty() => self.root = None,
            Items::Children(_, children) if children.len() == 1 => {
                self.root = children.pop().map(|child| child.slot);
                self.mode.count_children(-1);
                self.mode.reach(probes::ROOT_COLLAPSED);
            }
            _ => {}
        }
        Some(payload)
    }
}

/// Restructures nodes that are held.
struct Editor<'a, M> {
    mode: &'a mut M,
    shape: &'a Shape,
}

impl<M: Mode> Editor<'_, M> {
    /// Returns whether `node` has just outgrown its blocks.
    fn relieve_below<V>(&mut self, node: &mut Node<V, M>, path: &[usize]) -> bool {
        let [index, rest @ ..] = path else {
            return true;
        };
        let before = node.len();
        let child = self.mode.edit(&mut node.children_mut()[*index].slot);
        if self.relieve_below(child, rest) {
            self.split_child(node, *index);
        }
        self.has_outgrown(node, before)
    }

    fn has_outgrown<V>(&self, node: &Node<V, M>, before: usize) -> bool {
        let blocks = |entries| self.shape.blocks(node.level(), entries);
        blocks(node.len()) > blocks(before) || node.len() > self.shape.fill_max(node.level())
    }

    /// Leaves one half in `node`, and returns the axis and the other, unless it is to stay whole.
    fn split<V>(&mut self, node: &mut Node<V, M>) -> Option<(usize, Node<V, M>)> {
        let (level, len) = (node.level(), node.len());
        let was_supernode = self.shape.blocks(level, len) > 2;
        let Some(cut) = split::choose(node, self.shape, self.mode) else {
            self.mode.reach(match was_supernode {
                true => probes::SUPERNODE_GREW,
                false => probes::SUPERNODE_FORMED,
            });
            return None;
        };
        if was_supernode {
            self.mode.reach(probes::SUPERNODE_SPLIT);
        }
        let mut sides = vec![0; len];
        for &index in &cut.order[cut.kept..] {
            sides[index] = 1;
        }
        let half = |entries| Node::new(level, self.shape.dimensions, entries);
        let mut second = half(len - cut.kept);
        let whole = std::mem::replace(node, half(cut.kept));
        whole.deal(&mut [node, &mut second], |index| sides[index]);
        Some((cut.axis, second))
    }

    fn split_child<V>(&mut self, parent: &mut Node<V, M>, index: usize) {
        let child = &mut parent.children_mut()[index];
        let first = self.mode.edit(&mut child.slot);
        if let Some((axis, second)) = self.split(first) {
            child.history = child.history.with(axis);
            let history = child.history;
            refit(parent, index);
            parent.adopt(second, history);
            self.mode.count_children(1);
        }
    }

    fn take<V>(&mut self, node: &mut Node<V, M>, turns: &[Turn]) -> V {
        let Turn { index, partner } = turns[0];
        let children = match &mut node.items {
            Items::Children(_, children) => children,
            Items::Payloads(payloads) => {
                node.boxes.swap_remove(index);
                return payloads.swap_remove(index);
            }
        };
        let child = self.mode.edit(&mut children[index].slot);
        let payload = self.take(child, &turns[1..]);
        match partner {
            Some(partner) if child.len() < self.shape.fill_min(child.level()) => {
                let underfull = child.take();
                self.merge(node, index, underfull, partner);
            }
            _ => refit(node, index),
        }
        payload
    }

    /// Gives `partner` the entries that the child `index` had, and removes that child.
    fn merge<V>(
        &mut self,
        node: &mut Node<V, M>,
        index: usize,
        entries: Node<V, M>,
        partner: usize,
    ) {
        self.mode.reach(match entries.level() {
            0 => probes::LEAVES_MERGED,
            _ => probes::BRANCHES_MERGED,
        });
        let (level, children_before) = (node.level(), node.len());
        let history = node.children()[index].history;
        let child = &mut node.children_mut()[partner];
        child.history = child.history.shared_with(history);
        let merged = self.mode.edit(&mut child.slot);
        let before = merged.len();
        entries.deal(&mut [merged], |_| 0);
        if self.has_outgrown(merged, before) {
            self.mode.reach(probes::MERGE_SPLIT_AGAIN);
            self.split_child(node, partner);
        }
        refit(node, partner);
        if let Items::Children(_, children) = &mut node.items {
            children.swap_remove(index);
            node.boxes.swap_remove(index);
            self.mode.count_children(-1);
        }
        if self.shape.blocks(level, node.len()) < self.shape.blocks(level, children_before) {
            self.mode.reach(probes::SUPERNODE_SHRANK);
        }
    }
}

/// Makes the box of a child that has been edited tight again.
fn refit<V, M: Mode>(Node { boxes, items }: &mut Node<V, M>, index: usize) {
    if let Items::Children(_, children) = items
        && let Some(child) = M::resident(&children[index].slot)
    {
        boxes.combine(index, child.boxes.hull(), |_, tight| tight);
    }
}
