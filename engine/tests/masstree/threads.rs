//! Real threads. `TREEFALL_STRESS_ROUNDS` makes the run longer, as for a sanitizer.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::thread;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use treefall_engine::masstree::{MassTree, MassTreeIndex};

const WRITERS: usize = 4;
const KEYS: usize = 400;

/// Short keys, keys that share layers, and keys with suffixes on the heap.
fn key(number: usize) -> Vec<u8> {
    let group = number / 20;
    let prefix = &"a prefix that is shared by several"[..group % 4 * 9];
    let ending = &"and an ending of its own"[..number % 3 * 11];
    format!("{group:02}{prefix}{number:03}{ending}").into()
}

/// A copy of its key, which counts itself.
struct Value(Vec<u8>, u64, &'static AtomicIsize);

impl Drop for Value {
    fn drop(&mut self) {
        self.2.fetch_sub(1, Relaxed);
    }
}

/// Each writer owns every fifth key, and so knows what it must find. The rest are never written.
fn stress<const WIDTH: usize>(alive: &'static AtomicIsize) {
    let rounds = std::env::var("TREEFALL_STRESS_ROUNDS").map_or(20, |it| it.parse().unwrap());
    let value = |key: &[u8], stamp| {
        alive.fetch_add(1, Relaxed);
        Value(key.to_vec(), stamp, alive)
    };
    let tree = MassTree::<Value, WIDTH>::default();
    // These are far apart, so that leaves and layers between them come and go.
    let constant = Vec::from_iter((WRITERS..KEYS).step_by(65).map(key));
    constant
        .iter()
        .for_each(|key| _ = tree.insert(key, value(key, 0)).unwrap());

    let write = |writer: usize| {
        let (mut rng, mut model) = (ChaCha8Rng::seed_from_u64(writer as u64), BTreeMap::new());
        for stamp in 0..rounds * 1000 {
            let key = key(rng.next_u32() as usize % (KEYS / 5) * 5 + writer);
            let is_filling = stamp / 500 % 2 == 0;
            let (found, expected) = match rng.next_u32() % 16 {
                0 => (tree.get(&key), model.get(&key).copied()),
                _ if is_filling => (
                    tree.insert(&key, value(&key, stamp)).unwrap(),
                    model.insert(key, stamp),
                ),
                _ => (tree.remove(&key), model.remove(&key)),
            };
            assert_eq!(found.map(|value| value.1), expected);
        }
        model
    };
    let scan = |reverse| {
        let pinned = tree.pin();
        let mut pairs = match reverse {
            true => Vec::from_iter(pinned.iter().rev()),
            false => Vec::from_iter(pinned.iter()),
        };
        if reverse {
            pairs.reverse();
        }
        assert!(pairs.is_sorted_by(|a, b| a.0 < b.0));
        assert!(pairs.iter().all(|(key, value)| *key == value.0));
        for key in &constant {
            assert!(pairs.binary_search_by(|pair| pair.0.cmp(key)).is_ok());
            assert!(pinned.get(key).is_some());
        }
        pairs.len()
    };
    let left = thread::scope(|scope| {
        let writers = Vec::from_iter((0..WRITERS).map(|it| scope.spawn(move || write(it))));
        while !writers.iter().all(|writer| writer.is_finished()) {
            scan(false);
            scan(true);
        }
        let models = writers.into_iter().map(|writer| writer.join().unwrap());
        models.map(|model| model.len()).sum::<usize>() + constant.len()
    });
    assert_eq!((scan(false), tree.len()), (left, left));
    drop(tree);
    assert_eq!(alive.load(Relaxed), 0);
}

#[test]
fn writers_and_a_scanner_share_a_narrow_tree() {
    static ALIVE: AtomicIsize = AtomicIsize::new(0);
    stress::<3>(&ALIVE);
}

#[test]
fn writers_and_a_scanner_share_a_full_width_tree() {
    static ALIVE: AtomicIsize = AtomicIsize::new(0);
    stress::<15>(&ALIVE);
}

#[test]
fn no_update_is_lost_and_one_insert_wins() {
    let (counts, winners) = (MassTreeIndex::new(), MassTree::new());
    let run = |thread: usize| {
        let call = |number| {
            let add = |count: Option<u64>| Some(count.unwrap_or(0) + 1);
            counts.update(key(number % 4), add).unwrap();
            *winners.get_or_insert_with(key(number), || thread).unwrap()
        };
        Vec::from_iter((0..20_000).map(call))
    };
    let [first, second] = thread::scope(|scope| {
        let threads = [0, 1].map(|thread| scope.spawn(move || run(thread)));
        threads.map(|thread| thread.join().unwrap())
    });
    assert_eq!(first, second);
    assert!(counts.pin().iter().map(|(_, count)| count).eq([10_000; 4]));
}
