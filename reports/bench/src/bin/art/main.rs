//! Compares the adaptive radix tree with holt, redb and LMDB on path-shaped keys.

mod contenders;
mod trial;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use contenders::Engine;
use serde_json::json;
use treefall_engine::art::Durability;
use trial::{Operation, Workload};

/// Compares the adaptive radix tree with holt, redb and LMDB, and prints a table.
///
/// Each ratio is the other's cost over ours, so higher is better. It exits with 1 if a target is
/// missed. holt slows sharply as it grows, so it is compared at a tenth of the keys.
#[derive(Parser)]
struct Arguments {
    /// How many keys are loaded.
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(100..))]
    keys: u64,
    /// How often each engine is loaded and timed. The engines take turns.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The seconds after which a load is given up.
    #[arg(long, default_value_t = 120)]
    patience: u64,
    /// Leaves out the peers.
    #[arg(long)]
    alone: bool,
    /// Prints an array of rows with `name`, `peer`, `ratio` and `target`.
    #[arg(long)]
    json: bool,
    /// Where the files go for the time being.
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    directory: PathBuf,
}

/// An engine, whether its unsynced puts reach the operating system, and a number of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Setup(Engine, bool, u64);

/// The nanoseconds of each round.
#[derive(Default)]
struct Times(BTreeMap<(Setup, Operation), Vec<f64>>);

/// The least, the median and the most.
type Spread = [f64; 3];

impl Times {
    fn spread(&self, setup: Setup, operation: Operation) -> Option<Spread> {
        let mut times = self.0.get(&(setup, operation))?.clone();
        times.sort_by(f64::total_cmp);
        Some([0, times.len() / 2, times.len() - 1].map(|place| times[place]))
    }
}

struct Row {
    name: String,
    peer: String,
    ours: Option<Spread>,
    theirs: Option<Spread>,
    target: Option<f64>,
}

impl Row {
    fn ratio(&self) -> Option<f64> {
        Some(self.theirs?[1] / self.ours?[1])
    }

    fn is_missed(&self) -> bool {
        self.target
            .is_some_and(|target| self.ratio().is_none_or(|ratio| ratio < target))
    }
}

const TARGETS: [(Operation, &str, f64); 4] = [
    (Operation::Get, "warm get", 1.0),
    (Operation::Put, "put, unsynced", 1.5),
    (Operation::SyncedPut, "put, synced", 1.5),
    (Operation::List, "delimiter listing, for each name", 1.0),
];

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    let (many, few) = (arguments.keys, arguments.keys / 10);
    let peers = [
        (Engine::Holt, few),
        (Engine::Redb, many),
        (Engine::Lmdb, many),
    ];
    let peers = peers.map(|(peer, keys)| Setup(peer, peer.unsynced() == Durability::Written, keys));
    let peers = &peers[..if arguments.alone { 0 } else { peers.len() }];
    let ours = [(false, few), (false, many), (true, many)];
    let ours = ours.map(|(written, keys)| Setup(Engine::Art, written, keys));

    let times = measure(&arguments, &[&ours, peers].concat())?;
    let mut rows = Vec::new();
    for (operation, name, target) in TARGETS {
        rows.extend(
            peers
                .iter()
                .map(|&theirs @ Setup(peer, written, keys)| Row {
                    name: format!("art: {name}, {keys} keys"),
                    peer: peer.name().to_owned(),
                    ours: times.spread(Setup(Engine::Art, written, keys), operation),
                    theirs: times.spread(theirs, operation),
                    target: Some(target),
                }),
        );
        rows.push(Row {
            name: format!("art: {name}, {many} keys"),
            peer: format!("itself at {few} keys"),
            ours: times.spread(ours[1], operation),
            theirs: times.spread(ours[0], operation),
            target: Some(0.5),
        });
    }
    rows.push(Row {
        name: format!("art: warm get on two threads, {many} keys"),
        peer: "itself on one".to_owned(),
        ours: times.spread(ours[1], Operation::GetOnTwoThreads),
        theirs: times.spread(ours[1], Operation::Get),
        target: None,
    });
    match arguments.json {
        true => print_json(&rows),
        false => print_table(&rows),
    }
    Ok(ExitCode::from(u8::from(rows.iter().any(Row::is_missed))))
}

fn measure(arguments: &Arguments, setups: &[Setup]) -> Result<Times> {
    let (mut times, mut workloads) = (Times::default(), BTreeMap::new());
    let patience = Duration::from_secs(arguments.patience);
    for _ in 0..arguments.rounds {
        for &setup @ Setup(engine, written, keys) in setups {
            let workload = workloads.entry(keys).or_insert_with(|| Workload::new(keys));
            let durability = if written {
                Durability::Written
            } else {
                Durability::Buffered
            };
            let timed = workload.time(engine, durability, &arguments.directory, patience)?;
            for (operation, nanoseconds) in timed.into_iter().flatten() {
                times
                    .0
                    .entry((setup, operation))
                    .or_default()
                    .push(nanoseconds);
            }
        }
    }
    Ok(times)
}

fn print_json(rows: &[Row]) {
    let object = |row: &Row| {
        json!({
            "name": row.name, "peer": row.peer, "ratio": row.ratio(), "target": row.target,
            "ours_ns": row.ours, "peer_ns": row.theirs,
        })
    };
    println!(
        "{:#}",
        serde_json::Value::from_iter(rows.iter().map(object))
    );
}

fn print_table(rows: &[Row]) {
    let time = |spread: Option<Spread>| match spread {
        Some([least, median, most]) => format!("{median:.0} ({least:.0}–{most:.0})"),
        None => "did not finish".to_owned(),
    };
    let figure =
        |figure: Option<f64>| figure.map_or("–".to_owned(), |figure| format!("{figure:.2}"));
    println!("| Operation | Beside | Ours, ns | Theirs, ns | Ratio | Target |");
    println!("|---|---|--:|--:|--:|--:|");
    for row in rows {
        println!(
            "| {} | {} | {} | {} | {} | {}{} |",
            row.name,
            row.peer,
            time(row.ours),
            time(row.theirs),
            figure(row.ratio()),
            figure(row.target),
            if row.is_missed() { ", **missed**" } else { "" },
        );
    }
}
