//! Each engine works from a thread-local's destructor, whichever thread-locals have gone before it.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Barrier, LazyLock, mpsc};
use std::thread;
use std::time::Duration;

use treefall_engine::art::{self, Art};
use treefall_engine::masstree::{MassTree, MassTreeIndex};
use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{PersistentTreapMap, TreapMap};
use treefall_engine::xtree::{self, DurableXTree, Rect};
use treefall_engine::{BlobId, Error, Result, Volume};

/// Runs its closure when it is dropped.
struct Hook(Option<Box<dyn FnOnce()>>);

impl Drop for Hook {
    fn drop(&mut self) {
        if let Some(run) = self.0.take() {
            run();
        }
    }
}

thread_local!(static HOOK: RefCell<Hook> = const { RefCell::new(Hook(None)) });

/// Destructors run in an order that follows from the order of first use.
#[derive(Clone, Copy)]
enum FirstUsed {
    Hook,
    Engine,
}

/// Calls `prepare` on a new thread, and what that returns from a destructor as the thread exits.
fn exit_with<F: FnOnce() -> Result<()> + 'static>(
    first: FirstUsed,
    prepare: impl FnOnce() -> F + Send + 'static,
) {
    let (sender, outcome) = mpsc::channel();
    let thread = thread::spawn(move || {
        if let FirstUsed::Hook = first {
            HOOK.with(|_| ());
        }
        let work = AssertUnwindSafe(prepare());
        let run = move || sender.send(catch_unwind(work)).unwrap();
        HOOK.with_borrow_mut(|hook| hook.0 = Some(Box::new(run)));
    });
    let outcome = outcome.recv_timeout(Duration::from_secs(60));
    let outcome = outcome.expect("the destructor runs, and does not deadlock");
    thread.join().unwrap();
    outcome.unwrap_or_else(|it| resume_unwind(it)).unwrap();
}

/// Runs `work` in a destructor: of a thread that has run it before, in both orders, and of one that
/// has not.
fn in_each_order(work: fn() -> Result<()>) {
    for first in [FirstUsed::Hook, FirstUsed::Engine] {
        exit_with(first, move || {
            work().unwrap();
            work
        });
    }
    exit_with(FirstUsed::Hook, move || work);
}

#[test]
fn a_pin_in_a_thread_local_writes_while_other_threads_start_and_end() {
    static TREE: LazyLock<MassTree<String>> = LazyLock::new(MassTree::new);
    let lane = |lane: u8| {
        for round in 0..200 {
            let first = [FirstUsed::Hook, FirstUsed::Engine][round / 4 % 2];
            exit_with(first, move || {
                let pinned = TREE.pin();
                move || {
                    pinned.insert([lane], "0".to_owned())?;
                    for number in 1..=500 {
                        let old = pinned.insert([lane], number.to_string())?;
                        assert_eq!(old, Some(&(number - 1).to_string()));
                    }
                    Ok(())
                }
            });
        }
    };
    thread::scope(|scope| (0..3).for_each(|it| _ = scope.spawn(move || lane(it))));
    assert!(TREE.pin().iter().map(|(_, last)| last).eq(["500"; 3]));
}

