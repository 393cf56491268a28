//! Measures how well the memory budget is kept, for several types of payload. See `reports/footprint.md`.

#[path = "../memory.rs"]
mod memory;

use std::collections::{BTreeMap, HashMap, LinkedList};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use treefall_engine::art::{self, Art};
use treefall_engine::treap::{self, PersistentTreapMap};
use treefall_engine::xtree::{self, DurableXTree, Rect};
use treefall_engine::{Encoding, Volume};
use xxhash_rust::xxh3::xxh3_64;

const MIB: u64 = 1 << 20;
const BUDGET: u64 = 64 * MIB;
const PEAK_MAX: u64 = 2 * BUDGET + 32 * MIB;
/// A load commits whenever this much is dirty.
const DIRTY_BYTES_MAX: u64 = BUDGET / 4;

/// What a row measures, and its work, which is given a path that does not exist yet.
type Row = (&'static str, fn(&Path) -> Result<()>);

#[rustfmt::skip]
const ROWS: &[Row] = &[
    ("Treap, 300,000 small `serde_json::Value`s", |path| treap(path, 300_000, Encoding::SelfDescribing, document)),
    ("Treap, 300,000 `Vec<u64>`s of 100", |path| treap(path, 300_000, Encoding::Compact, |_| vec![1u64; 100])),
    ("Treap, a million pairs of short strings", |path| treap(path, 1_000_000, Encoding::Compact, |_| ("a".to_owned(), "b".to_owned()))),
    ("Treap, 500,000 arrays of 32 `u64`s", |path| treap(path, 500_000, Encoding::Compact, |_| [1u64; 32])),
    ("Treap, 200,000 `BTreeMap`s of a `HashMap` of a `LinkedList`", |path| treap(path, 200_000, Encoding::Compact, nested)),
    ("Treap, 200 `Vec<String>`s of 100,000", |path| treap(path, 200, Encoding::Compact, |_| vec![String::new(); 100_000])),
    ("Treap, five million updates of 1,000 keys in one transaction", updates),
    ("X-tree, 300,000 small `serde_json::Value`s", |path| xtree(path, 300_000, Encoding::SelfDescribing, document)),
    ("X-tree, 300,000 `Vec<u64>`s of 100", |path| xtree(path, 300_000, Encoding::Compact, |_| vec![1u64; 100])),
    ("Radix tree, two million values of 100 bytes", radix_tree),
];

/// Without arguments it prints the table. With a row's number and a path, it is that row's process.
fn main() -> Result<ExitCode> {
    if let [_, row, path] = &Vec::from_iter(std::env::args())[..] {
        ROWS[row.parse::<usize>()?].1(Path::new(path))?;
        println!("{}", memory::peak_resident_bytes()?);
        return Ok(ExitCode::SUCCESS);
    }
    let mut missed = false;
    println!(
        "| Work | Peak memory | {} MiB |\n|---|--:|---|",
        PEAK_MAX / MIB
    );
    for (number, (what, _)) in ROWS.iter().enumerate() {
        let directory = tempfile::tempdir()?;
        let output = Command::new(std::env::current_exe()?)
            .arg(number.to_string())
            .arg(directory.path().join("store"))
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "this row failed: {what}");
        let peak: u64 = String::from_utf8(output.stdout)?.trim().parse()?;
        missed |= peak > PEAK_MAX;
        let verdict = if peak > PEAK_MAX { "**missed**" } else { "met" };
        println!("| {what} | {} MiB | {verdict} |", peak.div_ceil(MIB));
    }
    Ok(ExitCode::from(u8::from(missed)))
}

fn document(number: u64) -> serde_json::Value {
    json!({ "id": number, "name": "oak", "tags": ["a", "b"], "at": { "x": 1, "y": 2 } })
}

fn nested(_: u64) -> BTreeMap<u8, HashMap<u8, LinkedList<u8>>> {
    [(0, [(0, [0; 10].into())].into())].into()
}

fn scrambled(number: u64) -> u64 {
    xxh3_64(&number.to_le_bytes())
}

/// Each of `count` numbers twice on average, in no order.
fn probes(count: u64) -> impl Iterator<Item = u64> {
    (count..3 * count).map(move |number| scrambled(number) % count)
}

fn treap<V: Serialize + DeserializeOwned>(
    path: &Path,
    count: u64,
    encoding: Encoding,
    payload: fn(u64) -> V,
) -> Result<()> {
    let options = treap::Options::new().encoding(encoding);
    let map = PersistentTreapMap::open_in(&Volume::open(path)?, "main", options)?;
    for number in 0..count {
        map.insert(number, payload(number))?;
        if map.counters().dirty_bytes > DIRTY_BYTES_MAX {
            map.persist()?;
        }
    }
    map.persist()?;
    for number in probes(count) {
        ensure!(map.contains_key(&number)?, "key {number} is lost");
    }
    Ok(())
}

fn updates(path: &Path) -> Result<()> {
    let map = PersistentTreapMap::open(path)?;
    map.append_sorted((0..1000u64).map(|key| (key, 0u64)))?;
    map.transaction(|map| {
        (0..5_000_000).try_for_each(|turn| map.update(&(turn % 1000), |it| it + 1).map(drop))
    })?;
    ensure!(map.get(&0)? == Some(5000), "an update is lost");
    Ok(())
}

fn xtree<V: Serialize + DeserializeOwned>(
    path: &Path,
    count: u64,
    encoding: Encoding,
    payload: fn(u64) -> V,
) -> Result<()> {
    let index = DurableXTree::open(path, xtree::Options::new(2).encoding(encoding))?;
    let point = |number| [(number / 500) as f64, (number % 500) as f64];
    for number in 0..count {
        index.insert(Rect::point(&point(number)), payload(number))?;
        if index.counters().dirty_bytes > DIRTY_BYTES_MAX {
            index.persist()?;
        }
    }
    index.persist()?;
    for point in probes(count).step_by(10).map(point) {
        let hits = index.read()?.intersecting(Rect::point(&point))?.count();
        ensure!(hits == 1, "{point:?} has {hits} entries");
    }
    Ok(())
}

fn radix_tree(path: &Path) -> Result<()> {
    const COUNT: u64 = 2_000_000;
    let options = art::Options::new().memory_budget(BUDGET);
    let tree = Art::open_with(path, options.durability(art::Durability::Buffered))?;
    (0..COUNT).try_for_each(|number| tree.put(number.to_be_bytes(), [0; 100]).map(drop))?;
    for number in probes(COUNT).step_by(40) {
        ensure!(
            tree.get(number.to_be_bytes())?.is_some(),
            "key {number} is lost"
        );
    }
    Ok(())
}
