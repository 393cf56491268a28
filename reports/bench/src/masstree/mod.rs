//! The MassTree beside the `masstree` crate, crossbeam-skiplist and `RwLock<BTreeMap>`.

mod contenders;
mod trial;

use anyhow::Result;
use contenders::{Crate, Locked, Ours, Skiplist};
use trial::{Operation, Shape, Timed, Workload};

use crate::costs::Costs;
use crate::row::Row;
use crate::{Bench, Suite};

pub const SUITE: Suite = Suite {
    name: "masstree",
    title: "The MassTree",
    method: "A million random keys, of 8 bytes, of 16, or of 16 after a shared prefix of 48, with \
             8-byte values that both MassTrees keep inline. The skip list and the `BTreeMap` have \
             boxed keys, and all use the system's allocator. Each call pins or locks by itself. All \
             four are loaded, and then take turns, with four passes of gets in each round. The \
             mix is nine gets and an insert of a new key. A scan reads the keys of 100 entries from \
             a random start, and is timed for one entry. On two threads, a cost is the time that \
             passes over the operations of both. Under the shared prefix, the time that the \
             `masstree` crate takes for a scan grows with the map, so those ratios say little.",
    measure,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Map {
    Ours,
    Crate,
    Skiplist,
    Locked,
}

const SHAPES: [(Shape, &str); 3] = [
    (Shape::Eight, "8-byte keys"),
    (Shape::Sixteen, "16-byte keys"),
    (Shape::SharedPrefix, "shared prefix"),
];
const THREADS: [(usize, &str); 2] = [(1, "one thread"), (2, "two threads")];
/// Gets leave a map as it was, and a pass is brief, so each load is used for several.
const GET_PASSES: usize = 2;
/// Each with its target beside the peers that are no MassTree.
const OPERATIONS: [(Operation, &str, Option<f64>); 4] = [
    (Operation::Get, "get", Some(2.0)),
    (Operation::Insert, "insert", Some(2.0)),
    (Operation::Mix, "90/10 mix", None),
    (Operation::Scan, "scan", None),
];

fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let mut costs = Costs::new();
    for (shape, _) in SHAPES {
        let workload = Workload::new(shape, bench.scaled(1_000_000));
        for (threads, _) in (0..bench.rounds).flat_map(|_| THREADS) {
            let maps: [(Map, &dyn Timed); 4] = [
                (Map::Ours, &Ours::new()),
                (Map::Crate, &Crate::new()),
                (Map::Skiplist, &Skiplist::new()),
                (Map::Locked, &Locked::default()),
            ];
            let mut time = |operation, threads| {
                maps.iter().try_for_each(|(name, map)| {
                    let nanoseconds = map.time(operation, &workload, threads)?;
                    costs.add((*name, operation, shape, threads), nanoseconds);
                    anyhow::Ok(())
                })
            };
            time(Operation::Insert, threads)?;
            for (readers, _) in [THREADS; GET_PASSES].concat() {
                time(Operation::Get, readers)?;
            }
            time(Operation::Scan, threads)?;
            time(Operation::Mix, threads)?;
        }
    }

    let mut rows = Vec::new();
    for (operation, verb, target) in OPERATIONS {
        for (shape, keys) in SHAPES {
            let cost = |map, threads| costs.of((map, operation, shape, threads));
            for (threads, on) in THREADS {
                for (map, peer, target) in [
                    (Map::Crate, "the `masstree` crate", Some(1.0)),
                    (Map::Skiplist, "crossbeam-skiplist", target),
                    (Map::Locked, "`RwLock<BTreeMap>`", target),
                ] {
                    let costs = [cost(Map::Ours, threads), cost(map, threads)];
                    rows.push(Row::new(
                        format!("{verb}, {keys}, {on}"),
                        peer,
                        costs,
                        target,
                    ));
                }
            }
            if operation == Operation::Get {
                let costs = [cost(Map::Ours, 2), cost(Map::Ours, 1)];
                let name = format!("{verb}, {keys}, two threads");
                rows.push(Row::new(name, "itself on one", costs, 1.8));
            }
        }
    }
    Ok(rows)
}
