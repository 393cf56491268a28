//! The MassTree beside the `masstree` crate, crossbeam-skiplist and `RwLock<BTreeMap>`.

mod contenders;
mod trial;

use anyhow::Result;
use contenders::{Crate, Locked, Ours, Skiplist};
use trial::{Operation, Shape, Timed, Workload};

use crate::costs::Costs;
use crate::row::{Place, Row};
use crate::{Bench, Suite};

pub const SUITE: Suite = Suite {
    name: "masstree",
    title: "The MassTree",
    method: "A million random keys, of 8 bytes, of 16, or of 16 after a shared prefix of 48, with \
             8-byte values that both MassTrees keep inline. The `BTreeMap` has boxed keys. All use \
             the system's allocator, and the crate has seize's `fast-barrier`, which ours does not \
             use. Each call pins or locks by itself. All are loaded, and then take turns, with four \
             passes of gets in each round. A scan reads the keys of 100 entries from \
             a random start, and is timed for one entry. On two threads, a cost is the time that \
             passes over the operations of both.",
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

/// Under a shared prefix the crate's scans slow down as the map grows, which says nothing about ours.
fn is_comparable(map: Map, operation: Operation, shape: Shape) -> bool {
    (map, operation, shape) != (Map::Crate, Operation::Scan, Shape::SharedPrefix)
}

fn place(map: Map, operation: Operation, shape: Shape, threads: usize) -> Place {
    use Operation::*;
    Place::page_if(matches!(
        (map, operation, shape, threads),
        (Map::Crate, Get, _, 1)
            | (Map::Crate | Map::Locked, Get | Insert, Shape::Sixteen, 2)
            | (Map::Crate, Scan, Shape::Sixteen, 1)
    ))
}

fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let mut costs = Costs::new();
    for (shape, _) in SHAPES {
        let workload = Workload::new(shape, bench.scaled(1_000_000));
        for (threads, _) in (0..bench.rounds).flat_map(|_| THREADS) {
            let all: [(Map, &dyn Timed); 4] = [
                (Map::Ours, &Ours::new()),
                (Map::Crate, &Crate::new()),
                (Map::Skiplist, &Skiplist::new()),
                (Map::Locked, &Locked::default()),
            ];
            let mut time = |operation, threads| {
                let is_wanted = |&&(map, _): &&(Map, _)| {
                    let has_rows = matches!(
                        (map, shape),
                        (Map::Ours | Map::Crate, _) | (Map::Locked, Shape::Sixteen)
                    );
                    (has_rows || bench.json) && is_comparable(map, operation, shape)
                };
                all.iter().filter(is_wanted).try_for_each(|(name, map)| {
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
                let beside_crate = if operation == Operation::Get {
                    1.1
                } else {
                    1.0
                };
                for (map, peer, target) in [
                    (Map::Crate, "the `masstree` crate", Some(beside_crate)),
                    (Map::Skiplist, "crossbeam-skiplist", target),
                    (Map::Locked, "`RwLock<BTreeMap>`", target),
                ] {
                    let costs = [cost(Map::Ours, threads), cost(map, threads)];
                    let row = Row::new(format!("{verb}, {keys}, {on}"), peer, costs, target);
                    let row = row.at(place(map, operation, shape, threads));
                    rows.extend(is_comparable(map, operation, shape).then_some(row));
                }
            }
            if operation == Operation::Get {
                let costs = [cost(Map::Ours, 2), cost(Map::Ours, 1)];
                let name = format!("{verb}, {keys}, two threads");
                rows.push(Row::new(name, "itself on one", costs, 1.8).at(Place::Json));
            }
        }
    }
    Ok(rows)
}
