//! An engine's state, for a trace or a report to draw.

use std::fmt;

use serde::{Deserialize, Serialize};

/// An engine and its medium at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Picture {
    pub trees: Vec<TreePicture>,
    /// The store's objects, or whatever else the subject lists.
    pub items: Vec<Item>,
    /// The calls of the last race.
    #[serde(default)]
    pub race: Vec<CallPicture>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallPicture {
    pub client: usize,
    /// The times count each beginning and each end.
    pub began: u32,
    pub ended: Option<u32>,
    pub request: String,
    pub ending: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreePicture {
    pub name: String,
    /// Parents first, and left before right.
    pub nodes: Vec<NodePicture>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodePicture {
    pub depth: usize,
    pub key: String,
    pub value: String,
    pub priority: u32,
    pub residency: Residency,
    /// The node's object, if it has one.
    pub id: Option<String>,
    /// What it holds for its left and right child: an id, `dirty`, or `None` for no child.
    pub children: [Option<String>; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Residency {
    /// In memory, and as it is stored.
    Resident,
    /// In memory, and changed since the last commit.
    Dirty,
    /// Only in the store.
    Evicted,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub name: String,
    pub contents: String,
    /// Its standing, such as `reachable` or `awaiting commit`.
    pub state: String,
}

impl FromIterator<Item> for Picture {
    fn from_iter<I: IntoIterator<Item = Item>>(items: I) -> Self {
        let (trees, items) = (Vec::new(), Vec::from_iter(items));
        Self {
            trees,
            items,
            race: Vec::new(),
        }
    }
}

impl Picture {
    /// How many nodes and items there are to draw.
    pub fn shapes(&self) -> usize {
        let nodes = self.trees.iter().map(|tree| tree.nodes.len());
        self.items.len() + self.race.len() + nodes.sum::<usize>()
    }
}

impl fmt::Display for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.trees.iter().try_for_each(|tree| tree.fmt(f))?;
        let mut states: Vec<_> = self.items.iter().map(|item| &item.state).collect();
        states.sort();
        states.dedup();
        for state in states {
            let items = self.items.iter().filter(|item| item.state == *state);
            let names: Vec<_> = items.map(|item| &item.name).collect();
            writeln!(f, "    {state}: {}", super::listed(&names))?;
        }
        Ok(())
    }
}

impl fmt::Display for TreePicture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // For each ancestor of the next node, the sides that are still to be drawn, last first.
        let mut sides: Vec<Vec<char>> = Vec::new();
        let mut labels = Vec::new();
        for node in &self.nodes {
            sides.truncate(node.depth);
            let mut label = String::new();
            if let Some((parent, above)) = sides.split_last_mut() {
                let indent = |rest: &Vec<char>| if rest.is_empty() { "  " } else { "│ " };
                label.extend(above.iter().map(indent));
                let side = parent.pop().unwrap_or('?');
                label.extend([if parent.is_empty() { '└' } else { '├' }, side, ' ']);
            }
            labels.push(label + &node.key);
            let present = node.children.iter().zip(['L', 'R']).rev();
            let present = present.filter_map(|(child, side)| child.as_ref().and(Some(side)));
            sides.push(present.collect());
        }
        let widths = labels.iter().map(|label| label.chars().count());
        let width = widths.fold(self.name.len(), usize::max);
        let mut row = |[key, residency, id, left, right, value]: [&str; 6]| {
            writeln!(
                f,
                "    {key:width$}  {residency:9}  {id:6} {left:6} {right:6} {value}"
            )
        };
        row([&self.name, "residency", "objId", "L", "R", "value"])?;
        for (node, label) in self.nodes.iter().zip(&labels) {
            let [left, right] = &node.children;
            let [id, left, right] = [&node.id, left, right].map(|id| id.as_deref().unwrap_or("-"));
            let residency = node.residency.to_string();
            row([label, &residency, id, left, right, &node.value])?;
        }
        Ok(())
    }
}
