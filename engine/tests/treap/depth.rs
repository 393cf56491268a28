//! Values that are nested deeply, on threads whose stacks are small.

use std::thread;

use serde::{Deserialize, Serialize};

use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{Options, PersistentTreapMap};
use treefall_engine::xtree::{self, DurableXTree, Rect};
use treefall_engine::{Encoding, Error, Result, Volume};

use crate::format::seal_object;
use crate::support::{Image, assert_differs, assert_error};

const DEPTH_MAX: usize = 256;
/// What a spawned thread gets.
const SMALL_STACK: usize = 2 << 20;
const LARGE_STACK: usize = 64 << 20;

/// The compact encoding is a byte 1 for each link, and then a 0.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Chain {
    End,
    Link { next: Box<Chain> },
}

fn chain(depth: usize) -> Chain {
    (0..depth).fold(Chain::End, |next, _| Chain::Link { next: next.into() })
}

fn on_stack<T: Send>(bytes: usize, work: impl FnOnce() -> T + Send) -> T {
    let builder = thread::Builder::new().stack_size(bytes);
    thread::scope(|scope| builder.spawn_scoped(scope, work).unwrap().join().unwrap())
}

/// A store whose only node ends in `tail` instead of its last byte, under a true checksum.
fn with_tail(store: &MemoryStore, tail: &[u8]) -> Result<MemoryStore> {
    let mut image = Image::of(store)?;
    let (id, bytes) = image.objects.iter_mut().min_by_key(|(id, _)| *id).unwrap();
    bytes.pop();
    bytes.extend(tail);
    seal_object(*id, bytes);
    image.to_store()
}

/// A map, and an index, that each have one chain of any depth, as a release without a limit wrote it.
fn stores_with(depth: usize) -> Result<[Volume; 2]> {
    let [map, index] = [(); 2].map(|()| MemoryStore::new());
    PersistentTreapMap::with_store(map.clone())?.append_sorted([(1u8, Chain::End)])?;
    let volume = Volume::with_store(index.clone())?;
    index_in(&volume)?.transaction(|it| it.insert(Rect::point(&[0.0]), Chain::End))?;
    drop(volume);
    let tail = [vec![1; depth], vec![0]].concat();
    Ok([map, index].map(|store| Volume::with_store(with_tail(&store, &tail).unwrap()).unwrap()))
}

fn map_in(volume: &Volume) -> Result<PersistentTreapMap<u8, Chain>> {
    PersistentTreapMap::open_in(volume, "main", Options::new())
}

fn index_in(volume: &Volume) -> Result<DurableXTree<Chain>> {
    DurableXTree::open_in(volume, "index", xtree::Options::new(1))
}

fn only_payload(index: &DurableXTree<Chain>) -> Result<Chain> {
    Ok(index.read()?.iter().next().unwrap()?.payload().clone())
}

#[test]
fn the_deepest_value_that_is_accepted_reads_on_a_spawned_thread() -> Result<()> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let (map, index) = (map_in(&volume)?, index_in(&volume)?);
    map.insert(1, chain(DEPTH_MAX))?;
    index.insert(Rect::point(&[0.0]), chain(DEPTH_MAX))?;
    volume.persist(&[&map, &index])?;
    let read = on_stack(SMALL_STACK, || {
        Ok::<_, Error>((map.snapshot()?.get(&1)?, only_payload(&index.snapshot()?)?))
    });
    assert_eq!(read?, (Some(chain(DEPTH_MAX)), chain(DEPTH_MAX)));
    Ok(())
}

#[test]
fn a_deeper_key_or_payload_is_refused_with_the_limit() -> Result<()> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let (map, index) = (map_in(&volume)?, index_in(&volume)?);
    let keyed = PersistentTreapMap::open_in(&volume, "keyed", Options::new())?;
    for depth in [DEPTH_MAX + 1, 10_000] {
        let refusals = on_stack(SMALL_STACK, || {
            [
                map.insert(1, chain(depth)).map(drop),
                keyed.insert(chain(depth), ()).map(drop),
                index.insert(Rect::point(&[0.0]), chain(depth)),
            ]
        });
        for refusal in refusals {
            assert_error!(refusal, Error::Encode(cause) if cause.contains("more than 256 levels"));
        }
    }
    assert!(map.is_empty() && keyed.is_empty() && index.read()?.is_empty());
    Ok(())
}

#[test]
fn a_deep_value_from_an_earlier_release_reads_where_the_stack_allows() -> Result<()> {
    const DEPTH: usize = 50_000;
    let [map, index] = stores_with(DEPTH)?;
    let (map, index) = (map_in(&map)?, index_in(&index)?);
    // The second round shows that the first has left nothing for a small stack to clone.
    for _ in 0..2 {
        on_stack(LARGE_STACK, || {
            assert!(map.get(&1).unwrap() == Some(chain(DEPTH)));
            assert!(only_payload(&index).unwrap() == chain(DEPTH));
        });
        on_stack(SMALL_STACK, || {
            assert_differs(map.get(&1), "nested too deeply");
            assert_differs(only_payload(&index), "nested too deeply");
        });
    }
    Ok(())
}

#[test]
fn forged_depth_is_an_error() -> Result<()> {
    let [map, index] = stores_with(5_000_000)?;
    for stack in [256 << 10, SMALL_STACK, 8 << 20] {
        on_stack(stack, || {
            assert_differs(map_in(&map).unwrap().get(&1), "nested too deeply");
            assert_differs(
                only_payload(&index_in(&index).unwrap()),
                "nested too deeply",
            );
        });
    }
    Ok(())
}

/// MessagePack has no mark for `Some`, so this type recurses on any other byte without reading it.
#[test]
fn a_forged_byte_that_a_type_recurses_on_for_ever_is_an_error() -> Result<()> {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Successor(Option<Box<Successor>>);

    let open = |store| {
        let options = Options::new().encoding(Encoding::SelfDescribing);
        PersistentTreapMap::open_in(&Volume::with_store(store)?, "main", options)
    };
    let store = MemoryStore::new();
    open(store.clone())?.append_sorted([(1u8, Successor(None))])?;
    assert_differs(open(with_tail(&store, &[7])?)?.get(&1), "nested too deeply");
    Ok(())
}
