//! Each check, shown a real tree with one thing wrong.

use treefall_core::Bytes;
use treefall_engine::Error;
use treefall_engine::harness::Hooks;
use treefall_engine::harness::xtree::{LinkView, NodeView, TreeView};
use treefall_engine::xtree::{DurableXTree, Stats};

use super::*;
use crate::store::SimStore;
use crate::volume::{Backing, SharedAccounts, Storage};
use crate::xtree::handle::rect;
use crate::xtree::{Answer, Handle, Item, Nodes, Payload, Region, Settings};

struct Sample {
    view: TreeView<Payload>,
    accounts: SharedAccounts<Nodes>,
    contents: IndexContents,
    stats: Stats,
}

/// Three levels, committed and cached: the points 0 to 11 on a line, each under a letter.
fn sample() -> Sample {
    let settings = Settings::default();
    let mut storage = Storage::new(Backing::Store(SimStore::default()), Hooks::default());
    storage.open(Nodes::default()).unwrap();
    let (volume, accounts) = (storage.volume(), storage.accounts.clone());
    let index = DurableXTree::open_in(volume, "main", settings.options()).unwrap();
    let mut handle = Handle::Durable(index.into());
    let contents = IndexContents::from_iter((0..12).map(|at: u8| {
        let (region, value) = (Region::new(&[at.into()], &[], &settings), "v".into());
        (Bytes::from(vec![b'a' + at]), Item { region, value })
    }));
    handle.bulk_load(&contents).unwrap();
    handle.durable().unwrap().persist().unwrap();
    let corners = contents[&b"a"[..]].region.corners();
    assert_eq!(handle.remove(rect(&corners), &"z".into()).unwrap(), None);
    Sample {
        view: handle.view().unwrap(),
        stats: handle.durable().unwrap().stats().unwrap(),
        accounts,
        contents,
    }
}

impl Sample {
    fn verdict(&self) -> Result<(), Violation> {
        let accounts = self.accounts.lock();
        let survey = Survey::of("main", self.view.root.as_ref(), &accounts)?;
        structure(&survey, &mut Claims::default(), &mut Tally::default())?;
        model(&survey, self.view.len, &self.contents)?;
        stats(&survey, self.stats)
    }

    fn link(&mut self, path: &[usize]) -> &mut LinkView<Payload> {
        let root = self.view.root.as_mut().unwrap();
        (path.iter()).fold(root, |link, &at| {
            &mut link.node.as_mut().unwrap().children[at]
        })
    }

    fn cached(&mut self, path: &[usize]) -> &mut NodeView<Payload> {
        self.link(path).node.as_mut().unwrap()
    }

    /// The node at the end of `path`, made dirty as a write would make it.
    fn dirty(&mut self, path: &[usize]) -> &mut NodeView<Payload> {
        (0..=path.len()).for_each(|length| self.link(&path[..length]).id = None);
        self.cached(path)
    }
}

