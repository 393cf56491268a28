//! The persistent set's own methods, and the standard traits.

use treefall_engine::treap::{
    Comparison, Edit, Entry, PersistentTreapSet, Priority, TreapMap, TreapSet,
};
use treefall_engine::{Error, Result};

use crate::support::TestStore;

type Set = PersistentTreapSet<String>;

/// `b` at the root, above `a` and `c`, in a store that has just been reopened.
fn abc() -> Result<Set> {
    let store = TestStore::default();
    let set = Set::with_store(store.clone())?;
    for (key, priority) in [("a", 1), ("b", 2), ("c", 1)] {
        assert!(set.insert_with_priority(key.to_owned(), Priority(priority))?);
    }
    set.persist()?;
    drop(set);
    Set::with_store(store)
}

fn noting(keys: &mut String) -> impl FnMut(Entry<'_, String>) -> Result<()> {
    keys.push(' ');
    |entry| {
        keys.push_str(entry.key());
        Ok(())
    }
}

#[test]
fn a_persistent_set_reads() -> Result<()> {
    let set = abc()?;
    assert_eq!((set.len(), set.is_empty()), (3, false));
    let mut keys = String::new();
    assert!(set.search("c", noting(&mut keys))?);
    set.in_order_visit(noting(&mut keys))?;
    set.in_memory_visit(noting(&mut keys))?;
    set.post_order_visit(noting(&mut keys))?;
    assert_eq!(keys, " bc abc bc cb");
    assert!(set.contains("a")? && !set.contains("")?);
    assert_eq!([set.first()?.unwrap(), set.last()?.unwrap()], ["a", "c"]);
    assert_eq!(set.iter().rev().collect::<Result<String>>()?, "cba");
    assert_eq!(
        set.range("b".to_owned()..).collect::<Result<String>>()?,
        "bc"
    );
    assert_eq!(
        [
            set.evict_subtree("a")?,
            set.evict_oldest(50)?,
            set.evict_all()?
        ],
        [1, 1, 1]
    );
    Ok(())
}

#[test]
fn a_persistent_set_changes() -> Result<()> {
    let set = abc()?;
    assert!(!set.insert("a".to_owned())?);
    assert_eq!(set.stats()?.dirty_nodes, 0);
    assert!(!set.insert_with_priority("a".to_owned(), Priority(7))?);
    assert_eq!(set.set_priority("a", Priority(0))?, Some(Priority(7)));
    assert!(set.insert("d".to_owned())? && set.remove("b")? && !set.remove("b")?);
    set.in_order_mutate(|entry| {
        Ok::<_, Error>(if entry.key() == "c" {
            Edit::remove()
        } else {
            Edit::keep()
        })
    })?;
    let mut changes = String::new();
    set.compare(&set.snapshot()?, |comparison| {
        changes.push(match comparison {
            Comparison::OnlyInThis(_) => '+',
            Comparison::InBoth(..) => '=',
            Comparison::OnlyInOther(_) => '-',
        });
        changes.push_str(comparison.key());
        Ok::<_, Error>(())
    })?;
    assert_eq!(changes, "=a-b-c+d");
    Ok(())
}

#[test]
fn the_in_memory_treaps_have_the_standard_traits() {
    let map = TreapMap::from_iter([(2, 'b'), (1, 'x'), (1, 'a')]);
    let mut other = TreapMap::with_seed(5);
    other.extend((&map).into_iter().map(|(&key, &payload)| (key, payload)));
    assert_eq!(map, other);
    other.insert(2, 'c');
    assert_ne!(map, other);
    assert_eq!(format!("{map:?}"), "{1: 'a', 2: 'b'}");

    let mut set = TreapSet::default();
    set.extend([3, 1, 3]);
    assert_eq!(set.clone(), TreapSet::from_iter([1, 3]));
    assert!((&set).into_iter().eq(&[1, 3]));
    assert_eq!(format!("{set:?}"), "{1, 3}");
}
