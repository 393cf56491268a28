//! Transactions over maps, sets and X-trees together.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use treefall_engine::store::{FileStore, MemoryStore};
use treefall_engine::treap::{Options, PersistentTreapMap, PersistentTreapSet};
use treefall_engine::xtree::{self, DurableXTree, Rect};
use treefall_engine::{BlobId, Error, Result, Volume};

use crate::support::{
    Call, Failure, Map, TestStore, assert_error, cold_map, entries, open, resident_keys,
};

/// An application's own error.
#[derive(Debug)]
enum Refusal {
    SoldOut,
    Store(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

/// Each lot has a price, is on sale, and has a place. The three must always agree.
struct Estate {
    prices: Map,
    on_sale: PersistentTreapSet<u32>,
    places: DurableXTree<u32>,
}

fn place(lot: u32) -> [f64; 2] {
    [f64::from(lot % 7), f64::from(lot / 7)]
}

impl Estate {
    fn open(volume: &Volume) -> Result<Self> {
        let shape = xtree::Options::new(2).leaf_capacity(4).fanout(4);
        Ok(Self {
            prices: open(volume, "prices")?,
            on_sale: PersistentTreapSet::open_in(volume, "on sale", Options::new())?,
            places: DurableXTree::open_in(volume, "places", shape)?,
        })
    }

    /// Lots 0 to 49 are committed, and lot 50 is not.
    fn stocked(volume: &Volume) -> Result<Self> {
        let estate = Self::open(volume)?;
        for lot in 0..=50 {
            if lot == 50 {
                volume.persist(&[&estate.prices, &estate.on_sale, &estate.places])?;
            }
            estate.prices.insert(lot, 100)?;
            estate.on_sale.insert(lot)?;
            estate.places.insert(Rect::point(&place(lot)), lot)?;
        }
        Ok(estate)
    }

    /// Replaces the 20 lots nearest to the origin with new ones, and then does `last`.
    fn redevelop(&self, last: impl FnOnce() -> Result<(), Refusal>) -> Result<(), Refusal> {
        let all = (&self.places, &self.prices, &self.on_sale);
        (self.prices.volume()).transaction(all, |(places, prices, on_sale)| {
            for new in 100..120 {
                let nearest = places.nearest(&[0.0, 0.0])?.next();
                let old = *nearest.ok_or(Refusal::SoldOut)??.1.payload();
                assert_eq!(
                    places.remove(Rect::point(&place(old)), |_| true)?,
                    Some(old)
                );
                places.insert(Rect::point(&place(new)), new)?;
                let price = prices.remove(&old)?.ok_or(Refusal::SoldOut)?;
                prices.insert(new, price + 1)?;
                assert!(on_sale.remove(&old)? && on_sale.insert(new)?);
                assert_eq!((prices.get(&new)?, prices.get(&old)?), (Some(101), None));
            }
            assert_eq!(prices.range(100..).count(), 20);
            assert_eq!([places.len(), prices.len(), on_sale.len()], [51; 3]);
            last()
        })
    }

    fn lots(&self) -> Result<Vec<u32>> {
        let lots = self.on_sale.iter().collect::<Result<Vec<_>>>()?;
        let priced = self.prices.iter().map(|entry| Ok(entry?.0));
        assert_eq!(priced.collect::<Result<Vec<_>>>()?, lots);
        let reader = self.places.read()?;
        let placed = reader.iter().map(|entry| Ok(*entry?.payload()));
        let mut placed = placed.collect::<Result<Vec<_>>>()?;
        placed.sort_unstable();
        assert_eq!(placed, lots);
        let lengths = [self.prices.len(), self.on_sale.len(), reader.len()];
        assert_eq!(lengths, [lots.len() as u64; 3]);
        Ok(lots)
    }

    fn dirty_bytes(&self) -> [u64; 3] {
        let (prices, on_sale) = (self.prices.counters(), self.on_sale.counters());
        let places = self.places.counters();
        [prices.dirty_bytes, on_sale.dirty_bytes, places.dirty_bytes]
    }
}

#[test]
fn in_a_file_an_error_and_a_panic_roll_back_and_a_commit_takes_earlier_changes_along() -> Result<()>
{
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("estate.treefall");
    let estate = Estate::stocked(&Volume::open(&path)?)?;
    let before = (estate.lots()?, estate.dirty_bytes());
    assert_error!(estate.redevelop(|| Err(Refusal::SoldOut)), Refusal::SoldOut);
    assert_eq!((estate.lots()?, estate.dirty_bytes()), before);
    assert!(catch_unwind(AssertUnwindSafe(|| estate.redevelop(|| panic!("oops")))).is_err());
    assert_eq!((estate.lots()?, estate.dirty_bytes()), before);

    estate.redevelop(|| Ok(())).unwrap();
    let after = estate.lots()?;
    assert!(after.contains(&50) && after.contains(&119) && !after.contains(&0));
    drop(estate);
    assert_eq!(Estate::open(&Volume::open(&path)?)?.lots()?, after);
    Volume::verify_file(&FileStore::new(&path)).map(drop)
}

#[test]
fn whichever_call_of_the_store_fails_all_three_roll_back_and_reopen_alike() -> Result<()> {
    use Call::*;
    let whole = Estate::stocked(&Volume::with_store(MemoryStore::new())?)?;
    whole.redevelop(|| Ok(())).unwrap();
    for call in [Read, AllocateRun, Write, Barrier, Publish] {
        for failure in [Failure::Io, Failure::NoSpace, Failure::Panic] {
            for passed in 0.. {
                let store = TestStore::default();
                let estate = Estate::stocked(&Volume::with_store(store.clone())?)?;
                let before = (estate.lots()?, estate.dirty_bytes());
                estate.prices.evict_all()?;
                estate.places.set_memory_budget(0)?;
                store.fail(call, passed, failure);
                let result = catch_unwind(AssertUnwindSafe(|| estate.redevelop(|| Ok(()))));
                if store.disarm() {
                    assert!(passed > 0 && matches!(result, Ok(Ok(()))));
                    break;
                }
                assert!(matches!(result, Err(_) | Ok(Err(Refusal::Store(_)))));
                assert_eq!((estate.lots()?, estate.dirty_bytes()), before);
                let is_in_doubt = matches!(call, Barrier | Publish) && failure != Failure::NoSpace;
                match estate.redevelop(|| Ok(())) {
                    Err(Refusal::Store(Error::Poisoned)) if is_in_doubt => {}
                    retried => retried.unwrap(),
                }
                drop(estate);
                let volume = Volume::with_store(store)?;
                let expected = match call {
                    Barrier if is_in_doubt => Vec::from_iter(0..50),
                    _ => whole.lots()?,
                };
                assert_eq!(Estate::open(&volume)?.lots()?, expected);
                assert_eq!(volume.reclaim()?, 0);
            }
        }
    }
    Ok(())
}

#[test]
fn a_rollback_uses_no_store_keeps_the_cache_and_leaves_nothing_to_write() -> Result<()> {
    let store = TestStore::default();
    let map = cold_map(store.clone(), 200)?;
    (0..200).try_for_each(|key| map.get(&key).map(drop))?;
    let calls = || [Call::Read, Call::Write, Call::Publish].map(|call| store.count(call));
    let before = (entries(&map)?, map.stats()?, calls());
    let undone = map.transaction(|map| {
        for key in 0..150 {
            map.remove(&(key * 3))?;
            map.insert(key * 2, 0)?;
        }
        Err::<(), _>(Refusal::SoldOut)
    });
    assert_error!(undone, Refusal::SoldOut);
    map.persist()?;
    assert_eq!(resident_keys(&map)?.len(), 200);
    assert_eq!((entries(&map)?, map.stats()?, calls()), before);

    // The next key gets the priority that it would have had.
    map.insert(200, 200)?;
    assert_eq!(
        entries(&map)?,
        entries(&cold_map(MemoryStore::new(), 201)?)?
    );
    Ok(())
}

#[test]
fn a_rollback_brings_blobs_back_and_frees_those_that_it_created() -> Result<()> {
    let store = TestStore::default();
    let photos = PersistentTreapMap::<u8, BlobId>::with_store(store.clone())?;
    let old = photos.create_blob(vec![1])?;
    photos.insert(1, old)?;
    photos.persist()?;
    let spare = photos.create_blob(vec![2])?;
    let mut created = None;
    let mut replace = |ending| {
        photos.transaction(|photos| {
            let new = *created.insert(photos.create_blob(vec![3])?);
            photos.insert(1, new)?;
            photos.trash_blob(old)?;
            photos.trash_blob(spare)?;
            assert_eq!(photos.read_blob(new)?, [3]);
            ending
        })
    };
    assert_error!(replace(Err(Refusal::SoldOut)), Refusal::SoldOut);
    photos.persist()?;
    assert_eq!(
        [photos.read_blob(old)?, photos.read_blob(spare)?],
        [[1], [2]]
    );
    assert_eq!(photos.counters().dirty_bytes, 1);
    replace(Ok(())).unwrap();
    assert_eq!(photos.get(&1)?, created);
    assert_error!(photos.read_blob(old), Error::NoSuchObject(_));
    assert_error!(photos.read_blob(spare), Error::NoSuchObject(_));
    assert_eq!((store.objects(), photos.volume().reclaim()?), (2, 0));
    Ok(())
}

#[test]
fn each_misuse_is_an_error_that_names_its_cause() -> Result<()> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let (estate, foreign) = (Estate::stocked(&volume)?, cold_map(MemoryStore::new(), 1)?);
    let Estate { prices, places, .. } = &estate;
    let twice: Result<()> = volume.transaction((prices, places, prices), |_| unreachable!());
    assert_error!(twice, Error::InvalidInput(cause) if cause.contains("twice"));
    let apart: Result<()> = volume.transaction([prices, &foreign], |_| unreachable!());
    assert_error!(apart, Error::InvalidInput(cause) if cause.contains("same volume"));
    let snapshot = prices.snapshot()?;
    let frozen: Result<()> = volume.transaction((places, &snapshot), |_| unreachable!());
    assert_error!(frozen, Error::ReadOnly);
    assert_error!(snapshot.transaction(|it| it.insert(1, 1)), Error::ReadOnly);

    volume.transaction((prices, places), |(inner, _)| {
        inner.insert(99, 1)?;
        assert_error!(prices.get(&99), Error::Reentrant);
        assert_error!(prices.persist(), Error::Reentrant);
        assert_error!(prices.transaction(|it| it.remove(&1)), Error::Reentrant);
        assert_error!(places.read(), Error::Reentrant);
        assert_eq!((prices.len(), prices.snapshot()?.get(&99)?), (51, None));
        Ok::<_, Error>(())
    })?;
    assert_eq!(prices.get(&99)?, Some(1));
    Ok(())
}

#[test]
fn transfers_from_many_threads_lose_no_money() -> Result<()> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let banks = ["a", "b", "c"].map(|name| open::<u32, u32>(&volume, name).unwrap());
    let all = Vec::from_iter(&banks);
    volume.transaction(&all[..], |banks| {
        (banks.iter_mut()).try_for_each(|bank| bank.insert(0, 1000).map(drop))
    })?;
    thread::scope(|scope| {
        for (from, to) in [(0, 1), (1, 0), (1, 2), (2, 0)] {
            let (volume, pair) = (&volume, [&banks[from], &banks[to]]);
            scope.spawn(move || {
                for turn in 0..200 {
                    let result = volume.transaction(pair, |[from, to]| {
                        from.update(&0, |balance| balance - 1)?;
                        to.update(&0, |balance| balance + 1)?;
                        (turn % 2 == 0).then_some(()).ok_or(Refusal::SoldOut)
                    });
                    assert_eq!(result.is_ok(), turn % 2 == 0);
                }
            });
        }
    });
    let balances = banks.each_ref().map(|bank| bank.get(&0).unwrap());
    assert_eq!(balances, [1100, 900, 1000].map(Some));
    Ok(())
}
