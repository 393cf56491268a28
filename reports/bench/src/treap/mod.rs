//! The persistent treap on a real file, beside redb and LMDB.

mod contenders;

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use contenders::{AMPLE_CACHE_BYTES, Contender, Key, Lmdb, Treap, Value, value};
use serde_bytes::ByteBuf;
use treefall_engine::treap::PersistentTreapMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::costs::{Costs, each, timed, warm};
use crate::row::{Place, Row, Unit};
use crate::{Bench, Suite};

pub const SUITE: Suite = Suite {
    name: "treap",
    title: "The treap",
    method: "A million random 16-byte keys with 100-byte values, on a real file. Caches hold \
             everything, except in the row that says otherwise, where each has a tenth of the keys' and values' \
             bytes; the treap gives a third of that to its store. The load in random order is one \
             commit, and the later commits insert new keys. From sorted input the treap has \
             `append_sorted` and a budget of 16 MiB, and redb has one transaction and its cursor, \
             which is its quickest way. Gets and the scan borrow each value, and the peers make all \
             their gets in one transaction. redb is compacted with `Maximum`. Cold gets are the \
             first 10,000 after opening. The file is always in the kernel's cache. The last row is \
             of 1,200 random keys, with the default settings and no compaction.",
    measure,
};

const SINGLE_COMMITS: usize = 500;
const LARGE_COMMITS: usize = 30;
const LARGE_COMMIT_KEYS: usize = 1000;
const COLD_GETS: usize = 10_000;
const LARGE_VALUES: usize = 1200;
const LARGE_VALUE_BYTES: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Engine {
    Treap,
    Redb,
    Lmdb,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Figure {
    CommitOfOne,
    LargeCommit,
    Load,
    SortedLoad,
    /// One key after another, as if they were in no order.
    SortedInserts,
    Get,
    Scan,
    FileSize,
    Open,
    ColdGet,
    CrampedGet,
    FileOfLargeValues,
    /// The bytes of those values alone.
    LargeValues,
}

/// Each with its target beside redb, and if it is compared with LMDB then where, and with what target.
type Comparison = (
    Figure,
    &'static str,
    Option<f64>,
    Option<(Place, Option<f64>)>,
);

const SHOWN: Option<(Place, Option<f64>)> = Some((Place::Page, None));
const HIDDEN: Option<(Place, Option<f64>)> = Some((Place::Json, None));

#[rustfmt::skip]
const FIGURES: [Comparison; 10] = [
    (Figure::CommitOfOne, "commit of one key", Some(1.5), Some((Place::Page, Some(1.5)))),
    (Figure::LargeCommit, "commit of 1,000 keys", Some(2.0), Some((Place::Json, Some(2.0)))),
    (Figure::Load, "load in random order, for each key", None, HIDDEN),
    (Figure::SortedLoad, "load from sorted input, for each key", Some(1.0), HIDDEN),
    (Figure::Get, "warm get", None, SHOWN),
    (Figure::Scan, "warm scan, for each key", Some(1.0), HIDDEN),
    (Figure::FileSize, "file size after compaction", Some(0.8), None),
    (Figure::Open, "open", Some(1.0), HIDDEN),
    (Figure::ColdGet, "cold get", Some(0.6), SHOWN),
    (Figure::CrampedGet, "get with a cache of a tenth", Some(0.6), None),
];

fn key(number: usize) -> Key {
    xxh3_128(&number.to_le_bytes()).to_be_bytes()
}

fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let count = bench.scaled(1_000_000);
    let later = SINGLE_COMMITS + LARGE_COMMITS * LARGE_COMMIT_KEYS;
    let keys = Vec::from_iter((0..count + later).map(key));
    let (loaded, later) = keys.split_at(count);
    let sought = Vec::from_iter(
        loaded[..count / 5]
            .iter()
            .map(|it| key(xxh3_64(it) as usize % count)),
    );
    let mut sorted = loaded.to_vec();
    sorted.sort_unstable();
    let input = Input {
        loaded,
        sorted: &sorted,
        later,
        sought: &sought,
    };
    let mut costs = Costs::new();
    for _ in 0..bench.rounds {
        for (engine, trial) in [
            (Engine::Treap, trial::<Treap> as fn(_, _) -> _),
            (Engine::Redb, trial::<redb::Database>),
            (Engine::Lmdb, trial::<Lmdb>),
        ] {
            for (figure, cost) in trial(&input, bench.directory.as_path())? {
                costs.add((engine, figure), cost);
            }
        }
        let directory = tempfile::tempdir_in(&bench.directory)?;
        let redb = <redb::Database as Contender>::open(directory.path(), AMPLE_CACHE_BYTES)?;
        let cost = timed(count, || redb.commit(&sorted))?;
        costs.add((Engine::Redb, Figure::SortedInserts), cost);
    }

    costs.add(
        (Engine::Treap, Figure::FileOfLargeValues),
        file_of_large_values(&bench.directory)?,
    );
    costs.add(
        (Engine::Treap, Figure::LargeValues),
        (LARGE_VALUES * LARGE_VALUE_BYTES) as f64,
    );

    let pair = |figure, peer| [Engine::Treap, peer].map(|engine| costs.of((engine, figure)));
    let mut rows = Vec::new();
    for (figure, name, target, beside_lmdb) in FIGURES {
        let mut row = Row::new(name, "redb", pair(figure, Engine::Redb), target);
        if figure == Figure::FileSize {
            row.unit = Unit::Bytes;
        }
        rows.push(row);
        if figure == Figure::SortedLoad {
            let [ours, _] = pair(figure, Engine::Redb);
            let costs = [ours, costs.of((Engine::Redb, Figure::SortedInserts))];
            rows.push(Row::new(name, "redb's plain inserts", costs, None));
        }
        rows.extend(beside_lmdb.map(|(place, target)| {
            Row::new(name, "LMDB", pair(figure, Engine::Lmdb), target).at(place)
        }));
    }
    let sizes =
        [Figure::FileOfLargeValues, Figure::LargeValues].map(|it| costs.of((Engine::Treap, it)));
    let name = "file size with 100 KB values, one in each commit";
    rows.push(Row {
        unit: Unit::Bytes,
        ..Row::new(name, "the values' bytes", sizes, 0.8)
    });
    Ok(rows)
}

