//! Takes back what cursors have done to a tree, by retracing their steps in reverse.
//!
//! A cursor leaves each node that it changes dirty, with all its ancestors, and dirty nodes stay in
//! memory. So the way back loads nothing and compares no keys. It restores the very same tree: the
//! shape, and the id of each node that was clean.

use std::mem;

use super::{Link, Mode, Node, Side, Source, Tree};
use crate::slab::NodeBox;
use crate::treap::Priority;

/// One thing that a cursor did. It takes two bytes, since each write makes dozens.
#[derive(Clone, Copy)]
pub(super) enum Step {
    Down(Side),
    Up(Side),
    /// The focus gave up its id, which is then the last that is superseded.
    Soiled,
    /// The focus, which was the child on this side, took its parent's place.
    Rotated(Side),
    Inserted,
    /// The child on this side took the place of the focus.
    Removed(Side),
    NewPayload,
    NewPriority,
}

/// The steps since a transaction began, and what they took out of the tree, oldest first.
pub(in crate::treap) struct Undo<K, V, M: Mode> {
    steps: Vec<Step>,
    pub(super) removed: Vec<NodeBox<Node<K, V, M>>>,
    pub(super) payloads: Vec<(V, M::Meta)>,
    pub(super) priorities: Vec<Priority>,
    /// The caller gets a copy of each payload that is kept here.
    pub(super) copy: fn(&V) -> V,
    len: u64,
}

impl<K, V, M: Mode> Undo<K, V, M> {
    /// Going down and straight up again leaves no step. So none leads through a node that stayed
    /// clean, and may since have been evicted.
    pub(super) fn note(&mut self, step: Step) {
        match (self.steps.last(), step) {
            (Some(Step::Down(_)), Step::Up(_)) => _ = self.steps.pop(),
            _ => self.steps.push(step),
        }
    }
}

impl<K, V, M: Mode> Tree<K, V, M> {
    /// From now on, cursors keep what [`roll_back`](Self::roll_back) needs.
    pub(in crate::treap) fn begin_undo(&mut self)
    where
        V: Clone,
    {
        self.undo = Some(Box::new(Undo {
            steps: Vec::new(),
            removed: Vec::new(),
            payloads: Vec::new(),
            priorities: Vec::new(),
            copy: V::clone,
            len: self.len,
        }));
    }

    /// Takes back every step of `undo`, and leaves in it what the steps had put in the tree. No code
    /// of the caller's runs here, not even a destructor.
    pub(in crate::treap) fn roll_back(
        &mut self,
        undo: &mut Undo<K, V, M>,
        source: &impl Source<K, V, M>,
    ) {
        const KEPT: &str = "a step keeps what it takes out";
        let (mut removed, mut payloads) = (Vec::new(), Vec::new());
        let (mut focus, mut path) = (mem::take(&mut self.root), Vec::new());
        while let Some(step) = undo.steps.pop() {
            match step {
                Step::Up(side) => {
                    let child = mem::take(&mut used(&mut focus, source)[side]);
                    path.push(mem::replace(&mut focus, child));
                }
                Step::Down(side) => {
                    let parent = path.pop().expect("a cursor ends at the root");
                    let child = mem::replace(&mut focus, parent);
                    used(&mut focus, source)[side] = child;
                }
                Step::Soiled => {
                    focus.id = self.superseded.pop();
                    source.restored(&used(&mut focus, source).meta);
                }
                Step::Rotated(side) => {
                    let child = used(&mut focus, source);
                    let mut parent = mem::take(&mut child[!side]);
                    child[!side] = mem::take(&mut used(&mut parent, source)[side]);
                    used(&mut parent, source)[side] = focus;
                    focus = parent;
                }
                Step::Inserted => {
                    source.removed(&used(&mut focus, source).meta);
                    removed.extend(focus.take_node());
                }
                Step::Removed(heir) => {
                    let mut node = undo.removed.pop().expect(KEPT);
                    source.added(&node.meta);
                    node[heir] = focus;
                    focus = Link::new(None, Some(node));
                }
                Step::NewPayload => {
                    let (payload, meta) = undo.payloads.pop().expect(KEPT);
                    let node = used(&mut focus, source);
                    let meta = mem::replace(&mut node.meta, meta);
                    source.removed(&meta);
                    source.added(&node.meta);
                    payloads.push((mem::replace(&mut node.payload, payload), meta));
                }
                Step::NewPriority => {
                    used(&mut focus, source).priority = undo.priorities.pop().expect(KEPT);
                }
            }
        }
        (self.root, self.len) = (focus, undo.len);
        (undo.removed, undo.payloads) = (removed, payloads);
    }
}

/// The node of `link`. It counts as used, so that no node ends up younger than its parent.
fn used<'a, K, V, M: Mode>(
    link: &'a mut Link<K, V, M>,
    source: &impl Source<K, V, M>,
) -> &'a mut Node<K, V, M> {
    let node = link.resident_mut().expect("a changed node stays in memory");
    source.touch(&node.meta);
    node
}
