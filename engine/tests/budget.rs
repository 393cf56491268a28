//! The memory that a structure really holds, beside what its budget counts.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{Options, PersistentTreapMap};
use treefall_engine::xtree::{self, DurableXTree, Rect};
use treefall_engine::{Encoding, Error, Result, Volume};

/// Counts what each thread holds, as a common allocator rounds it.
struct Counting;

thread_local! {
    static HELD: Cell<i64> = const { Cell::new(0) };
    static PEAK: Cell<i64> = const { Cell::new(0) };
}

fn rounded(layout: Layout) -> i64 {
    (layout.size() + 8).next_multiple_of(16).max(32) as i64
}

// SAFETY: The system's allocator does all the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get() + rounded(layout));
        PEAK.set(PEAK.get().max(HELD.get()));
        // SAFETY: The caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - rounded(layout));
        // SAFETY: The caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The most that `work` adds to what the thread holds.
fn peak_of(work: impl FnOnce() -> Result<()>) -> u64 {
    let before = HELD.get();
    PEAK.set(before);
    work().unwrap();
    (PEAK.get() - before) as u64
}

/// So few that the nodes come from the allocator, and not from chunks of their own.
const ENTRIES: u32 = 200;

/// The least and the most that a structure may hold for each byte that it counts.
const TOLERANCE: std::ops::Range<f64> = 0.3..1.6;

trait Payload: Clone + Serialize + DeserializeOwned {}

impl<T: Clone + Serialize + DeserializeOwned> Payload for T {}

/// Compares what a map holds with what it counts, for new entries and for loaded ones.
#[track_caller]
fn assert_counted<V: Payload>(name: &str, encoding: Encoding, payload: impl Fn() -> V) {
    let volume = Volume::with_store(MemoryStore::new()).unwrap();
    let map = PersistentTreapMap::open_in(&volume, "map", Options::new().encoding(encoding));
    let map: PersistentTreapMap<u32, V> = map.unwrap();
    (0..ENTRIES).for_each(|key| _ = map.insert(key, payload()).unwrap());
    map.persist().unwrap();
    let mut counts = Vec::new();
    for state in ["new", "loaded"] {
        let (counted, before) = (map.counters().memory_bytes, HELD.get());
        assert_eq!(map.evict_all().unwrap(), u64::from(ENTRIES));
        let ratio = (before - HELD.get()) as f64 / counted as f64;
        assert!(
            TOLERANCE.contains(&ratio),
            "{name}, {state}: {ratio:.2} times its count"
        );
        (0..ENTRIES).for_each(|key| assert!(map.contains_key(&key).unwrap()));
        counts.push(counted);
    }
    assert_eq!(counts[0], counts[1], "{name}");
}

#[derive(Clone, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "that is what is tested")]
enum Lopsided {
    Empty,
    Full([u64; 32]),
}

#[derive(Clone, Serialize, Deserialize)]
struct Boxed(Box<Lopsided>);

#[derive(Clone, Serialize, Deserialize)]
#[allow(clippy::vec_box)]
enum Collections {
    Numbers(Vec<u64>),
    Strings(VecDeque<String>),
    Nested(Vec<Vec<u8>>),
    Heap(BinaryHeap<u128>),
    List(LinkedList<u8>),
    Tree(BTreeMap<u16, String>),
    TreeSet(BTreeSet<u64>),
    Table(HashMap<u8, Option<u64>>),
    TableSet(HashSet<u32>),
    Boxes(Vec<Box<u8>>),
    Wide(Vec<Lopsided>),
    Newtypes(Vec<Boxed>),
    Chain(Option<Box<Collections>>, Box<Lopsided>),
}

#[test]
fn each_standard_collection_counts_about_what_it_holds() {
    use Collections::*;

    let link = |next: Option<Collections>| Chain(next.map(Box::new), Lopsided::Empty.into());
    for len in [1, 12, 100] {
        let payloads: [(&str, &dyn Fn() -> Collections); 14] = [
            ("numbers", &|| Numbers(vec![0; len])),
            ("spare capacity", &|| Numbers(Vec::with_capacity(len * 100))),
            ("strings", &|| Strings(vec!["a".to_owned(); len].into())),
            ("empty vectors", &|| Nested(vec![Vec::new(); len])),
            ("a heap", &|| Heap(vec![0; len].into())),
            ("a list", &|| List((0..len as u8).collect())),
            ("a tree", &|| {
                Tree((0..len as u16).map(|it| (it, String::new())).collect())
            }),
            ("a tree set", &|| TreeSet((0..len as u64).collect())),
            ("a table", &|| {
                Table((0..len as u8).map(|it| (it, None)).collect())
            }),
            ("a table set", &|| TableSet((0..len as u32).collect())),
            ("boxes", &|| Boxes(vec![0.into(); len])),
            ("small variants", &|| Wide(vec![Lopsided::Empty; len])),
            ("boxed newtypes", &|| {
                Newtypes(vec![Boxed(Lopsided::Empty.into()); len])
            }),
            ("a chain", &|| {
                (0..len / 2).fold(link(None), |next, _| link(Some(next)))
            }),
        ];
        for (name, payload) in payloads {
            for encoding in [Encoding::Compact, Encoding::SelfDescribing] {
                assert_counted(&format!("{name} of {len}, {encoding}"), encoding, payload);
            }
        }
    }
}

