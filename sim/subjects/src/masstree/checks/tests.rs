//! Each check, on a copy of a sound tree with one thing broken.

use std::sync::Arc;

use treefall_core::linearize::Request;
use treefall_engine::harness::Hooks;

use super::*;
use crate::masstree::{Ledger, Settings, map};

struct Sample {
    survey: Survey,
    lines: Vec<Line>,
    model: Contents,
    width: usize,
}

impl Sample {
    /// Three levels of width 3, an inner layer, a slice in two leaves, and a replaced value.
    fn new() -> Self {
        let ledger = Arc::<Ledger>::default();
        let map = map::new(Settings::default(), Hooks::default(), &ledger);
        let mut model = Contents::new();
        let keys =
            "a a b c d e f g h i j k l m n o shared-slice-1 shared-slice-2 z z\0 z\0\0 z\0\0\0";
        for key in keys.split(' ').map(Bytes::from) {
            let value = key.clone();
            let put = Request::Put { key, value };
            assert_eq!(map.serve(&put).unwrap(), put.apply(&mut model));
        }
        let lines = ledger.lines().clone();
        Self {
            survey: map.survey(),
            lines,
            model,
            width: 3,
        }
    }

    fn verdict(&self) -> Checked {
        structure(&self.survey, self.width, &mut Tally::default())?;
        contents(&self.survey, &self.lines, &self.model)?;
        drops(Some(&self.survey), &self.lines)
    }

    /// The leaf that has an entry with these bytes.
    fn node(&mut self, bytes: &str) -> &mut NodeView<Number> {
        let has = |leaf| in_order(leaf).any(|entry| entry.bytes == bytes.as_bytes());
        let (index, _) = leaves(&self.survey).find(|(_, leaf)| has(leaf)).unwrap();
        &mut self.survey.nodes[index]
    }

    fn leaf(&mut self, bytes: &str) -> &mut LeafView<Number> {
        match &mut self.node(bytes).body {
            Body::Leaf(leaf) => leaf,
            Body::Inner(_) => unreachable!(),
        }
    }

    fn entry(&mut self, bytes: &str) -> &mut EntryView<Number> {
        let mut entries = self.leaf(bytes).slots.iter_mut().flatten();
        entries.find(|it| it.bytes == bytes.as_bytes()).unwrap()
    }

    fn children(&mut self, index: usize) -> &mut Vec<(Place, usize)> {
        match &mut self.survey.nodes[index].body {
            Body::Inner(children) => children,
            Body::Leaf(_) => unreachable!(),
        }
    }

    fn empty(&mut self, bytes: &str) {
        let leaf = self.leaf(bytes);
        leaf.len = 0;
        leaf.slots.fill(None);
    }
}

#[track_caller]
fn assert_caught(check: Check, cause: &str, damage: impl FnOnce(&mut Sample)) {
    let mut sample = Sample::new();
    assert_eq!(sample.verdict(), Ok(()));
    damage(&mut sample);
    let violation = sample.verdict().unwrap_err();
    assert_eq!(violation.check, check, "{violation:?}");
    assert!(violation.cause.contains(cause), "{violation:?}");
}

#[test]
fn versions_and_permutations() {
    assert_caught(Check::Versions, "locked", |it| {
        it.node("e").is_locked = true
    });
    assert_caught(Check::Versions, "removed", |it| {
        it.node("e").is_removed = true
    });
    assert_caught(Check::Permutation, "slots", |it| it.leaf("e").order[1] = 0);
    assert_caught(Check::Permutation, "slots", |it| it.leaf("e").len -= 1);
}

#[test]
fn heights_and_parents() {
    assert_caught(Check::Heights, "parent", |it| it.node("e").parent = None);
    assert_caught(Check::Heights, "depths", |it| {
        let inner = it.children(0)[0].1;
        let leaf = it.children(inner)[0].1;
        it.children(0)[0].1 = leaf;
        it.survey.nodes[leaf].parent = Some(it.survey.nodes[0].id);
    });
}

#[test]
fn layers() {
    assert_caught(Check::Layers, "root", |it| {
        it.node("lice-1").parent = Some(it.node("a").id)
    });
    assert_caught(Check::Layers, "first leaf", |it| {
        it.survey.top.first_leaf = it.node("e").id
    });
    assert_caught(Check::Layers, "one child", |it| it.children(0).truncate(1));
    assert_caught(Check::Layers, "not collected", |it| it.empty("lice-1"));
}

#[test]
fn the_leaf_list() {
    assert_caught(Check::LeafList, "link", |it| it.leaf("e").next = None);
    assert_caught(Check::LeafList, "limit", |it| {
        it.leaf("e").limit = Place::END
    });
    assert_caught(Check::LeafList, "empty", |it| it.empty("e"));
}

#[test]
fn key_bounds() {
    assert_caught(Check::Order, "separators", |it| {
        it.children(0)[1].0 = Place::END
    });
    assert_caught(Check::Order, "bytes sort", |it| it.entry("e").bytes.push(0));
    assert_caught(Check::Order, "not above", |it| {
        it.leaf("e").order.swap(0, 1)
    });
    assert_caught(Check::Order, "outside", |it| {
        let entry = it.entry("c");
        (entry.bytes, entry.place) = (b"y".into(), Place::of(b"y"));
    });
    assert_caught(Check::Order, "next leaf", |it| it.width = 15);
}

#[test]
fn contents_and_drops() {
    assert_caught(Check::Model, "contents", |it| {
        it.entry("e").target = Target::Value(0)
    });
    assert_caught(Check::Model, "contents", |it| {
        _ = it.model.insert("zz".into(), "".into())
    });
    assert_caught(Check::Model, "length", |it| it.survey.len += 1);
    assert_caught(Check::Drops, "held after", |it| it.lines[1].drops = 1);
    assert_caught(Check::Drops, "twice", |it| it.lines[0].drops = 2);
    assert_caught(Check::Drops, "not dropped", |it| {
        it.survey.retired_values = 0
    });
    assert!(drops(None, &Sample::new().lines).is_err());
}
