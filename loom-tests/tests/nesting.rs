//! A thread that holds one structure and uses another, under loom.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use treefall_engine::Error;
use treefall_engine::harness::{Hooks, open_volume};
use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{self, PersistentTreapMap};
use treefall_engine::xtree::{self, DurableXTree, Rect};
use treefall_loom_tests::Schedules::{All, PreemptingUpTo};
use treefall_loom_tests::{LoomLocks, spawn};

/// One place, and its name. Both are `a` at first.
struct Gazetteer {
    names: PersistentTreapMap<u8, char, LoomLocks>,
    places: DurableXTree<char, LoomLocks>,
}

#[derive(Clone, Copy)]
enum OpenedFirst {
    Treap,
    Index,
}

const HERE: &[f64] = &[0.0];

impl Gazetteer {
    fn new(first: OpenedFirst) -> Arc<Self> {
        let volume = &open_volume(MemoryStore::new(), Hooks::default()).unwrap();
        let options = treap::Options::new().clock(|| Duration::ZERO);
        let names = || PersistentTreapMap::open_in(volume, "names", options).unwrap();
        let places = || DurableXTree::open_in(volume, "places", xtree::Options::new(1)).unwrap();
        let (names, places) = match first {
            OpenedFirst::Treap => (names(), places()),
            OpenedFirst::Index => {
                let places = places();
                (names(), places)
            }
        };
        names.insert(0, 'a').unwrap();
        places.insert(Rect::point(HERE), 'a').unwrap();
        Arc::new(Self { names, places })
    }

    /// Makes both `b`, in one transaction.
    fn rename(&self) {
        let both = (&self.names, &self.places);
        let renamed = self.names.volume().transaction(both, |(names, places)| {
            names.insert(0, 'b')?;
            places.update(Rect::point(HERE), |_| true, Rect::point(HERE), 'b')
        });
        renamed.unwrap();
    }

    /// The nearest place, and its name as it is while the reader is still held.
    fn look_up(&self) -> [char; 2] {
        let reader = self.places.read().unwrap();
        let (_, place) = reader.nearest(HERE).unwrap().next().unwrap().unwrap();
        [*place.payload(), self.names.get(&0).unwrap().unwrap()]
    }
}

#[test]
fn a_reader_and_a_transaction_both_go_on_whichever_was_opened_first() {
    for first in [OpenedFirst::Treap, OpenedFirst::Index] {
        let seen = All.outcomes(move || {
            let gazetteer = Gazetteer::new(first);
            let writer = spawn(&gazetteer, Gazetteer::rename);
            let seen = gazetteer.look_up();
            writer.join().unwrap();
            seen
        });
        assert_eq!(seen, [['a', 'a'], ['b', 'b']].into());
    }
}

/// The third thread makes the transaction lose, so that it comes to wait in both queues at once.
#[test]
fn a_reader_passes_a_transaction_that_waits_for_both_locks() {
    let seen = PreemptingUpTo(2).outcomes(|| {
        let gazetteer = Gazetteer::new(OpenedFirst::Treap);
        let writer = spawn(&gazetteer, Gazetteer::rename);
        let rival = spawn(&gazetteer, |it| it.names.insert(1, 'z').map(drop).unwrap());
        let seen = gazetteer.look_up();
        writer.join().unwrap();
        rival.join().unwrap();
        seen
    });
    assert_eq!(seen, [['a', 'a'], ['b', 'b']].into());
}

/// The transaction does not name the index, so it holds the treap while it waits for the reader.
#[test]
fn a_reader_and_a_transaction_that_need_each_other_are_not_both_refused() {
    let refused = All.outcomes(|| {
        let gazetteer = Gazetteer::new(OpenedFirst::Treap);
        let writer = spawn(&gazetteer, |Gazetteer { names, places }| {
            names.transaction(|_| places.insert(Rect::point(HERE), 'b'))
        });
        let read = (gazetteer.places.read()).and_then(|_reader| gazetteer.names.get(&0).map(drop));
        [read, writer.join().unwrap()].map(|result| match result {
            Err(Error::Deadlock) => true,
            result => result.is_err_and(|error| panic!("{error}")),
        })
    });
    let expected = [[false, false], [false, true], [true, false]];
    assert_eq!(refused, BTreeSet::from(expected));
}