#[test]
fn a_json_value_counts_about_what_it_holds() {
    let values = [
        json!({ "a": 1 }),
        json!({ "id": 7, "name": "oak", "tags": ["a", "b"], "at": { "x": 1, "y": 2 } }),
        json!([[0], [1], [], { "a": null }]),
        json!(vec![0; 65]),
    ];
    for value in values {
        assert_counted(&value.to_string(), Encoding::SelfDescribing, || {
            value.clone()
        });
    }
}

/// These figures hold on every platform, so that a Plan evicts the same nodes on each.
#[test]
fn the_count_is_a_function_of_the_value() -> Result<()> {
    let map = PersistentTreapMap::with_store(MemoryStore::new())?;
    let weight = |payload| {
        map.insert(0u32, payload)?;
        Ok::<_, Error>(map.counters().dirty_bytes)
    };
    let (key, largest_variant_and_tag) = (4, 48 + 8);
    let inline = key + largest_variant_and_tag;
    assert_eq!(weight(Collections::Numbers(vec![0; 3]))?, 128 + 6);
    assert_eq!(weight(Collections::Numbers(vec![0; 100]))?, inline + 816);
    assert_eq!(
        weight(Collections::List([0; 100].into()))?,
        inline + 100 * 32
    );
    assert_eq!(
        weight(Collections::Wide(vec![Lopsided::Empty; 10]))?,
        inline + 10 * 264 + 16
    );
    Ok(())
}

/// A committed index of 2,000 points in 12 dimensions with 16 KB each, and a budget of 1 MiB.
fn large_index() -> Result<DurableXTree<Vec<u64>>> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let options = xtree::Options::new(12).memory_budget(1 << 20).fanout(64);
    let index = DurableXTree::open_in(&volume, "index", options)?;
    let coordinate = |seed: u64| {
        (seed
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(29)
            .wrapping_mul(0xbf58_476d_1ce4_e5b9)
            >> 40) as f64
    };
    let points = Vec::from_iter((0..2000 * 12).map(coordinate));
    let payloads = (0..).map(|number| [vec![number], vec![0; 1999]].concat());
    index.bulk_load(points.chunks(12).map(Rect::point).zip(payloads))?;
    index.persist()?;
    index.snapshot()
}

#[test]
fn a_query_holds_little_beyond_the_budget_however_many_leaves_it_opens() -> Result<()> {
    const BUDGET_AND_A_FEW_LEAVES: u64 = 8 << 20;
    let index = large_index()?;
    let mut numbers = Vec::new();
    let by_region = peak_of(|| {
        let reader = index.read()?;
        (reader.iter()).try_for_each(|entry| entry.map(|it| numbers.push(it.payload()[0])))
    });
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(0..2000));

    let nearest = |index: &DurableXTree<Vec<u64>>| -> Result<Vec<(f64, u64)>> {
        let reader = index.read()?;
        let hits = reader.nearest(&[8e6; 12])?.take(200);
        hits.map(|hit| hit.map(|(distance, entry)| (distance, entry.payload()[0])))
            .collect()
    };
    let mut found = Vec::new();
    let by_distance = peak_of(|| nearest(&index).map(|hits| found = hits));
    index.set_memory_budget(u64::MAX)?;
    assert_eq!(found, nearest(&index)?);
    assert!(by_region < BUDGET_AND_A_FEW_LEAVES, "{by_region}");
    assert!(by_distance < BUDGET_AND_A_FEW_LEAVES, "{by_distance}");
    Ok(())
}

#[test]
fn an_index_counts_about_what_it_holds() -> Result<()> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let index = DurableXTree::open_in(&volume, "index", xtree::Options::new(2))?;
    for number in 0..2000 {
        let mut payload = Vec::with_capacity(1000);
        payload.extend([0u64; 20]);
        index.insert(Rect::point(&[number.into(), 0.0]), payload)?;
    }
    let dirty_bytes = index.counters().dirty_bytes;
    index.persist()?;
    let (counted, before) = (index.counters().memory_bytes, HELD.get());
    index.set_memory_budget(0)?;
    let ratio = (before - HELD.get()) as f64 / counted as f64;
    assert!(TOLERANCE.contains(&ratio), "{ratio:.2} times its count");
    assert_eq!(counted, dirty_bytes);
    Ok(())
}

#[test]
fn a_transactions_memory_follows_the_keys_that_it_has_changed() -> Result<()> {
    let map = PersistentTreapMap::with_store(MemoryStore::new())?;
    map.append_sorted((0..100).map(|key: u32| (key, vec![0u64])))?;
    let peak = |rounds| {
        peak_of(|| {
            let undone = map.transaction(|map| {
                for key in (0..rounds).flat_map(|_| 0..100) {
                    map.insert(key, vec![1])?;
                    map.update(&key, |_| vec![2])?;
                    map.remove(&key)?;
                    map.insert(key, vec![3])?;
                }
                Err::<(), _>(Error::NotFound)
            });
            assert!(matches!(undone, Err(Error::NotFound)));
            Ok(())
        })
    };
    let (once, often) = (peak(1), peak(100));
    assert!(often < once * 3 / 2, "{once} bytes grew to {often}");
    assert!(
        map.iter()
            .map(Result::unwrap)
            .eq((0..100).map(|key| (key, vec![0])))
    );
    Ok(())
}
