//! Calls on one structure while the thread holds another, on real threads.

use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Duration;

use treefall_engine::art::{self, Art};
use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{Options, PersistentTreapSet};
use treefall_engine::xtree::{self, DurableXTree, Rect};
use treefall_engine::{Error, Result, Volume};

use crate::support::{Map, assert_error, cold_map, contents, identity, open};

const ROUNDS: u32 = 300;

/// Runs `test` on a thread of its own, so that a deadlock fails it instead of the whole run.
fn without_hanging(test: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(test()));
    let ended = receiver.recv_timeout(Duration::from_secs(60));
    ended.expect("the threads deadlocked, or one of them panicked")
}

/// Repeats each of `calls` on a thread of its own, until every one has run [`ROUNDS`] times.
fn side_by_side(calls: &[&(dyn Fn() -> Result<()> + Sync)]) -> Result<()> {
    let done = &Vec::from_iter(calls.iter().map(|_| AtomicBool::new(false)));
    thread::scope(|scope| {
        let threads = Vec::from_iter(calls.iter().zip(done).map(|(call, is_done)| {
            scope.spawn(move || {
                let mut result = (0..ROUNDS).try_for_each(|_| call());
                is_done.store(true, Relaxed);
                while result.is_ok() && !done.iter().all(|it| it.load(Relaxed)) {
                    result = call();
                }
                result
            })
        }));
        threads.into_iter().try_for_each(|it| it.join().unwrap())
    })
}

/// A name for each of ten places. The treap is opened before the index, or after it.
fn names_and_places(is_treap_first: bool) -> Result<(Map, DurableXTree<u32>)> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let early: Option<Map> = is_treap_first.then(|| open(&volume, "names")).transpose()?;
    let places = DurableXTree::open_in(&volume, "places", xtree::Options::new(1))?;
    let names = early.map_or_else(|| open(&volume, "names"), Ok)?;
    for key in 0..10 {
        names.insert(key, key)?;
        places.insert(Rect::point(&[key.into()]), key)?;
    }
    Ok((names, places))
}

#[test]
fn a_reader_that_looks_up_its_hits_goes_on_beside_commits_of_both() -> Result<()> {
    without_hanging(|| {
        for is_treap_first in [true, false] {
            let (names, places) = &names_and_places(is_treap_first)?;
            let volume = names.volume();
            side_by_side(&[
                &|| volume.transaction((names, places), |(it, _)| it.insert(10, 0).map(drop)),
                &|| volume.persist(&[names, places]),
                &|| {
                    for hit in places.read()?.nearest(&[0.0])? {
                        let key = *hit?.1.payload();
                        assert_eq!(names.get(&key)?, Some(key));
                    }
                    Ok(())
                },
            ])?;
        }
        Ok(())
    })
}

#[test]
fn a_reader_may_wait_for_a_thread_that_looks_up_its_hits() -> Result<()> {
    without_hanging(|| {
        for is_treap_first in [true, false] {
            let (names, places) = &names_and_places(is_treap_first)?;
            side_by_side(&[&|| names.volume().persist(&[names, places]), &|| {
                let _reader = places.read()?;
                thread::scope(|scope| scope.spawn(|| names.get(&1).map(drop)).join().unwrap())
            }])?;
        }
        Ok(())
    })
}

#[test]
fn reads_that_nest_in_opposite_orders_go_on_beside_writers() -> Result<()> {
    without_hanging(|| {
        let [a, b] = &[(); 2].map(|()| cold_map(MemoryStore::new(), 10).unwrap());
        let nested = |outer: &Map, inner: &Map| {
            outer.in_order_visit(|entry| {
                thread::yield_now();
                inner.get(entry.key()).map(drop)
            })
        };
        side_by_side(&[
            &|| nested(a, b),
            &|| nested(b, a),
            &|| a.insert(1, 1).map(drop),
            &|| b.insert(1, 1).map(drop),
        ])
    })
}

#[test]
fn a_comparison_goes_on_beside_a_transaction_that_writes_to_the_other_map() -> Result<()> {
    without_hanging(|| {
        let [a, b] = &[(); 2].map(|()| cold_map(MemoryStore::new(), 10).unwrap());
        side_by_side(&[&|| a.compare(b, |_| Ok(())), &|| {
            b.transaction(|_| a.insert(1, 1).map(drop))
        }])
    })
}

#[test]
fn a_transaction_over_two_maps_gets_its_turn_among_busy_readers_and_writers() -> Result<()> {
    without_hanging(|| {
        let (names, places) = &names_and_places(true)?;
        let volume = names.volume();
        side_by_side(&[
            &|| volume.transaction((names, places), |_| Ok(())),
            &|| names.insert(1, 1).map(drop),
            &|| names.in_order_visit(|_| Ok(())),
            &|| places.read()?.iter().try_for_each(|it| it.map(drop)),
            &|| places.read()?.iter().try_for_each(|it| it.map(drop)),
        ])
    })
}

