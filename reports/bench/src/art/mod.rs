//! The adaptive radix tree beside holt, redb and LMDB, on path-shaped keys.

mod contenders;
mod trial;

use std::time::Duration;

use anyhow::Result;
use contenders::Engine;
use treefall_engine::art::Durability;
use trial::{Operation, Workload};

use crate::costs::Costs;
use crate::row::{Place, Row};
use crate::{Bench, Suite};

pub const SUITE: Suite = Suite {
    name: "art",
    title: "The adaptive radix tree",
    method: "A million keys like `bucket07/dir123/file0001e240` in random order, with 32-byte values. \
             Caches hold everything, except in the last row, where each has a tenth of the keys' \
             and values' bytes. Each put is committed by itself. An unsynced put reaches the operating \
             system beside LMDB and stays in the process beside redb, as theirs do, and its time \
             includes checkpoints and one sync at the end. A listing rolls each bucket's keys up \
             into its directories, and a B-tree seeks past each.",
    measure,
};

/// A load that takes longer is given up.
const PATIENCE: Duration = Duration::from_secs(120);

const TARGETS: [(Operation, &str, f64); 4] = [
    (Operation::Get, "warm get", 1.0),
    (Operation::Put, "put, unsynced", 1.5),
    (Operation::SyncedPut, "put, synced", 1.5),
    (Operation::List, "delimiter listing, for each name", 1.0),
];

/// An engine, whether its unsynced puts reach the operating system, and a number of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Setup(Engine, bool, usize);

fn measure(bench: &Bench) -> Result<Vec<Row>> {
    let (many, few) = (bench.scaled(1_000_000), bench.scaled(100_000));
    // holt slows sharply as it grows, so it is compared at a tenth of the keys.
    let peers = [
        (Engine::Holt, few),
        (Engine::Redb, many),
        (Engine::Lmdb, many),
    ];
    let peers = peers.map(|(peer, keys)| Setup(peer, peer.unsynced() == Durability::Written, keys));
    let ours = [(false, few), (false, many), (true, many)];
    let ours = ours.map(|(written, keys)| Setup(Engine::Art, written, keys));

    let workloads = [few, many].map(|keys| Workload::new(keys as u64));
    let mut costs = Costs::new();
    for _ in 0..bench.rounds {
        for &setup @ Setup(engine, written, keys) in ours.iter().chain(&peers) {
            if keys == few && !bench.json {
                continue;
            }
            let durability = match written {
                true => Durability::Written,
                false => Durability::Buffered,
            };
            let workload = &workloads[usize::from(keys == many)];
            let timed = workload.time(engine, durability, &bench.directory, PATIENCE)?;
            for (operation, nanoseconds) in timed.into_iter().flatten() {
                costs.add((setup, operation), nanoseconds);
            }
        }
    }

    let mut rows = Vec::new();
    for (operation, name, target) in TARGETS {
        let pair = |setups: [Setup; 2]| setups.map(|setup| costs.of((setup, operation)));
        for theirs @ Setup(peer, written, keys) in peers {
            let costs = pair([Setup(Engine::Art, written, keys), theirs]);
            let (name, place) = match (peer, operation) {
                (Engine::Holt, _) => (format!("{name}, {keys} keys"), Place::Json),
                (Engine::Lmdb, Operation::List) => (name.to_owned(), Place::Json),
                _ => (name.to_owned(), Place::Page),
            };
            rows.push(Row::new(name, peer.name(), costs, target).at(place));
        }
        let (name, peer) = (
            format!("{name}, {many} keys"),
            format!("itself at {few} keys"),
        );
        rows.push(Row::new(name, peer, pair([ours[1], ours[0]]), 0.5).at(Place::Json));
    }
    let gets = [Operation::GetOnTwoThreads, Operation::Get].map(|it| costs.of((ours[1], it)));
    let name = format!("warm get on two threads, {many} keys");
    rows.push(Row::new(name, "itself on one", gets, None).at(Place::Json));
    let gets = [ours[1], peers[1]].map(|setup| costs.of((setup, Operation::CrampedGet)));
    rows.push(Row::new("get with a cache of a tenth", "redb", gets, 0.7));
    Ok(rows)
}
