//! Inserting and removing within one frame: nodes split, grow, shrink and collapse.

use super::node::{Header, Layout, Offset};
use super::{End, Frame, Kind, Link, Lookup, Pointer, Spot};
use crate::art::probes;
use crate::hooks::Hooks;

/// What an insertion or a removal did to the number of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::art) enum Edit {
    Added = 1,
    SameKeys = 0,
    Removed = -1,
}

impl Frame {
    pub(in crate::art) fn insert(
        &mut self,
        key: &[u8],
        value: &[u8],
        hooks: &Hooks,
    ) -> Lookup<Edit> {
        let Some(spot) = self.locate(key, |_, _| ()) else {
            self.root = Some(self.append(Kind::Leaf, key, Some(value)).at);
            return Lookup::Here(Edit::Added);
        };
        let Spot { node, pointer, .. } = spot;
        let rest = &key[spot.consumed..];
        match spot.end {
            End::Beyond(crossing) => return Lookup::Beyond(crossing),
            End::AtNode => {
                if node.header.value_bytes() == Some(value.len()) {
                    self.bytes[node.value_start()..][..value.len()].copy_from_slice(value);
                } else {
                    self.rebuild(pointer, node, node.header.kind(), Value::New(Some(value)));
                }
                if node.header.value_bytes().is_some() {
                    return Lookup::Here(Edit::SameKeys);
                }
            }
            End::BelowNode => {
                let (kind, children) = (node.header.kind(), node.header.children() + 1);
                let mut node = node;
                if !kind.children().contains(&children) {
                    probes::grown(hooks, Kind::holding(children));
                    node = self.rebuild(pointer, node, Kind::holding(children), Value::Kept);
                }
                let below = &rest[node.header.prefix_bytes()..];
                self.add_leaf(&mut node, below, value);
            }
            End::InPrefix(shared) => {
                if node.header.kind() == Kind::Link {
                    hooks.reach(probes::LINK_SPLIT);
                }
                let byte = self.node(node.at).prefix()[shared];
                let below = self.trim_prefix(node, shared + 1);
                let ends_here = rest.len() == shared;
                let mut fork =
                    self.append(Kind::Node4, &rest[..shared], ends_here.then_some(value));
                fork.add_child(&mut self.bytes, byte, below);
                if !ends_here {
                    self.add_leaf(&mut fork, &rest[shared..], value);
                }
                self.point(pointer, fork.at);
            }
        }
        Lookup::Here(Edit::Added)
    }

    pub(in crate::art) fn remove(&mut self, key: &[u8], hooks: &Hooks) -> Lookup<Edit> {
        let Some(spot) = self.locate(key, |_, _| ()) else {
            return Lookup::Here(Edit::SameKeys);
        };
        let Spot { node, pointer, .. } = spot;
        match spot.end {
            End::Beyond(crossing) => return Lookup::Beyond(crossing),
            End::AtNode if node.header.value_bytes().is_some() => match node.header.children() {
                0 => self.detach(&spot, hooks),
                1 => self.collapse(pointer, node, hooks),
                _ => drop(self.rebuild(pointer, node, node.header.kind(), Value::New(None))),
            },
            _ => return Lookup::Here(Edit::SameKeys),
        }
        Lookup::Here(Edit::Removed)
    }

    /// Removes the link that `key` passes through.
    pub(in crate::art) fn unlink(&mut self, key: &[u8], hooks: &Hooks) {
        let spot = self.take_link(key);
        self.detach(&spot, hooks);
    }

    /// Forgets the link that `key` passes through, and returns the place of its node.
    pub(super) fn take_link(&mut self, key: &[u8]) -> Spot {
        let spot = self.locate(key, |_, _| ());
        let spot = spot.filter(|spot| matches!(spot.end, End::Beyond(_)));
        let spot = spot.expect("the caller has followed the key through a link");
        let number = self.node(spot.node.at).link_cell().read(&self.bytes);
        self.links[number as usize] = None;
        spot
    }

