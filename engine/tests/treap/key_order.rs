//! Keys whose `Ord` has changed since they were stored, in a type of the same shape.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{Edit, Options, PersistentTreapMap, Priority};
use treefall_engine::{Error, Result, Volume};

use crate::support::{assert_differs, open};

const DISORDER: &str = "are not in the order of";

/// A string that sorts without regard to letter case.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
struct Caseless(String);

impl Ord for Caseless {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.to_lowercase().cmp(&other.0.to_lowercase())
    }
}

impl PartialOrd for Caseless {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Caseless {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Caseless {}

type Reopened = PersistentTreapMap<Caseless, u32>;

fn key(text: &str) -> Caseless {
    Caseless(text.to_owned())
}

/// A volume whose root `words` has the keys `k0000` and up. Then `edit` changes it.
fn words(count: u32, edit: impl FnOnce(&PersistentTreapMap<String, u32>)) -> Result<Volume> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let map = open(&volume, "words")?;
    map.append_sorted((0..count).map(|number| (format!("k{number:04}"), number)))?;
    edit(&map);
    map.persist()?;
    Ok(volume)
}

/// Too many keys for opening to check them all, and far from the top, two that trade places.
fn with_one_misplaced_pair() -> Result<Volume> {
    words(2000, |map| {
        for (key, priority) in [("k1000B", 1), ("k1000a", 0)] {
            (map.insert_with_priority(key.to_owned(), 0, Priority(priority))).unwrap();
        }
    })
}

#[test]
fn opening_refuses_keys_that_are_out_of_order_and_a_migration_sorts_them() -> Result<()> {
    for count in [1000, 3000] {
        let volume = words(0, |map| {
            for number in 0..count {
                let letter = ["k", "K"][number as usize % 2];
                map.insert(format!("{letter}{number:04}"), number).unwrap();
            }
        })?;
        assert_differs(open::<Caseless, u32>(&volume, "words"), DISORDER);
        let same = |key: Caseless, number: u32| Ok::<_, Error>((key, number));
        drop(Reopened::migrate_in(
            &volume,
            "words",
            Options::new(),
            same,
        )?);

        assert_differs(open::<String, u32>(&volume, "words"), DISORDER);
        let map: Reopened = open(&volume, "words")?;
        map.verify()?;
        for number in 0..count {
            assert_eq!(map.get(&key(&format!("k{number:04}")))?, Some(number));
        }
    }
    Ok(())
}

#[test]
fn opening_checks_every_key_of_a_small_tree() -> Result<()> {
    let volume = words(1000, |map| {
        for (key, priority) in [("k0500B", 1), ("k0500a", 0)] {
            (map.insert_with_priority(key.to_owned(), 0, Priority(priority))).unwrap();
        }
    })?;
    assert_differs(open::<Caseless, u32>(&volume, "words"), DISORDER);
    Ok(())
}

#[test]
fn a_new_order_that_agrees_with_the_stored_keys_is_accepted() -> Result<()> {
    let map: Reopened = open(&words(2000, |_| ())?, "words")?;
    map.verify()?;
    assert_eq!(map.insert(key("K0007"), 0)?, Some(7));
    assert_eq!((map.iter().count(), map.iter().rev().count()), (2000, 2000));
    Ok(())
}

#[test]
fn each_way_of_loading_a_misplaced_key_is_an_error() -> Result<()> {
    let volume = with_one_misplaced_pair()?;
    let beyond = &key("k1000c");
    type Load<'a> = &'a dyn Fn(&Reopened) -> Result<()>;
    let loads: [Load<'_>; 12] = [
        &|map| map.get(beyond).map(drop),
        &|map| map.set_memory_budget(0).and(map.get(beyond).map(drop)),
        &|map| map.search(beyond, |_| Ok(())).map(drop),
        &|map| map.insert(beyond.clone(), 0).map(drop),
        &|map| map.remove(beyond).map(drop),
        &|map| map.set_priority(&key("k1000B"), Priority(0)).map(drop),
        &|map| map.iter().try_for_each(|entry| entry.map(drop)),
        &|map| map.iter().rev().try_for_each(|entry| entry.map(drop)),
        &|map| map.range(beyond..).try_for_each(|entry| entry.map(drop)),
        &|map| map.in_order_visit(|_| Ok(())),
        &|map| map.in_order_mutate(|_| Ok(Edit::keep())),
        &|map| map.compare(map, |_| Ok(())),
    ];
    for (number, load) in loads.into_iter().enumerate() {
        let map = open(&volume, "words")?;
        let result = load(&map).map(|()| number);
        assert_differs(result, DISORDER);
        assert_eq!(map.len(), 2002);
    }
    Ok(())
}

#[test]
fn a_map_that_has_met_a_misplaced_key_answers_and_commits_nothing_more() -> Result<()> {
    let volume = with_one_misplaced_pair()?;
    let map: Reopened = open(&volume, "words")?;
    map.insert(key("new"), 1)?;
    let carried_on = map.transaction(|map| {
        assert_differs(map.get(&key("k1000c")), DISORDER);
        assert_differs(map.insert(key("newer"), 2), DISORDER);
        Ok(())
    });
    assert_differs(carried_on, DISORDER);
    // Its path is in order, and it is stored elsewhere.
    assert_differs(map.get(&key("k1000a")), DISORDER);
    assert_differs(map.persist(), DISORDER);
    assert_differs(map.snapshot(), DISORDER);
    drop(map);
    assert_eq!(open::<String, u32>(&volume, "words")?.len(), 2002);
    Ok(())
}

#[test]
fn verifying_finds_a_misplaced_key_that_no_search_has_met() -> Result<()> {
    let volume = with_one_misplaced_pair()?;
    open::<String, u32>(&volume, "words")?.verify()?;
    let map: Reopened = open(&volume, "words")?;
    assert_eq!(map.get(&key("k0001"))?, Some(1));
    assert_differs(map.verify(), DISORDER);
    assert_differs(map.get(&key("k0001")), DISORDER);
    Ok(())
}