#[test]
fn each_check_of_a_tree_fails_on_its_own_flaw() {
    assert_eq!(sample().verdict(), Ok(()));
    type Harm = fn(&mut Sample);
    let cases: [(Check, &str, Harm); 18] = [
        (Check::Boxes, "not tight", |it| {
            it.dirty(&[]).spans[0][1] += 1.0
        }),
        (Check::Boxes, "not tight", |it| {
            it.dirty(&[0, 0]).spans[1] = [5.0; 2]
        }),
        (Check::Depth, "misplaced", |it| {
            it.dirty(&[]).children[0] = it.link(&[0, 0]).clone();
        }),
        (Check::Fill, "out of bounds", |it| {
            let node = it.dirty(&[0]);
            node.children.truncate(1);
            node.spans.truncate(2);
        }),
        (Check::Fill, "out of bounds", |it| {
            let leaf = it.dirty(&[0, 0]);
            leaf.payloads.extend_from_within(..);
            leaf.spans.extend_from_within(..);
        }),
        (Check::Fill, "unpaired", |it| {
            it.dirty(&[0, 0]).spans.truncate(2)
        }),
        (Check::Cache, "stale", |it| {
            it.cached(&[0, 0]).payloads.reverse()
        }),
        (Check::Cache, "stale", |it| {
            it.cached(&[0]).spans[0][0] = -1.0
        }),
        (Check::Cache, "stale", |it| {
            it.cached(&[]).children[0].history = 0
        }),
        (Check::ObjectId, "clean ancestor", |it| {
            it.link(&[1, 1]).id = None
        }),
        (Check::ObjectId, "shared", |it| {
            it.dirty(&[0]).children[1] = it.link(&[0, 0]).clone();
        }),
        (Check::ChildObjectId, "stale reference", |it| {
            it.cached(&[0]).children.swap(1, 2)
        }),
        (Check::NoDangling, "missing", |it| {
            let id = it.link(&[1, 0]).id.unwrap();
            it.accounts.lock().objects.remove(&id);
        }),
        (Check::NoDangling, "lost", |it| {
            let link = it.link(&[0]);
            (link.id, link.node) = (None, None);
        }),
        (Check::Model, "contents", |it| drop(it.contents.pop_first())),
        (Check::Model, "the length", |it| it.view.len += 1),
        (Check::Stats, "the clean bytes", |it| {
            it.link(&[1]).node = None
        }),
        (Check::Stats, "the dirty bytes", |it| {
            it.stats.dirty_bytes = 1
        }),
    ];
    for (number, (check, cause, harm)) in cases.into_iter().enumerate() {
        let mut sample = sample();
        harm(&mut sample);
        let found = sample.verdict().unwrap_err();
        assert_eq!(
            (found.check, &*found.cause),
            (check, cause),
            "case {number}: {found:?}"
        );
    }
}

#[test]
fn residency_fails_on_a_clean_byte_over_the_budget() {
    let stats = sample().stats;
    assert_eq!(residency(stats, stats.clean_bytes), Ok(()));
    assert!(residency(stats, stats.clean_bytes - 1).is_err());
}

fn answer<T>(keys: &str, is_cut_short: bool, item: impl Fn(Bytes) -> T) -> Answer<T> {
    Answer {
        items: keys.bytes().map(|key| item(vec![key].into())).collect(),
        error: is_cut_short.then_some(Error::NoSpace),
    }
}

#[test]
fn a_region_query_gives_each_match_once_and_may_stop_only_at_an_error() {
    let contents = sample().contents;
    let passes = |keys, is_cut_short| {
        let answer = answer(keys, is_cut_short, |key| {
            (key.clone(), contents[&key].clone())
        });
        region(&answer, &contents, |region| region.0[0][0] < 3.0).is_ok()
    };
    assert!(passes("cab", false) && passes("b", true));
    assert!(!passes("ab", false) && !passes("abcd", false) && !passes("abca", false));
    assert!(!passes("d", true) && !passes("aa", true));
}

#[test]
fn neighbours_may_tie_in_any_order_and_in_no_other_way_differ() {
    let (contents, settings) = (sample().contents, Settings::default());
    let distance_of = |region: &Region| region.distance(&[1.0, 0.0], &settings);
    let passes = |keys, count, offset: f64| {
        let answer = answer(keys, false, |key| {
            let item = contents[&key].clone();
            (distance_of(&item.region) + offset, (key, item))
        });
        nearest(&answer, &contents, count, distance_of).is_ok()
    };
    assert!(passes("bac", 3, 0.0) && passes("bca", 3, 0.0) && passes("bc", 2, 0.0));
    assert!(!passes("abc", 3, 0.0) && !passes("baa", 3, 0.0) && !passes("bad", 3, 0.0));
    assert!(!passes("ba", 3, 0.0) && !passes("bac", 3, 0.5));
}
