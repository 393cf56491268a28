//! The index on a store: commits, the budget, snapshots and conversion, with real threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, RwLock};

use serde::{Deserialize, Serialize, Serializer};
use treefall_engine::store::FileStore;
use treefall_engine::treap::{self, PersistentTreapSet};
use treefall_engine::xtree::{self, Options, Rect, XTree};
use treefall_engine::{Result, Volume};

use crate::support::{Dice, Index, numbered, payloads, small, verified, volume};

#[test]
fn indexes_and_a_treap_share_a_file_and_a_commit() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("store");
    let open = || -> Result<_> {
        let volume = Volume::open(&path)?;
        let flat = Index::open_in(&volume, "flat", Options::new(2))?;
        let deep = Index::open_in(&volume, "deep", small(9))?;
        let names = PersistentTreapSet::open_in(&volume, "names", treap::Options::new())?;
        Ok((flat, deep, names))
    };
    let (flat, deep, names) = open()?;
    let mut dice = Dice::new(0);
    for number in 0..600 {
        if number == 500 {
            flat.volume().persist(&[&flat, &deep, &names])?;
        }
        flat.insert(dice.shape(2, 0.1).rect(), number)?;
        deep.insert(dice.shape(9, 0.0).rect(), number)?;
        names.insert(number)?;
    }
    drop((flat, deep, names));
    assert_eq!(Volume::verify_file(&FileStore::new(&path))?.roots.len(), 3);

    let (flat, deep, names) = open()?;
    let committed = Vec::from_iter(0..500);
    assert_eq!([payloads(&flat)?, payloads(&deep)?], [&committed[..]; 2]);
    assert_eq!(names.len(), 500);
    Ok(())
}

#[test]
fn both_modes_build_the_same_tree_whatever_the_budget() -> Result<()> {
    let shapes = Dice::new(0).shapes(2000, 4, 0.5);
    for budget in [0, 20_000, u64::MAX] {
        let volume = volume();
        let durable = Index::open_in(&volume, "index", small(4).memory_budget(budget))?;
        let mut memory = XTree::with_options(small(4))?;
        for (rect, number) in numbered(&shapes) {
            durable.insert(rect, number)?;
            memory.insert(rect, number)?;
            if number % 3 == 0 {
                let old = shapes[number / 2].rect();
                assert_eq!(
                    durable.remove(old, |_| true)?,
                    memory.remove(old, |_| true)?
                );
            }
            if number % 50 == 49 {
                durable.persist()?;
            }
        }
        assert_eq!(xtree::verify(&volume, "index")?, verified(&memory)?);
        assert_eq!(volume.reclaim()?, 0);

        let reader = durable.read()?;
        let nearest = reader
            .nearest(&[0.5; 4])?
            .map(|it| *it.unwrap().1.payload());
        assert!(nearest.eq(memory.nearest(&[0.5; 4])?.map(|it| *it.1.payload())));
        drop(reader);
        let stats = durable.stats()?;
        assert!(stats.clean_bytes <= budget && stats.dirty_bytes == 0);
        assert_eq!(stats.clean_bytes > 0, budget > 0);
    }
    Ok(())
}

#[test]
fn a_snapshot_reads_on_while_a_writer_commits_and_compacts() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let index = Index::open(directory.path().join("store"), small(2).memory_budget(4000))?;
    let shapes = Dice::new(0).shapes(400, 2, 0.0);
    index.bulk_load(numbered(&shapes))?;
    index.persist()?;
    let (snapshot, is_done) = (index.snapshot()?, AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                assert_eq!(payloads(&snapshot).unwrap(), Vec::from_iter(0..400));
                let live = payloads(&index).unwrap();
                assert_eq!(live, Vec::from_iter(400 - live.len()..400));
            }
        });
        let written = numbered(&shapes).try_for_each(|(rect, number)| {
            index.remove(rect, |_| true)?;
            if number % 100 == 99 {
                index.persist()?;
                index.volume().compact()?;
            }
            Ok(())
        });
        is_done.store(true, Relaxed);
        written.and_then(|()| payloads(&snapshot))
    })
    .map(|kept| assert_eq!(kept.len(), 400))
}

#[test]
fn readers_go_on_during_a_conversion() -> Result<()> {
    static SHARED: OnceLock<RwLock<XTree<Patient>>> = OnceLock::new();
    static SEEN: Mutex<Vec<usize>> = Mutex::new(Vec::new());

    /// Each time that it is serialized, it waits for another thread to run a query.
    #[derive(Deserialize)]
    struct Patient;

    impl Serialize for Patient {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let query = || SHARED.wait().read().unwrap().iter().count();
            let count = std::thread::spawn(query).join().unwrap();
            SEEN.lock().unwrap().push(count);
            serializer.serialize_unit()
        }
    }

    let mut source = XTree::new(1)?;
    source.insert(Rect::point(&[1.0]), Patient)?;
    let shared = SHARED.get_or_init(|| RwLock::new(source));
    let index = (shared.read().unwrap()).convert_to_durable(&volume(), "index")?;
    assert_eq!(index.read()?.len(), 1);
    // While the payloads are checked, and inside the commit.
    let seen = SEEN.lock().unwrap();
    assert!(seen.len() >= 2 && seen.iter().all(|&count| count == 1));
    Ok(())
}

#[test]
fn a_panic_in_a_callback_leaves_the_index_whole() -> Result<()> {
    let index = Index::open_in(&volume(), "index", small(2))?;
    let shapes = Dice::new(0).shapes(50, 2, 0.0);
    index.bulk_load(numbered(&shapes))?;
    let (from, to) = (shapes[0].rect(), shapes[1].rect());
    let update = || index.update(from, |_| panic!("on purpose"), to, 99);
    assert!(catch_unwind(AssertUnwindSafe(update)).is_err());
    index.persist()?;
    assert_eq!(payloads(&index)?, Vec::from_iter(0..50));
    Ok(())
}
