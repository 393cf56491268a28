//! The persistent treap on a real file, beside redb and LMDB.

mod contenders;
mod fallback;

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use contenders::{Contender, Key, Lmdb, Treap, value};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::costs::{Costs, each, timed, warm};
use crate::row::{Row, Unit};
use crate::{Bench, Suite};

pub const SUITE: Suite = Suite {
    name: "treap",
    title: "The treap",
    method: "A million random 16-byte keys with 100-byte values, on a real file, with caches that hold \
             everything. The load is one commit, and the later commits insert new keys. Gets and the \
             scan borrow each value, and the peers make all their gets in one transaction. Cold gets \
             are the first 10,000 after opening, with the file in the kernel's cache. The last row \
             times the commit alone, of a tenth of the keys.",
    measure,
};

const SINGLE_COMMITS: usize = 500;
const LARGE_COMMITS: usize = 30;
const LARGE_COMMIT_KEYS: usize = 1000;
const COLD_GETS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Engine {
    Treap,
    TreapByFallback,
    Redb,
    Lmdb,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Figure {
    CommitOfOne,
    LargeCommit,
    Load,
    Get,
    Scan,
    FileSize,
    Open,
    ColdGet,
    Persist,
}

/// Each with its targets beside redb and beside LMDB.
const FIGURES: [(Figure, &str, [Option<f64>; 2]); 8] = [
    (Figure::CommitOfOne, "commit of one key", [Some(1.5); 2]),
    (Figure::LargeCommit, "commit of 1,000 keys", [Some(2.0); 2]),
    (
        Figure::Load,
        "load and commit, for each key",
        [Some(1.0), None],
    ),
    (Figure::Get, "warm get", [Some(0.6), None]),
    (Figure::Scan, "warm scan, for each key", [Some(0.6), None]),
    (
        Figure::FileSize,
        "file size after compaction",
        [Some(0.8), None],
    ),
    (Figure::Open, "open", [None; 2]),
    (Figure::ColdGet, "cold get", [None; 2]),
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
    let mut costs = Costs::new();
    for _ in 0..bench.rounds {
        for (engine, trial) in [
            (Engine::Treap, trial::<Treap> as fn(_, _, _, _) -> _),
            (Engine::Redb, trial::<redb::Database>),
            (Engine::Lmdb, trial::<Lmdb>),
        ] {
            for (figure, cost) in trial(loaded, later, &sought[..], bench.directory.as_path())? {
                costs.add((engine, figure), cost);
            }
        }
        let [batch, singles] = fallback::time(&loaded[..count / 10], &bench.directory)?;
        costs.add((Engine::Treap, Figure::Persist), batch);
        costs.add((Engine::TreapByFallback, Figure::Persist), singles);
    }

    let pair = |figure, peer| [Engine::Treap, peer].map(|engine| costs.of((engine, figure)));
    let mut rows = Vec::new();
    for (figure, name, [beside_redb, beside_lmdb]) in FIGURES {
        let mut row = Row::new(name, "redb", pair(figure, Engine::Redb), beside_redb);
        if figure == Figure::FileSize {
            row.unit = Unit::Bytes;
            rows.push(row);
        } else {
            rows.extend([
                row,
                Row::new(name, "LMDB", pair(figure, Engine::Lmdb), beside_lmdb),
            ]);
        }
    }
    let costs = pair(Figure::Persist, Engine::TreapByFallback);
    rows.push(Row::new(
        "batch persist, for each key",
        "its single-write fallback",
        costs,
        3.0,
    ));
    Ok(rows)
}

fn trial<C: Contender>(
    loaded: &[Key],
    later: &[Key],
    sought: &[Key],
    parent: &Path,
) -> Result<Vec<(Figure, f64)>> {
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
    let mut engine = C::open(directory.path())?;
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
    let engine = C::open(directory.path())?;
    costs.push((Figure::Open, each(start, 1)));
    let (cold, expected) = (&sought[..COLD_GETS], sum(&sought[..COLD_GETS]));
    let get = timed(COLD_GETS, || is_right(engine.get_all(cold)?, expected))?;
    costs.push((Figure::ColdGet, get));
    is_right(engine.get_all(later)?, sum(later)).map(|()| costs)
}
