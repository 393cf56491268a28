//! Kills a real writer at random moments, and finds every commit that it had acknowledged.
//!
//! The writer is this same test, started again with the file's path in its environment.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use treefall_engine::store::{FileOptions, FileStore};
use treefall_engine::treap::{Options, PersistentTreapMap};
use treefall_engine::{Result, Volume};

const TEST: &str = "no_acknowledged_commit_is_lost_in_200_kills";
const PATH_VARIABLE: &str = "TREEFALL_TEST_WRITER";
const KILLS: u32 = 200;
const KEYS: u64 = 300;

/// Two roots that are committed together: the number of the last commit, and what it has written.
struct Ledger {
    volume: Volume,
    count: PersistentTreapMap<(), u64>,
    entries: PersistentTreapMap<u64, u64>,
}

impl Ledger {
    /// The sizes are small, so that many kills land in a checkpoint.
    fn store(path: &Path) -> FileStore {
        let options = FileOptions::new().segment_bytes(4096).journal_bytes(8192);
        FileStore::with_options(path, options.block_bytes(512).page_bytes(256))
    }

    fn open(path: &Path) -> Result<Self> {
        let volume = Volume::with_store(Self::store(path))?;
        Ok(Self {
            count: PersistentTreapMap::open_in(&volume, "count", Options::new())?,
            entries: PersistentTreapMap::open_in(&volume, "entries", Options::new())?,
            volume,
        })
    }

    fn commits(&self) -> Result<u64> {
        Ok(self.count.get(&())?.unwrap_or(0))
    }
}

/// The keys that a commit sets to its own number.
fn keys_of(commit: u64) -> impl Iterator<Item = u64> {
    let count = if commit.is_multiple_of(9) { 120 } else { 3 };
    (0..count).map(move |index| (commit * 31 + index * 7) % KEYS)
}

/// Prints a line before it opens the file, and then each commit's number once it is durable.
fn write_until_killed(path: &Path) -> Result<()> {
    let mut out = std::io::stdout();
    out.write_all(b"\nready\n")?;
    let ledger = Ledger::open(path)?;
    for commit in ledger.commits()? + 1.. {
        for key in keys_of(commit) {
            ledger.entries.insert(key, commit)?;
        }
        ledger.count.insert((), commit)?;
        ledger.volume.persist(&[&ledger.count, &ledger.entries])?;
        out.write_all(format!("{commit}\n").as_bytes())?;
        if commit.is_multiple_of(40) {
            ledger.volume.compact()?;
        }
    }
    Ok(())
}

/// Returns the last commit that the writer acknowledged, if there was one.
fn run_and_kill_writer(path: &Path, rng: &mut ChaCha8Rng) -> Result<Option<u64>> {
    let mut writer = Command::new(std::env::current_exe()?)
        .args(["--exact", TEST, "--nocapture"])
        .env(PATH_VARIABLE, path)
        .stdout(Stdio::piped())
        .spawn()?;
    let output = BufReader::new(writer.stdout.take().unwrap());
    let lines = output.lines().map(|line| line.unwrap());
    let mut lines = lines.skip_while(|line| line != "ready");
    // Waiting for some commits makes the test as searching on a slow disk as on a fast one.
    let awaited = 1 + rng.next_u32() as usize % 4;
    let mut last = lines.by_ref().take(awaited).last();
    std::thread::sleep(Duration::from_micros(rng.next_u64() % 3000));
    assert!(writer.try_wait()?.is_none(), "the writer ended by itself");
    writer.kill()?;
    writer.wait()?;
    last = lines.last().or(last);
    Ok(last.and_then(|line| line.parse().ok()))
}

#[test]
fn no_acknowledged_commit_is_lost_in_200_kills() -> Result<()> {
    if let Some(path) = std::env::var_os(PATH_VARIABLE) {
        return write_until_killed(path.as_ref());
    }
    let directory = tempfile::tempdir()?;
    let (path, copy) = (
        directory.path().join("store"),
        directory.path().join("copy"),
    );
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut commits = 0;
    for kill in 0..KILLS {
        let acknowledged = run_and_kill_writer(&path, &mut rng)?.unwrap_or(commits);
        if acknowledged == 0 && !path.exists() {
            continue;
        }
        // Recovering the file itself is left to the next writer, which may be killed doing so.
        std::fs::copy(&path, &copy)?;
        Volume::verify_file(&Ledger::store(&copy))?;
        let ledger = Ledger::open(&copy)?;
        commits = ledger.commits()?;
        assert!(
            commits == acknowledged || commits == acknowledged + 1,
            "kill {kill}: commit {acknowledged} was acknowledged, and the file has {commits}"
        );
        let writes = (1..=commits).flat_map(|commit| keys_of(commit).map(move |key| (key, commit)));
        let expected = std::collections::BTreeMap::from_iter(writes);
        assert_eq!(
            ledger.entries.iter().collect::<Result<_>>().ok(),
            Some(expected)
        );
    }
    assert!(
        commits > u64::from(KILLS),
        "the writer made little progress"
    );
    Ok(())
}
