//! The persistent treap under loom. Each test states every outcome that any schedule can have.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use treefall_engine::harness::{Hooks, open_volume};
use treefall_engine::store::ObjectStore;
use treefall_engine::treap::Comparison::{InBoth, OnlyInOther, OnlyInThis};
use treefall_engine::treap::{Edit, Options, PersistentTreapMap, Priority};
use treefall_engine::{Error, Volume};
use treefall_loom_tests::Schedules::{All, PreemptingUpTo};
use treefall_loom_tests::{LoomLocks, LoomStore, spawn};

type Map = PersistentTreapMap<u8, char, LoomLocks>;

const BEFORE: &str = "1a 2a 3a";
const AFTER: &str = "1b 3b";

fn volume(store: &LoomStore) -> Volume<LoomLocks> {
    open_volume(store.clone(), Hooks::default()).unwrap()
}

/// [`BEFORE`], with 2 at the root, committed and evicted.
fn cold_in(volume: &Volume<LoomLocks>, name: &str) -> Map {
    let map = Map::open_in(volume, name, Options::new().clock(|| Duration::ZERO)).unwrap();
    for (key, priority) in [(1, 10), (2, 30), (3, 20)] {
        map.insert_with_priority(key, 'a', Priority(priority))
            .unwrap();
    }
    map.persist().unwrap();
    map.evict_all().unwrap();
    map
}

fn cold() -> (LoomStore, Arc<Map>) {
    let store = LoomStore::default();
    let map = cold_in(&volume(&store), "map");
    store.take_reads();
    (store, Arc::new(map))
}

fn cold_pair() -> Arc<[Map; 2]> {
    let volume = volume(&LoomStore::default());
    Arc::new(["a", "b"].map(|name| cold_in(&volume, name)))
}

fn visit(map: &Map) -> String {
    let mut entries = Vec::new();
    let visited = map.in_order_visit(|entry| {
        entries.push(format!("{}{}", entry.key(), entry.payload()));
        Ok::<_, Error>(())
    });
    visited.unwrap();
    entries.join(" ")
}

/// Turns [`BEFORE`] into [`AFTER`], which takes a rotation.
fn mutate(map: &Map) {
    let mutated = map.in_order_mutate(|entry| {
        Ok::<_, Error>(match entry.key() {
            2 => Edit::remove(),
            _ => Edit::keep().payload('b'),
        })
    });
    mutated.unwrap();
}

/// How many nodes are clean and resident, once it is known that the budget counts them right.
fn clean_nodes(map: &Map) -> u64 {
    let counted = map.stats().unwrap().clean_nodes;
    assert_eq!(map.evict_all().unwrap(), counted);
    assert_eq!(map.stats().unwrap().clean_bytes, 0);
    counted
}

fn before_or_after() -> BTreeSet<String> {
    [BEFORE, AFTER].map(String::from).into()
}

#[test]
fn two_visitors_run_together_and_load_nothing_for_good() {
    let overlapped = All.outcomes(|| {
        let (store, map) = cold();
        let other = spawn(&map, visit);
        let mut reads = Vec::new();
        let visited = map.in_order_visit(|_| {
            reads.push(store.take_reads());
            Ok::<_, Error>(())
        });
        visited.unwrap();
        assert_eq!(other.join().unwrap(), BEFORE);
        assert_eq!((reads.len(), clean_nodes(&map)), (3, 0));
        // This walk reads nothing between its first entry and its second.
        reads[1] > 0
    });
    assert_eq!(overlapped, [false, true].into());
}

#[test]
fn a_visit_sees_a_mutating_walk_whole_or_not_at_all() {
    let seen = All.outcomes(|| {
        let (_, map) = cold();
        let writer = spawn(&map, mutate);
        let seen = visit(&map);
        writer.join().unwrap();
        assert_eq!(visit(&map), AFTER);
        seen
    });
    assert_eq!(seen, before_or_after());
}

#[test]
fn a_commit_frees_nothing_under_a_visit() {
    let seen = All.outcomes(|| {
        let (store, map) = cold();
        let writer = spawn(&map, |map| {
            mutate(map);
            map.persist().unwrap();
            map.evict_all().unwrap();
        });
        let seen = visit(&map);
        writer.join().unwrap();
        assert_eq!(store.list().unwrap().len(), 2);
        seen
    });
    assert_eq!(seen, before_or_after());
}

#[test]
fn a_commit_frees_nothing_under_a_snapshot() {
    let seen = All.outcomes(|| {
        let (store, map) = cold();
        mutate(&map);
        let committer = spawn(&map, |map| map.persist().unwrap());
        let seen = visit(&map.snapshot().unwrap());
        committer.join().unwrap();
        map.persist().unwrap();
        assert_eq!(store.list().unwrap().len(), 2);
        seen
    });
    assert_eq!(seen, before_or_after());
}

