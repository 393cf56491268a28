//! A whole index as plain data: its nodes in memory, and those that only the accounts have.

use treefall_core::oracle::picture;
use treefall_core::{Bytes, Check, Residency, Violation, listed};
use treefall_engine::harness::xtree::{self as inspect, LinkView, NodeView};
use treefall_engine::store::ObjectId;

use super::model::shown;
use super::{IndexContents, Item, Payload, Region, Settings, Span};
use crate::volume::{self, Decoder};

/// No tree is as deep as this, so a path that is has a cycle.
const DEPTH_MAX: usize = 64;

pub(super) type Accounts = volume::Accounts<Nodes>;

#[derive(Clone, Default)]
pub(super) struct Nodes(pub Settings);

impl Decoder for Nodes {
    /// The node, or why it is none.
    type Decoded = Result<NodeView<Payload>, String>;

    fn decode(&self, id: ObjectId, bytes: &[u8]) -> Self::Decoded {
        inspect::decode_node(id, bytes, &self.0.options()).map_err(|error| error.to_string())
    }

    fn describe(decoded: &Self::Decoded) -> String {
        decoded.as_ref().map_or_else(Clone::clone, described)
    }
}

/// A key, its value and its box.
pub(super) type Entry<'a> = (&'a Bytes, &'a Bytes, &'a [Span]);

pub(super) fn contents_of<'a>(entries: impl Iterator<Item = Entry<'a>>) -> IndexContents {
    let copied = |(key, value, spans): Entry<'_>| {
        let (region, value) = (Region(spans.into()), value.clone());
        (key.clone(), Item { region, value })
    };
    entries.map(copied).collect()
}

/// A leaf by its keys, and a directory node by its number of children.
pub(super) fn described(node: &NodeView<Payload>) -> String {
    match node.level {
        0 => listed(&Vec::from_iter(node.payloads.iter().map(|it| &it.0.0))),
        _ => format!("{} children", node.children.len()),
    }
}

pub(super) struct Node<'a> {
    pub view: &'a NodeView<Payload>,
    pub id: Option<ObjectId>,
    /// What the object of that id holds.
    pub stored: Option<&'a NodeView<Payload>>,
    pub residency: Residency,
    pub depth: usize,
    /// The parent's place in the survey, and this node's place among its children.
    pub parent: Option<(usize, usize)>,
}

/// Parents come before their children.
pub(super) struct Survey<'a> {
    pub name: &'a str,
    pub nodes: Vec<Node<'a>>,
    pub settings: &'a Settings,
}

impl<'a> Survey<'a> {
    /// Fails `no-dangling` if an id leads to no node.
    pub(super) fn of(
        name: &'a str,
        root: Option<&'a LinkView<Payload>>,
        accounts: &'a Accounts,
    ) -> Result<Self, Violation> {
        let mut survey = Self {
            name,
            nodes: Vec::new(),
            settings: &accounts.decoder.0,
        };
        if let Some(root) = root {
            survey.visit(root, None, accounts)?;
        }
        Ok(survey)
    }

    fn visit(
        &mut self,
        link: &'a LinkView<Payload>,
        parent: Option<(usize, usize)>,
        accounts: &'a Accounts,
    ) -> Result<(), Violation> {
        let dangles = |cause, bug: &str| {
            Check::NoDangling.fails(cause, format!("node {} {bug}", self.path_from(parent)))
        };
        let decoded = |id| match accounts.objects.get(&id).map(|it| it.decoded()) {
            Some(Ok(node)) => Ok(node),
            Some(Err(why)) => Err(("no node", format!("is object {id}: {why}"))),
            None => Err(("missing", format!("is object {id}, which does not exist"))),
        };
        let stored = link.id.map(decoded).transpose();
        let stored = stored.map_err(|(cause, flaw)| dangles(cause, &flaw))?;
        let (view, residency) = match (&link.node, stored) {
            (Some(view), None) => (view, Residency::Dirty),
            (Some(view), Some(_)) => (view, Residency::Resident),
            (None, Some(view)) => (view, Residency::Evicted),
            (None, None) => return Err(dangles("lost", "is not in memory, and has no id")),
        };
        let depth = parent.map_or(0, |(parent, _)| self.nodes[parent].depth + 1);
        if depth > DEPTH_MAX {
            return Err(dangles("cycle", "is its own ancestor"));
        }
        let place = self.nodes.len();
        self.nodes.push(Node {
            view,
            id: link.id,
            stored,
            residency,
            depth,
            parent,
        });
        let mut children = view.children.iter().enumerate();
        children.try_for_each(|(index, child)| self.visit(child, Some((place, index)), accounts))
    }

    /// The index's name, and then each turn from its root.
    pub(super) fn path(&self, node: &Node<'_>) -> String {
        self.path_from(node.parent)
    }

    fn path_from(&self, parent: Option<(usize, usize)>) -> String {
        match parent {
            None => self.name.to_owned(),
            Some((parent, index)) => format!("{}/{index}", self.path(&self.nodes[parent])),
        }
    }

    /// The boxes of `node`.
    pub(super) fn boxes(&self, node: &Node<'a>) -> std::slice::Chunks<'a, Span> {
        node.view.spans.chunks(self.settings.dimensions.into())
    }

    pub(super) fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.nodes.iter().filter_map(|node| node.id)
    }

    /// Each key with its value and its box, in no order.
    pub(super) fn entries(&self) -> impl Iterator<Item = Entry<'a>> {
        let pairs = (self.nodes.iter()).flat_map(|it| it.view.payloads.iter().zip(self.boxes(it)));
        pairs.map(|((key, value), spans)| (&key.0, &value.0, spans))
    }

    pub(super) fn contents(&self) -> IndexContents {
        contents_of(self.entries())
    }

    pub(super) fn is_supernode(&self, node: &Node<'_>) -> bool {
        node.view.children.len() > self.settings.fanout.into()
    }

    pub(super) fn picture(&self) -> impl Iterator<Item = picture::Item> {
        self.nodes.iter().map(|node| {
            let id = node.id.map_or(String::new(), |id| format!(" #{id}"));
            let kind = self.is_supernode(node).then_some("supernode of ");
            let (kind, level) = (kind.unwrap_or_default(), node.view.level);
            picture::Item {
                name: format!("{}{id} {kind}{}", self.path(node), described(node.view)),
                contents: listed(&Vec::from_iter(self.boxes(node).map(shown))),
                state: format!("{}, level {level}, {}", self.name, node.residency),
            }
        })
    }
}
