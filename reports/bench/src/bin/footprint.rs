//! Measures the memory and the file size of a treap on a real file. See `reports/footprint.md`.

#[path = "../memory.rs"]
mod memory;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};
use serde_bytes::{ByteArray, ByteBuf};
use treefall_engine::Volume;
use treefall_engine::store::FileStore;
use treefall_engine::treap::PersistentTreapMap;
use xxhash_rust::xxh3::xxh3_128;

const MIB: f64 = (1 << 20) as f64;
const MEMORY_BUDGET: u64 = 64 << 20;
const VALUE_BYTES: usize = 100;
const OVERWRITES: u8 = 10;

type Key = ByteArray<16>;
type Map = PersistentTreapMap<Key, ByteBuf>;

/// Measures the memory and the file size of a treap on a real file, and prints a table.
///
/// It exits with 1 if a target is missed. Memory is read from /proc, so it needs Linux.
#[derive(Parser)]
struct Arguments {
    /// How many keys are loaded and scanned. A tenth as many are overwritten.
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u64).range(10..))]
    keys: u64,
    /// How many inserts make one commit.
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..))]
    batch: u64,
    /// Where the files go for the time being.
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    directory: PathBuf,
    #[command(subcommand)]
    phase: Option<Phase>,
}

/// Each runs in a process of its own, and prints that process's peak memory.
#[derive(Subcommand)]
enum Phase {
    #[command(hide = true)]
    Load { file: PathBuf },
    #[command(hide = true)]
    Scan { file: PathBuf },
}

struct Row {
    what: String,
    unit: &'static str,
    measured: f64,
    limit: Option<f64>,
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    match &arguments.phase {
        Some(Phase::Load { file }) => fill(&open(file)?, 0..arguments.keys, 0, arguments.batch)?,
        Some(Phase::Scan { file }) => scan(&open(file)?, arguments.keys, 0)?,
        None => return report(&arguments),
    }
    println!("{}", memory::peak_resident_bytes()?);
    Ok(ExitCode::SUCCESS)
}

fn report(arguments: &Arguments) -> Result<ExitCode> {
    let directory = tempfile::tempdir_in(&arguments.directory)?;
    let mut missed = false;
    println!("| Figure | Measured | Target |\n|---|---|---|");
    for measure in [overwrite_rows, load_rows] {
        for row in measure(arguments, directory.path())? {
            let target = match row.limit {
                Some(limit) if row.measured <= limit => format!("{limit}{}: met", row.unit),
                Some(limit) => format!("{limit}{}: **missed**", row.unit),
                None => String::new(),
            };
            missed |= row.limit.is_some_and(|limit| row.measured > limit);
            println!(
                "| {} | {:.2}{} | {target} |",
                row.what, row.measured, row.unit
            );
        }
    }
    Ok(ExitCode::from(u8::from(missed)))
}

fn load_rows(arguments: &Arguments, directory: &Path) -> Result<Vec<Row>> {
    let (keys, file) = (arguments.keys, directory.join("loaded"));
    let peak_of = |phase| -> Result<u64> {
        let output = Command::new(std::env::current_exe()?)
            .arg(format!("--keys={keys}"))
            .arg(format!("--batch={}", arguments.batch))
            .args([Path::new(phase), &file])
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "the {phase} failed");
        Ok(String::from_utf8(output.stdout)?.trim().parse()?)
    };
    let (load, scan) = (peak_of("load")?, peak_of("scan")?);
    Ok(vec![
        mebibytes(
            format!("Peak memory, loading {keys} keys"),
            load,
            Some(256.0),
        ),
        mebibytes("Peak memory, opening and scanning them", scan, Some(64.0)),
        mebibytes("Their file", file.metadata()?.len(), None),
    ])
}

fn overwrite_rows(arguments: &Arguments, directory: &Path) -> Result<Vec<Row>> {
    let (keys, file) = (arguments.keys / 10, directory.join("overwritten"));
    let map = open(&file)?;
    let mut order: Vec<u64> = (0..keys).collect();
    for round in 0..=OVERWRITES {
        order.sort_by_cached_key(|index| xxh3_128(&(index << 8 | u64::from(round)).to_be_bytes()));
        fill(&map, order.iter().copied(), round, arguments.batch)?;
    }
    // Nothing but `compact` makes the file shorter, so this is also the longest that it has been.
    let before = file.metadata()?.len();
    map.volume().compact()?;
    let after = file.metadata()?.len();
    scan(&map, keys, OVERWRITES)?;
    drop(map);
    Volume::verify_file(&FileStore::new(&file))?;
    Ok(vec![
        mebibytes(
            format!("File of {keys} keys, each overwritten {OVERWRITES} times"),
            before,
            None,
        ),
        mebibytes("The same file after `compact`", after, None),
        Row {
            what: "The one over the other".to_owned(),
            unit: "×",
            measured: before as f64 / after as f64,
            limit: Some(2.0),
        },
    ])
}

fn mebibytes(what: impl Into<String>, bytes: u64, limit: Option<f64>) -> Row {
    Row {
        what: what.into(),
        unit: " MiB",
        measured: bytes as f64 / MIB,
        limit,
    }
}

fn open(file: &Path) -> Result<Map> {
    let map = Map::open(file)?;
    map.set_memory_budget(MEMORY_BUDGET)?;
    Ok(map)
}

fn value(key: &Key, round: u8) -> ByteBuf {
    let bytes = key.iter().cycle().take(VALUE_BYTES);
    ByteBuf::from(Vec::from_iter(bytes.map(|byte| byte ^ round)))
}

/// A key is the hash of its index, so any order of indices is a random order of keys.
fn fill(map: &Map, indices: impl Iterator<Item = u64>, round: u8, batch: u64) -> Result<()> {
    for (done, index) in (1u64..).zip(indices) {
        let key = Key::new(xxh3_128(&index.to_le_bytes()).to_be_bytes());
        map.insert(key, value(&key, round))?;
        if done.is_multiple_of(batch) {
            map.persist()?;
        }
    }
    Ok(map.persist()?)
}

fn scan(map: &Map, keys: u64, round: u8) -> Result<()> {
    let (mut count, mut previous) = (0, None);
    for entry in map.iter() {
        let (key, found) = entry?;
        ensure!(previous.replace(key) < Some(key), "{key:?} is out of order");
        ensure!(found == value(&key, round), "{key:?} has the wrong value");
        count += 1;
    }
    ensure!(count == keys, "the scan found {count} keys of {keys}");
    Ok(())
}