#[test]
fn eviction_changes_what_a_visit_reads_and_not_what_it_sees() {
    let reads = All.outcomes(|| {
        let (store, map) = cold();
        map.get(&1).unwrap();
        store.take_reads();
        let evictor = spawn(&map, |map| map.evict_all().unwrap());
        assert_eq!(visit(&map), BEFORE);
        assert_eq!(evictor.join().unwrap(), 2);
        store.take_reads()
    });
    assert_eq!(reads, [1, 3].into());
}

/// Searches for two keys at once.
///
/// Loom cannot see that searches share links, and would take one that finds its path resident for
/// independent of the other. So each node on the way is made a point of contention.
fn race(store: &LoomStore, map: &Arc<Map>, keys: [u8; 2]) {
    let [ours, theirs] = keys.map(|key| {
        let store = store.clone();
        move |map: &Map| {
            let found = map.search(&key, |_| {
                store.interleave();
                Ok::<_, Error>(())
            });
            assert_eq!(found.unwrap(), Some('a'));
        }
    });
    let other = spawn(map, theirs);
    ours(map);
    other.join().unwrap();
}

#[test]
fn two_searches_hydrate_one_path_once() {
    let reads = All.outcomes(|| {
        let (store, map) = cold();
        race(&store, &map, [3, 3]);
        assert_eq!(clean_nodes(&map), 2);
        store.take_reads()
    });
    // Both searches loaded neither node, one of them, or each.
    assert_eq!(reads, [2, 3, 4].into());
}

#[test]
fn the_last_search_to_finish_restores_the_budget() {
    let resident = All.outcomes(|| {
        let (store, map) = cold();
        map.set_memory_budget(0).unwrap();
        race(&store, &map, [1, 3]);
        clean_nodes(&map)
    });
    assert_eq!(resident, [0].into());
}

/// Runs `read` on two maps in both orders, while a writer waits for each map.
fn crosswise<T: Send + 'static>(read: fn(&Map, &Map) -> T) -> [T; 2] {
    let maps = cold_pair();
    for map in &*maps {
        // With nothing to load, only the locks are left to interleave.
        map.in_order_mutate(|_| Ok::<_, Error>(Edit::keep().payload('a')))
            .unwrap();
    }
    let writers = [0, 1].map(|which| spawn(&maps, move |maps| mutate(&maps[which])));
    let backward = spawn(&maps, move |[a, b]| read(b, a));
    let forward = read(&maps[0], &maps[1]);
    for writer in writers {
        writer.join().unwrap();
    }
    [forward, backward.join().unwrap()]
}

#[test]
fn opposite_compares_do_not_deadlock_behind_waiting_writers() {
    let seen = PreemptingUpTo(2).outcomes(|| {
        crosswise(|this, other| {
            let mut sides = [Vec::new(), Vec::new()];
            let compared = this.compare(other, |comparison| {
                let entries = match comparison {
                    OnlyInThis(this) => [Some(this), None],
                    InBoth(this, other) => [Some(this), Some(other)],
                    OnlyInOther(other) => [None, Some(other)],
                };
                for (side, entry) in sides.iter_mut().zip(entries) {
                    side.extend(entry.map(|entry| format!("{}{}", entry.key(), entry.payload())));
                }
                Ok::<_, Error>(())
            });
            compared.unwrap();
            sides.map(|side| side.join(" "))
        })
    });
    let seen: BTreeSet<_> = seen.into_iter().flatten().collect();
    assert_eq!(seen.len(), 4, "each compare meets each pair of states");
    assert_eq!(
        seen.into_iter().flatten().collect::<BTreeSet<_>>(),
        before_or_after()
    );
}

#[test]
fn opposite_commits_of_two_maps_do_not_deadlock() {
    let seen = PreemptingUpTo(4).outcomes(|| {
        let maps = cold_pair();
        let other = spawn(&maps, |[a, b]| {
            mutate(a);
            a.volume().persist(&[b, a]).unwrap();
        });
        let [a, b] = &*maps;
        a.volume().persist(&[a, b]).unwrap();
        let seen = visit(&a.snapshot().unwrap());
        other.join().unwrap();
        seen
    });
    assert_eq!(seen, before_or_after());
}

/// The mistake: the walk of [`mutate`], with the lock taken for each entry instead of for all.
#[test]
fn loom_catches_a_lock_that_is_released_between_entries() {
    let seen = All.outcomes(|| {
        let (_, map) = cold();
        let writer = spawn(&map, |map| {
            map.insert(1, 'b').unwrap();
            map.remove(&2).unwrap();
            map.insert(3, 'b').unwrap();
        });
        let seen = visit(&map);
        writer.join().unwrap();
        seen
    });
    let torn: Vec<_> = seen.difference(&before_or_after()).cloned().collect();
    assert_eq!(torn, ["1b 2a 3a", "1b 3a"]);
}