/// It is the same in each round, so it is measured once.
fn file_of_large_values(parent: &Path) -> Result<f64> {
    let directory = tempfile::tempdir_in(parent)?;
    let path = directory.path().join("treap");
    let map = PersistentTreapMap::open(&path)?;
    for number in 0..LARGE_VALUES {
        map.insert(key(number), ByteBuf::from(vec![7; LARGE_VALUE_BYTES]))?;
        map.persist()?;
    }
    Ok(path.metadata()?.len() as f64)
}

struct Input<'a> {
    loaded: &'a [Key],
    /// The same keys.
    sorted: &'a [Key],
    later: &'a [Key],
    sought: &'a [Key],
}

fn trial<C: Contender>(input: &Input<'_>, parent: &Path) -> Result<Vec<(Figure, f64)>> {
    let &Input {
        loaded,
        sorted,
        later,
        sought,
    } = input;
    let sum = |keys: &[Key]| {
        keys.iter()
            .map(|key| u64::from(value(key)[99]))
            .sum::<u64>()
    };
    let is_right = |found: u64, expected| {
        ensure!(found == expected, "a value is wrong");
        Ok(())
    };
    let directory = tempfile::tempdir_in(parent)?;
    let mut engine = C::open(directory.path(), AMPLE_CACHE_BYTES)?;
    let mut costs = vec![(Figure::Load, timed(loaded.len(), || engine.commit(loaded))?)];

    let (all, some) = (sum(loaded), sum(sought));
    let get = warm(sought.len(), || is_right(engine.get_all(sought)?, some))?;
    let scan = warm(loaded.len(), || is_right(engine.scan()?, all))?;
    costs.extend([(Figure::Get, get), (Figure::Scan, scan)]);

    let (singles, large) = later.split_at(SINGLE_COMMITS);
    for (figure, keys, size) in [
        (Figure::CommitOfOne, singles, 1),
        (Figure::LargeCommit, large, LARGE_COMMIT_KEYS),
    ] {
        let commit_all = || keys.chunks(size).try_for_each(|keys| engine.commit(keys));
        costs.push((figure, timed(keys.len() / size, commit_all)?));
    }
    let file = engine.compact(directory.path())?;
    drop(engine);
    costs.push((Figure::FileSize, file.metadata()?.len() as f64));

    let start = Instant::now();
    let engine = C::open(directory.path(), AMPLE_CACHE_BYTES)?;
    costs.push((Figure::Open, each(start, 1)));
    let (cold, expected) = (&sought[..COLD_GETS], sum(&sought[..COLD_GETS]));
    let get = timed(COLD_GETS, || is_right(engine.get_all(cold)?, expected))?;
    costs.push((Figure::ColdGet, get));
    is_right(engine.get_all(later)?, sum(later))?;
    drop(engine);

    let tenth = loaded.len() * (size_of::<Key>() + size_of::<Value>()) / 10;
    let engine = C::open(directory.path(), tenth)?;
    let fewer = &sought[..sought.len() / 2];
    let expected = sum(fewer);
    let get = warm(fewer.len(), || is_right(engine.get_all(fewer)?, expected))?;
    costs.push((Figure::CrampedGet, get));
    drop((engine, directory));

    let directory = tempfile::tempdir_in(parent)?;
    let engine = C::open(directory.path(), AMPLE_CACHE_BYTES)?;
    let load = timed(sorted.len(), || engine.append(sorted))?;
    costs.push((Figure::SortedLoad, load));
    is_right(engine.scan()?, all).map(|()| costs)
}