    /// Removes a node that has no children.
    fn detach(&mut self, spot: &Spot, hooks: &Hooks) {
        self.census.subtract(spot.node.header);
        let Some((mut parent, pointer, byte)) = spot.parent else {
            self.root = None;
            return;
        };
        parent.remove_child(&mut self.bytes, byte);
        let children = parent.header.children();
        if children == 1 && parent.header.value_bytes().is_none() {
            self.collapse(pointer, parent, hooks);
        } else if !parent.header.kind().children().contains(&children) {
            probes::shrunk(hooks, parent.header.kind());
            self.rebuild(pointer, parent, Kind::holding(children), Value::Kept);
        }
    }

    /// Replaces a node by its only child.
    fn collapse(&mut self, pointer: Pointer, node: Layout, hooks: &Hooks) {
        let view = self.node(node.at);
        let child = view.children().next().expect("the node has one child");
        if self.node(child.at).kind() == Kind::Link {
            hooks.reach(probes::COLLAPSED_ONTO_LINK);
        }
        let lead = [view.prefix(), &[child.byte]].concat();
        let merged = self.extend_prefix(child.at, &lead);
        self.census.subtract(node.header);
        self.point(pointer, merged);
    }

    /// Copies a node to the end of the frame, with `lead` ahead of its prefix.
    pub(super) fn extend_prefix(&mut self, at: Offset, lead: &[u8]) -> Offset {
        let old = self.node(at).layout.header;
        let new = old.with_prefix(lead.len() + old.prefix_bytes());
        let moved = Offset::at(self.bytes.len());
        let body = at.get() + size_of::<Header>();
        self.bytes.reserve_exact(new.node_bytes());
        self.bytes.extend_from_within(at.get()..body);
        self.bytes.extend_from_slice(lead);
        self.bytes
            .extend_from_within(body..at.get() + old.node_bytes());
        new.write(&mut self.bytes, moved);
        self.census.subtract(old);
        self.census.add(new);
        moved
    }

    /// Drops the start of a node's prefix, by moving its header up over it.
    pub(super) fn trim_prefix(&mut self, node: Layout, bytes: usize) -> Offset {
        let moved = Offset::at(node.at.get() + bytes);
        let header = node.header.with_prefix(node.header.prefix_bytes() - bytes);
        header.write(&mut self.bytes, moved);
        self.census.live_bytes -= bytes as u32;
        moved
    }

    /// Replaces a node by one with the same prefix and children.
    fn rebuild(&mut self, pointer: Pointer, old: Layout, kind: Kind, value: Value<'_>) -> Layout {
        let view = self.node(old.at);
        let value = match value {
            Value::Kept => view.value(),
            Value::New(value) => value,
        };
        let mut draft = Vec::new();
        let mut new = Layout::append(&mut draft, kind, view.prefix(), value);
        for child in view.children() {
            new.add_child(&mut draft, child.byte, child.at);
        }
        new.at = Offset::at(self.bytes.len());
        self.bytes.reserve_exact(draft.len());
        self.bytes.extend_from_slice(&draft);
        self.census.subtract(old.header);
        self.census.add(new.header);
        self.point(pointer, new.at);
        new
    }

    /// Hangs a leaf for `rest`, which is not empty, from a node that has room.
    fn add_leaf(&mut self, node: &mut Layout, rest: &[u8], value: &[u8]) {
        let leaf = self.append(Kind::Leaf, &rest[1..], Some(value));
        node.add_child(&mut self.bytes, rest[0], leaf.at);
    }

    pub(super) fn append_link(&mut self, prefix: &[u8], link: Link) -> Offset {
        let at = self.append(Kind::Link, prefix, None).at;
        self.bind_link(at, link);
        at
    }

    /// Makes the link node at `at` stand for `link`.
    pub(super) fn bind_link(&mut self, at: Offset, link: Link) {
        let cell = self.node(at).link_cell();
        cell.write(&mut self.bytes, self.links.len() as u32);
        self.links.push(Some(link));
    }

    fn append(&mut self, kind: Kind, prefix: &[u8], value: Option<&[u8]>) -> Layout {
        let node = Layout::append(&mut self.bytes, kind, prefix, value);
        self.census.add(node.header);
        node
    }
}

enum Value<'a> {
    Kept,
    New(Option<&'a [u8]>),
}