type Call<'a> = &'a (dyn Fn(&Barrier) -> Result<()> + Sync);

/// Runs two calls that each take a lock, meet, and then want the other's. Returns how many of them
/// were refused.
fn refusals(calls: [Call<'_>; 2]) -> usize {
    let meeting = &Barrier::new(2);
    let threads = thread::scope(|scope| {
        let threads = calls.map(|call| scope.spawn(move || call(meeting)));
        threads.map(|thread| thread.join().unwrap())
    });
    let errors = threads.into_iter().filter_map(Result::err);
    (errors.inspect(|error| assert!(error.to_string().contains("deadlock"), "{error}"))).count()
}

#[test]
fn of_two_threads_that_would_wait_for_each_other_one_is_refused() -> Result<()> {
    without_hanging(|| {
        let (names, places) = &names_and_places(true)?;
        let paths = &Art::in_memory(art::Options::new())?;
        let from_names = |meeting: &Barrier, then: &dyn Fn() -> Result<()>| {
            names.transaction(|names| {
                names.insert(20, 20)?;
                meeting.wait();
                then()
            })
        };
        let point = Rect::point(&[0.5]);
        let with_a_reader = refusals([&|it| from_names(it, &|| places.insert(point, 0)), &|it| {
            let _reader = places.read()?;
            it.wait();
            names.get(&1).map(drop)
        }]);
        assert_eq!(with_a_reader, 1);
        let is_committed = places.read()?.len() == 11;
        assert_eq!(names.contains_key(&20)?, is_committed);

        let radix_calls: [&(dyn Fn() -> Result<()> + Sync); 4] = [
            &|| paths.put("a", "b").map(drop),
            &|| paths.transaction(|_| Ok(())),
            &|| paths.compact(),
            &|| paths.stats().map(drop),
        ];
        for call in radix_calls {
            let with_a_radix_tree = refusals([&|it| from_names(it, call), &|it| {
                paths.transaction(|_| {
                    it.wait();
                    names.get(&1).map(drop)
                })
            }]);
            assert_eq!(with_a_radix_tree, 1);
        }
        Ok(())
    })
}

#[test]
fn transactions_whose_maps_were_swapped_are_both_refused() -> Result<()> {
    let stores = [(); 2].map(|()| MemoryStore::new());
    let [x, y] = stores.clone().map(|store| cold_map(store, 4).unwrap());
    let z: Map = open(x.volume(), "z")?;
    for other in [&y, &z] {
        let outer = x.volume().transaction(&x, |a| {
            let inner = other.volume().transaction(other, |b| {
                a.insert(1, 10)?;
                b.insert(11, 20)?;
                mem::swap(a, b);
                Ok::<_, Error>(())
            });
            assert_error!(inner, Error::InvalidInput(cause) if cause.contains("another transaction"));
            Ok::<_, Error>(())
        });
        assert_error!(outer, Error::InvalidInput(_));
    }
    assert!(z.is_empty());
    x.volume().persist(&[&x, &z])?;
    y.persist()?;
    drop((x, y, z));
    for store in stores {
        assert_eq!(contents(&Map::with_store(store)?)?, identity(4));
    }
    Ok(())
}

#[test]
fn a_swap_is_refused_for_sets_indexes_tuples_and_slices() -> Result<()> {
    let volumes = [(); 2].map(|()| Volume::with_store(MemoryStore::new()).unwrap());
    let [v, w] = &volumes;
    let [(s, i), (t, j)] = &volumes.each_ref().map(|volume| {
        let set = PersistentTreapSet::<u8>::open_in(volume, "set", Options::new());
        let index = DurableXTree::<u8>::open_in(volume, "index", xtree::Options::new(1));
        (set.unwrap(), index.unwrap())
    });
    let sets = v.transaction((i, s), |(_, a)| {
        w.transaction([t].as_slice(), |b| {
            mem::swap(a, &mut b[0]);
            a.insert(1).and(b[0].insert(2))
        })
    });
    assert_error!(sets, Error::InvalidInput(_));
    let indexes = v.transaction([i], |[a]| {
        w.transaction(j, |b| {
            mem::swap(a, b);
            b.insert(Rect::point(&[0.0]), 1)
        })
    });
    assert_error!(indexes, Error::InvalidInput(_));
    assert!(s.is_empty() && t.is_empty() && i.read()?.is_empty());
    assert!(v.roots()?.is_empty() && w.roots()?.is_empty());
    Ok(())
}

#[test]
fn maps_may_be_swapped_within_one_transaction() -> Result<()> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let (x, y): (Map, Map) = (open(&volume, "x")?, open(&volume, "y")?);
    volume.transaction([&x, &y], |maps| {
        maps.swap(0, 1);
        maps[0].insert(1, 1)
    })?;
    assert_eq!((x.snapshot()?.len(), y.snapshot()?.len()), (0, 1));
    Ok(())
}