#[test]
fn a_masstree_in_a_thread_local_drops_its_values_with_the_thread() {
    thread_local!(static TREE: MassTree<Arc<()>> = MassTree::new());
    let value = Arc::new(());
    for inserts in [1, 100] {
        let value = value.clone();
        let fill = move |tree: &MassTree<_>| {
            (0..inserts).for_each(|key| _ = tree.insert([key % 7], value.clone()).unwrap());
        };
        thread::spawn(move || TREE.with(fill)).join().unwrap();
    }
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_masstree_is_made_pinned_and_dropped() {
    in_each_order(|| {
        let (tree, index, value) = (MassTree::new(), MassTreeIndex::new(), Arc::new(()));
        for key in 0..200u8 {
            tree.insert([key], value.clone())?;
            index.update("sum", |sum| Some(sum.unwrap_or(0) + u32::from(key)))?;
        }
        assert_eq!(index.get("sum"), Some(19_900));
        assert_eq!(tree.pin().iter().rev().count(), 200);
        assert!((10..200).all(|key| tree.remove([key]).is_some()));
        tree.pin().refresh();
        assert_eq!(Arc::strong_count(&value), 11);
        drop(tree);
        assert_eq!(Arc::strong_count(&value), 1);
        Ok(())
    });
}

/// Late in its exit a thread has a number only during each call, so another thread can take that meanwhile.
#[test]
fn a_refresh_in_a_destructor_frees_what_an_earlier_call_has_removed() {
    exit_with(FirstUsed::Hook, || {
        let (tree, value) = (MassTree::new(), Arc::new(()));
        tree.insert("key", value.clone()).unwrap();
        move || {
            tree.remove("key").unwrap();
            let (steps, other_tree) = (Arc::new(Barrier::new(2)), MassTree::<()>::new());
            let its_steps = steps.clone();
            let other = thread::spawn(move || {
                let _pinned = other_tree.pin();
                its_steps.wait();
                its_steps.wait();
            });
            steps.wait();
            tree.pin().refresh();
            steps.wait();
            other.join().unwrap();
            assert_eq!(Arc::strong_count(&value), 1);
            Ok(())
        }
    });
}

#[test]
fn a_pin_holds_values_back_until_its_destructor_lets_go() {
    static TREE: LazyLock<MassTree<Arc<()>>> = LazyLock::new(MassTree::new);
    for first in [FirstUsed::Hook, FirstUsed::Engine] {
        exit_with(first, || {
            let (pinned, value) = (TREE.pin(), Arc::new(()));
            pinned.insert("key", value.clone()).unwrap();
            move || {
                let remove = || {
                    TREE.remove("key").unwrap();
                    TREE.pin().refresh();
                };
                thread::spawn(remove).join().unwrap();
                TREE.pin().refresh();
                assert_eq!(Arc::strong_count(&value), 2);
                drop(pinned);
                assert_eq!(Arc::strong_count(&value), 1);
                Ok(())
            }
        });
    }
}

#[test]
fn a_treap_commits_a_blob() {
    in_each_order(|| {
        let store = MemoryStore::default();
        let map = PersistentTreapMap::with_store(store.clone())?;
        map.insert(1u8, map.create_blob(b"dawn".to_vec())?)?;
        map.persist()?;
        drop(map);
        let map = PersistentTreapMap::<u8, BlobId>::with_store(store)?;
        assert_eq!(map.volume().reclaim()?, 0);
        assert_eq!(map.read_blob(map.get(&1)?.unwrap())?, b"dawn");
        Ok(())
    });
}

#[test]
fn a_treap_refuses_a_call_from_its_own_callback() {
    in_each_order(|| {
        let map = PersistentTreapMap::with_store(MemoryStore::default())?;
        map.insert(1u8, 1u8)?;
        let nested = map.get_with(&1, |_| map.insert(2, 2))?;
        assert!(matches!(nested, Some(Err(Error::Reentrant))));
        assert_eq!(map.insert(2, 2)?, None);
        Ok(())
    });
}

#[test]
fn a_treap_in_memory_is_filled() {
    in_each_order(|| {
        let mut map = TreapMap::new();
        (0..100).for_each(|key| _ = map.insert(key * 7 % 100, ()));
        assert!(map.iter().map(|(key, _)| *key).eq(0..100));
        Ok(())
    });
}

#[test]
fn an_xtree_refuses_a_write_until_a_reader_from_before_is_gone() {
    static INDEX: LazyLock<DurableXTree<u8>> = LazyLock::new(|| {
        let volume = Volume::with_store(MemoryStore::default()).unwrap();
        DurableXTree::open_in(&volume, "index", xtree::Options::new(1)).unwrap()
    });
    for first in [FirstUsed::Hook, FirstUsed::Engine] {
        exit_with(first, || {
            let reader = INDEX.read().unwrap();
            move || {
                let insert = || INDEX.insert(Rect::point(&[0.0]), 7);
                assert!(matches!(insert(), Err(Error::Reentrant)));
                drop(reader);
                insert()?;
                INDEX.persist()
            }
        });
    }
    assert_eq!(INDEX.read().unwrap().len(), 2);
}

#[test]
fn a_radix_tree_is_written_and_reopened() {
    in_each_order(|| {
        let parent = tempfile::tempdir().unwrap();
        let open = || Art::open_with(parent.path().join("tree"), art::Options::new());
        let tree = open()?;
        tree.put("checkpointed", "1")?;
        tree.checkpoint()?;
        tree.put("logged", "2")?;
        drop(tree);
        let tree = open()?;
        assert_eq!(tree.get("checkpointed")?.unwrap(), b"1");
        assert_eq!(tree.get("logged")?.unwrap(), b"2");
        Ok(())
    });
}