/// Only read locks cross. If each reader stayed behind the waiting writer, all four would hang.
#[test]
fn reads_that_nest_in_opposite_orders_pass_waiting_writers() {
    let seen = PreemptingUpTo(2).outcomes(|| {
        crosswise(|this, other| this.get_with(&1, |_| other.get(&1).unwrap()).unwrap())
    });
    let seen = seen.into_iter().flatten().flatten().flatten();
    assert_eq!(BTreeSet::from_iter(seen), ['a', 'b'].into());
}

/// Adds two letters by their places in the alphabet, so `a` and `b` make `c`.
fn plus(payload: Option<char>, letter: char) -> char {
    char::from(payload.unwrap() as u8 + (letter as u8 - b'a' + 1))
}

/// The payloads that key 1 can end with, when one thread adds `a` to it and another adds `b`.
fn sums(add: fn(&Map, char)) -> BTreeSet<char> {
    PreemptingUpTo(4).outcomes(move || {
        let (_, map) = cold();
        let other = spawn(&map, move |map| add(map, 'a'));
        add(&map, 'b');
        other.join().unwrap();
        map.snapshot().unwrap().get(&1).unwrap().unwrap()
    })
}

#[test]
fn transactions_lose_no_update() {
    let sums = sums(|map, letter| {
        let added = map.transaction(|map| map.insert(1, plus(map.get(&1)?, letter)));
        added.unwrap();
    });
    assert_eq!(sums, ['d'].into());
}

/// The mistake: the same three calls, with the lock released between them.
#[test]
fn loom_catches_an_update_that_is_lost_without_a_transaction() {
    let sums = sums(|map, letter| {
        map.insert(1, plus(map.get(&1).unwrap(), letter)).unwrap();
        map.persist().unwrap();
    });
    assert_eq!(sums, ['b', 'c', 'd'].into());
}

/// What a reader can see, and the length with it, while `write` runs.
fn seen_during(write: fn(&Map)) -> BTreeSet<(u64, String)> {
    All.outcomes(move || {
        let (_, map) = cold();
        let writer = spawn(&map, write);
        let seen = visit(&map);
        let len = map.len();
        writer.join().unwrap();
        assert_eq!(visit(&map), BEFORE);
        (len, seen)
    })
}

#[test]
fn no_reader_sees_what_a_transaction_rolls_back() {
    let seen = seen_during(|map| {
        let undone = map.transaction(|map| {
            map.remove(&2)?;
            map.insert(1, 'b')?;
            Err::<(), _>(Error::NotFound)
        });
        assert!(matches!(undone, Err(Error::NotFound)));
    });
    assert_eq!(seen, [(3, BEFORE.to_owned())].into());
}

/// The mistake: a change that is taken back under a second hold of the lock.
#[test]
fn loom_catches_a_dirty_read_without_a_transaction() {
    let seen = seen_during(|map| {
        map.remove(&2).unwrap();
        map.insert(2, 'a').unwrap();
    });
    assert!(seen.contains(&(2, "1a 3a".to_owned())));
}

/// The payloads of key 1 in two maps, after each has been added to the other by `add`.
fn crossed_sums(add: fn(&Map, &Map)) -> BTreeSet<[char; 2]> {
    PreemptingUpTo(4).outcomes(move || {
        let maps = cold_pair();
        let other = spawn(&maps, move |[a, b]| add(b, a));
        add(&maps[0], &maps[1]);
        other.join().unwrap();
        maps.each_ref().map(|map| map.get(&1).unwrap().unwrap())
    })
}

#[test]
fn transactions_that_name_two_maps_in_opposite_orders_take_turns() {
    let sums = crossed_sums(|from, to| {
        let added = from.volume().transaction((from, to), |(from, to)| {
            to.insert(1, plus(to.get(&1)?, from.get(&1)?.unwrap()))
        });
        added.unwrap();
    });
    assert_eq!(sums, [['b', 'c'], ['c', 'b']].into());
}

/// Each transaction names one map, and begins another inside. A thread that is refused changes nothing.
#[test]
fn of_transactions_that_nest_in_opposite_orders_at_most_one_is_refused() {
    let sums = crossed_sums(|from, to| {
        let added = from.transaction(|from| {
            to.transaction(|to| to.insert(1, plus(to.get(&1)?, from.get(&1)?.unwrap())))
        });
        assert!(matches!(added, Ok(_) | Err(Error::Deadlock)));
    });
    let (in_turn, one_refused) = ([['b', 'c'], ['c', 'b']], [['a', 'b'], ['b', 'a']]);
    assert_eq!(sums, in_turn.into_iter().chain(one_refused).collect());
}
