//! A MassTree, for a trace: each layer's leaves, in order.

use treefall_core::oracle::picture::Item;
use treefall_core::{Bytes, Picture, listed};
use treefall_engine::harness::masstree::{Body, Target};

use super::Survey;
use super::checks::in_order;

pub(super) fn of(survey: &Survey) -> Picture {
    let mut items = Vec::new();
    let mut pending = vec![(survey.top.root, Vec::new(), 1)];
    while let Some((index, prefix, height)) = pending.pop() {
        let leaf = match &survey.nodes[index].body {
            Body::Leaf(leaf) => leaf,
            Body::Inner(children) => {
                let below = |&(_, child)| (child, prefix.clone(), height + 1);
                pending.extend(children.iter().rev().map(below));
                continue;
            }
        };

        let names = Vec::from_iter(in_order(leaf).map(|entry| {
            let bytes = Bytes::from(&entry.bytes[..]);
            let Target::Layer(layer) = entry.target else {
                return bytes.to_string();
            };
            pending.push((layer.root, [&prefix[..], &entry.bytes].concat(), 1));
            format!("{bytes}->")
        }));
        items.push(Item {
            name: listed(&names),
            contents: String::new(),
            state: format!("layer {}, of height {height}", Bytes::from(prefix)),
        });
    }
    Picture::from_iter(items)
}
