//! Kills a real writer at random moments, and finds every write that it had acknowledged.
//!
//! The writer is this same test, started again with the tree's path in its environment.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use treefall_engine::Result;
use treefall_engine::art::{Art, Batch, Durability, Options};
use treefall_engine::store::FileOptions;

use crate::support::{Contents, contents, path_key};

const TEST: &str = "sigkill::no_acknowledged_write_is_lost_in_200_kills";
const PATH_VARIABLE: &str = "TREEFALL_TEST_WRITER";
const KILLS: u32 = 200;

/// The sizes are small, so that many kills land in a checkpoint.
fn options() -> Options {
    let file = FileOptions::new().segment_bytes(4096).journal_bytes(8192);
    Options::new()
        .frame_bytes(512)
        .memory_budget(32 << 10)
        .log_bytes(4096)
        .file(file)
}

/// One key says which batch was the last, and each batch renames it, so none can be replayed twice.
fn marker(batch: u32) -> String {
    format!("marker/{batch}")
}

fn last_batch(art: &Art) -> Result<Option<u32>> {
    let marker = art
        .range()
        .prefix("marker/")
        .into_iter()
        .next()
        .transpose()?;
    Ok(marker.map(|marker| {
        String::from_utf8_lossy(&marker.name()[7..])
            .parse()
            .unwrap()
    }))
}

fn keys_of(batch: u32) -> impl Iterator<Item = String> {
    let count = if batch.is_multiple_of(9) { 40 } else { 2 };
    (0..count).map(move |index| path_key((batch * 31 + index * 7) % 300))
}

/// Prints a line before it opens the tree, and then each batch's number once it is acknowledged.
fn write_until_killed(path: &Path) -> Result<()> {
    let mut out = std::io::stdout();
    out.write_all(b"\nready\n")?;
    let durability = [Durability::Synced, Durability::Written][std::process::id() as usize % 2];
    let art = Art::open_with(path, options().durability(durability))?;
    for number in last_batch(&art)?.unwrap_or(0) + 1.. {
        let mut batch = Batch::new();
        match number {
            1 => batch.put(marker(1), ""),
            _ => batch.rename(marker(number - 1), marker(number), false),
        };
        for key in keys_of(number) {
            batch.put(key, number.to_le_bytes());
        }
        art.apply(&batch)?;
        out.write_all(format!("{number}\n").as_bytes())?;
        if number.is_multiple_of(100) {
            art.compact()?;
        }
    }
    Ok(())
}

/// Returns the last batch that the writer acknowledged, if there was one.
fn run_and_kill_writer(path: &Path, awaited: usize, delay: Duration) -> Result<Option<u32>> {
    let mut writer = Command::new(std::env::current_exe()?)
        .args(["--exact", TEST, "--nocapture"])
        .env(PATH_VARIABLE, path)
        .stdout(Stdio::piped())
        .spawn()?;
    let lines = BufReader::new(writer.stdout.take().unwrap()).lines();
    let mut lines = lines
        .map(|line| line.unwrap())
        .skip_while(|line| line != "ready");
    let last = lines.by_ref().take(1 + awaited).last();
    std::thread::sleep(delay);
    assert!(writer.try_wait()?.is_none(), "the writer ended by itself");
    writer.kill()?;
    writer.wait()?;
    Ok(lines.last().or(last).and_then(|line| line.parse().ok()))
}

#[test]
fn no_acknowledged_write_is_lost_in_200_kills() -> Result<()> {
    if let Some(path) = std::env::var_os(PATH_VARIABLE) {
        return write_until_killed(path.as_ref());
    }
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("tree");
    drop(Art::open_with(&path, options())?);
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let (mut batches, mut expected) = (0, Contents::new());
    for kill in 0..KILLS {
        let awaited = rng.next_u32() as usize % 4;
        let delay = Duration::from_micros(rng.next_u64() % 3000);
        let acknowledged = run_and_kill_writer(&path, awaited, delay)?.unwrap_or(batches);
        // Recovery itself is left to the next writer, which may be killed in the middle of it.
        Art::verify(&path, options())?;
        let art = Art::open_read_only(&path)?;
        let found = last_batch(&art)?.unwrap_or(0);
        assert!(
            found == acknowledged || found == acknowledged + 1,
            "kill {kill}: batch {acknowledged} was acknowledged, and the tree has {found}"
        );
        for number in batches + 1..=found {
            expected.remove(marker(number - 1).as_bytes());
            expected.insert(marker(number).into(), Vec::new());
            expected.extend(keys_of(number).map(|key| (key.into(), number.to_le_bytes().into())));
        }
        assert_eq!(contents(&art), expected, "kill {kill}");
        batches = found;
    }
    assert!(batches > KILLS, "the writer made little progress");
    Ok(())
}
