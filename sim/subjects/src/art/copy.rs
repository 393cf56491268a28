//! Experiments on a copy of a tree's directory, by the table of damage in `docs/engines/art.md`.

use std::path::Path;

use serde::{Deserialize, Serialize};
use strum::VariantArray;
use treefall_core::{Bytes, Check};
use treefall_disk::fault::{Fault, FaultKind};
use treefall_disk::{Injector, SimDisk};
use treefall_engine::Error::{
    Corrupt, Foreign, InvalidInput, Io, NewerFormat, ReadOnly, Truncated,
};
use treefall_engine::Result;
use treefall_engine::art::{Art, Durability, Options};
use treefall_engine::harness::{self, Hooks};
use treefall_engine::store::{FileStore, ObjectStore};
use xxhash_rust::xxh3::xxh3_64;

use super::Settings;
use super::backing::{DIRECTORY, FRAMES_PATH};
use crate::copy::{Checked, MARKERS, at_most, edited, refused, spoil};

const LOG_PATH: &str = "art/log.treefall";
/// Where fields of the log's header are.
const VERSION: usize = 8;
const TREE: usize = 12;
const BASE: usize = 20;
const CHECKSUM: usize = 36;
const HEADER_BYTES: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Experiment {
    DamagedRecords,
    DamagedHeader,
    DamagedCheckpoint,
    DamagedWhileOpen,
    WrongFiles,
    ReadOnly,
    Fork,
    LongLog,
    NoRoom,
}

impl Experiment {
    pub(super) fn run(self, disk: &SimDisk, settings: &Settings) -> Checked {
        let (disk, opener) = (&disk.fork(), Opener(settings));
        let art = || opener.open(disk);
        match self {
            Self::DamagedRecords => opener.records(disk, &art()?),
            Self::DamagedHeader => opener.header(disk, &art()?),
            Self::DamagedCheckpoint => opener.checkpoint(disk, &art()?),
            Self::DamagedWhileOpen => opener.while_open(disk),
            Self::WrongFiles => opener.files(disk, &art()?),
            Self::ReadOnly => opener.read_only(disk, &art()?),
            Self::Fork => opener.fork(disk),
            Self::LongLog => opener.long_log(disk),
            Self::NoRoom => opener.no_room(),
        }
    }
}

struct Opener<'a>(&'a Settings);

impl Opener<'_> {
    /// No checkpoint comes by itself, and each write is in the file when it returns.
    fn options(&self, disk: &SimDisk, read_only: bool) -> Options {
        let file = self.0.file.options().vfs(disk.clone());
        let options = self.0.options().file(file.read_only(read_only));
        let options = options.log_bytes(u64::MAX).memory_budget(1 << 30);
        options.durability(Durability::Written)
    }

    fn open_at(&self, path: &str, disk: &SimDisk, read_only: bool) -> Result<Art> {
        open(path, &self.options(disk, read_only))
    }

    fn open(&self, disk: &SimDisk) -> Result<Art> {
        self.open_at(DIRECTORY, disk, false)
    }

    /// Opening `disk` is refused as corrupt, to a reader and a writer, and leaves it as it was.
    fn is_corrupt(&self, what: &str, disk: &SimDisk) -> Checked {
        let before = files(disk)?;
        for read_only in [true, false] {
            refused!(what, self.open_at(DIRECTORY, disk, read_only), Corrupt(_))?;
        }
        let is_changed = files(disk)? != before;
        Ok(Check::Errors.same("changing files that are refused", false, is_changed)?)
    }

    fn records(&self, disk: &SimDisk, art: &Art) -> Checked {
        log_markers(art)?;
        let spoilt = |index| edited(disk, LOG_PATH, |it| spoil(it, MARKERS[index]));
        let opened = self.open(&spoilt(0)?);
        refused!("damage to a record that was synced", opened, Corrupt(_))?;
        for whole in 1..MARKERS.len() {
            self.recovers(&spoilt(whole)?, whole, true)?;
        }
        let cut = edited(disk, LOG_PATH, |it| it.truncate(it.len() - 1))?;
        self.recovers(&cut, MARKERS.len() - 1, true)?;
        let padded = edited(disk, LOG_PATH, |it| it.extend([0; 50]))?;
        self.recovers(&padded, MARKERS.len(), false)
    }

    /// Both a verification and an opening find the first `whole` of the markers.
    fn recovers(&self, disk: &SimDisk, whole: usize, is_torn: bool) -> Checked {
        let report = Art::verify(DIRECTORY, self.options(disk, true))?;
        let found = (report.log_records as usize, report.discarded_commit);
        Check::Invariants.same("the records verified, and a tear", (whole, is_torn), found)?;
        let art = self.open(disk)?;
        let found = (markers(&art)?, art.discarded_commit());
        Ok(Check::Durability.same("the records recovered, and a tear", (whole, is_torn), found)?)
    }

    fn header(&self, disk: &SimDisk, art: &Art) -> Checked {
        log_markers(art)?;
        let at = art.len() as usize % HEADER_BYTES;
        let opened = self.open(&edited(disk, LOG_PATH, |it| it[at] ^= 1)?);
        refused!("damage to the header of records", opened, Corrupt(_))?;
        let opened = self.open(&edited(disk, LOG_PATH, |it| it.truncate(at))?);
        refused!("a log with part of a header", opened, Truncated(_))?;
        let opened = self.open(&forged(disk, VERSION)?);
        refused!("a log of a later version", opened, NewerFormat { .. })?;
        let opened = self.open(&forged(disk, 0)?);
        refused!("a log with other magic", opened, Corrupt(_))?;

        art.checkpoint()?;
        let torn = edited(disk, LOG_PATH, |it| it[BASE] ^= 1)?;
        let found = markers(&self.open(&torn)?)?;
        Check::Durability.same("the writes behind a torn header", MARKERS.len(), found)?;
        let damaged = edited(disk, LOG_PATH, |it| it[TREE] ^= 1)?;
        self.is_corrupt("damage to a header that no tear explains", &damaged)
    }

    /// Once the log is empty a checkpoint is the only copy, so recovery may not go back from it.
    fn checkpoint(&self, disk: &SimDisk, art: &Art) -> Checked {
        art.put(b"", b"an earlier checkpoint")?;
        art.checkpoint()?;
        log_markers(art)?;
        let emptied_by_opening = disk.fork();
        let _reopened = self.open(&emptied_by_opening)?;
        art.checkpoint()?;
        for disk in [disk, &emptied_by_opening] {
            let damaged = edited(disk, FRAMES_PATH, |it| spoil(it, MARKERS[0]))?;
            let torn_too = edited(&damaged, LOG_PATH, |it| it[BASE] ^= 1)?;
            for disk in [damaged, torn_too] {
                let found = self.open(&disk).and_then(|it| markers(&it));
                refused!("damage to the newest checkpoint", found, Corrupt(_))?;
            }
        }
        Ok(())
    }

    /// A get may read only a piece of a frame that an earlier get has checked. That piece is checked again.
    fn while_open(&self, disk: &SimDisk) -> Checked {
        const KEYS: u8 = 120;
        const VALUE: &[u8] = b"a value that is to be damaged in the file";
        let options = self.options(disk, false).frame_bytes(2048);
        let art = open(DIRECTORY, &options)?;
        let key = |number: u8| [u8::MAX, number % 4, number];
        (0..KEYS).try_for_each(|number| art.put(key(number), VALUE).map(drop))?;
        art.checkpoint()?;
        drop(art);
        let art = open(DIRECTORY, &options.memory_budget(2500))?;
        (0..KEYS).try_for_each(|number| art.get(key(number)).map(drop))?;
        let damaged = edited(disk, FRAMES_PATH, |it| spoil(it, VALUE))?;
        disk.write(FRAMES_PATH, damaged.read(FRAMES_PATH)?)?;
        for number in 0..KEYS {
            let found = match art.get(key(number)) {
                Err(Corrupt(_)) => continue,
                found => found?.map(Bytes::from),
            };
            Check::Model.same("a value after damage", Some(VALUE.into()), found)?;
        }
        Ok(())
    }

    fn files(&self, disk: &SimDisk, art: &Art) -> Checked {
        let older = disk.read(FRAMES_PATH)?;
        log_markers(art)?;
        art.checkpoint()?;
        let stale = edited(disk, FRAMES_PATH, |it| *it = older)?;
        self.is_corrupt("frames older than the log", &stale)?;
        self.is_corrupt("the log of another tree", &forged(disk, TREE)?)?;
        for path in [LOG_PATH, FRAMES_PATH] {
            let lacking = disk.fork();
            lacking.remove_file(path)?;
            let verified = Art::verify(DIRECTORY, self.options(&lacking, true));
            let what = "verifying with a file missing";
            refused!(what, verified, Truncated(_) | Io(_))?;
            refused!("a missing file", self.open(&lacking), Truncated(_))?;
        }
        let miscounted = disk.fork();
        let store = self.0.file.options().vfs(miscounted.clone());
        let store = FileStore::with_options(FRAMES_PATH, store);
        let record = store.open()?.record.unwrap_or_default();
        store.publish(&harness::edit_roots(&record, |keys, _| *keys += 1)?, &[])?;
        store.close();
        let verified = Art::verify(DIRECTORY, self.options(&miscounted, true));
        refused!("a wrong count of keys", verified, Corrupt(_))?;
        let opened = open("new", &self.options(disk, false).frame_bytes(1));
        refused!("frames of one byte", opened, InvalidInput(_))?;
        Check::Errors.same(
            "a directory made with such frames",
            false,
            disk.exists("new")?,
        )?;
        let opened = self.open_at(LOG_PATH, disk, false);
        refused!("a file for a directory", opened, InvalidInput(_))?;
        disk.create_dir("other")?;
        disk.write("other/notes", "")?;
        let verified = Art::verify("other", self.options(disk, true));
        Ok(refused!("verifying another directory", verified, Foreign)?)
    }

    fn read_only(&self, disk: &SimDisk, art: &Art) -> Checked {
        log_markers(art)?;
        let copy = disk.fork();
        let before = files(&copy)?;
        // With no budget, a writer would make checkpoints as it replays.
        let reader = open(DIRECTORY, &self.options(&copy, true).memory_budget(0))?;
        let found = (reader.len(), markers(&reader)?);
        Check::Model.same("the keys of a reader", (art.len(), MARKERS.len()), found)?;
        let logged = [art, &reader].map(|it| it.counters().log_bytes);
        Check::Stats.same("the bytes in a reader's log", logged[0], logged[1])?;
        refused!("a reader's write", reader.put(b"", b""), ReadOnly)?;
        drop(reader);
        let is_changed = files(&copy)? != before;
        Ok(Check::Errors.same("a reader's changing a file", false, is_changed)?)
    }

    /// After a `fork`, the process that only drops its handle leaves the other's log alone.
    fn fork(&self, disk: &SimDisk) -> Checked {
        let options = self.options(disk, false).durability(Durability::Buffered);
        let art = open(DIRECTORY, &options)?;
        art.put(MARKERS[0], b"")?;
        let emptied = forged(disk, BASE)?.read(LOG_PATH)?;
        disk.write(LOG_PATH, &emptied)?;
        drop(art);
        Ok(Check::Durability.same_items("the other's log", &emptied, &disk.read(LOG_PATH)?)?)
    }

    /// A write of which nothing has reached the log is `NoSpace`, although even cutting the log fails. The
    /// tree then goes on, and each synced write counts one sync.
    fn no_room(&self) -> Checked {
        let injector = Injector::default();
        let disk = SimDisk::with_injector(injector.clone(), 1);
        let options = self.options(&disk, false).durability(Durability::Synced);
        let art = open(DIRECTORY, &options)?;
        art.put(MARKERS[0], MARKERS[0])?;
        let full = Fault {
            repeat: u8::MAX,
            ..Fault::new(FaultKind::NoSpace)
        };
        injector.arm(&[full], 0);
        refused!(
            "a write with no room",
            art.delete(MARKERS[0]),
            treefall_engine::Error::NoSpace
        )?;
        injector.end_lasting_faults();
        let syncs = art.stats()?.log_syncs;
        log_markers(&art)?;
        let added = art.stats()?.log_syncs - syncs;
        Ok(Check::Stats.same("the syncs of the log", MARKERS.len() as u64, added)?)
    }

    /// The file itself keeps to `log_bytes`, and no more than an eighth of that is buffered.
    fn long_log(&self, disk: &SimDisk) -> Checked {
        const LIMIT: u64 = 800;
        const RECORD_BYTES: u64 = 34 + MARKERS[0].len() as u64;
        for durability in [Durability::Synced, Durability::Buffered] {
            let options = self.options(disk, false).durability(durability);
            let (art, mut longest) = (open(DIRECTORY, &options.log_bytes(LIMIT))?, 0);
            for value in 0..2 * LIMIT / RECORD_BYTES {
                art.put(MARKERS[0], [value as u8])?;
                longest = longest.max(disk.metadata(LOG_PATH)?.len() - HEADER_BYTES as u64);
            }
            let (what, leeway) = ("the longest log's distance from its limit", LIMIT / 8);
            at_most(
                Check::Space,
                what,
                leeway + RECORD_BYTES,
                longest.abs_diff(LIMIT),
            )?;
        }
        Ok(())
    }
}

fn open(path: &str, options: &Options) -> Result<Art> {
    harness::art::open(Path::new(path), options, Hooks::default())
}

/// Writes each marker under itself, with a sync after the first.
fn log_markers(art: &Art) -> Result<()> {
    art.put(MARKERS[0], MARKERS[0])?;
    art.sync()?;
    (MARKERS[1..].iter()).try_for_each(|marker| art.put(marker, marker).map(drop))
}

/// How many of them it has.
fn markers(art: &Art) -> Result<usize> {
    let has = |marker| art.get(marker).map(|it| usize::from(it.is_some()));
    MARKERS.iter().map(has).sum()
}

fn files(disk: &SimDisk) -> Checked<[Vec<u8>; 2]> {
    Ok([disk.read(LOG_PATH)?, disk.read(FRAMES_PATH)?])
}

/// A copy in which the field of the log's header `at` is one more, under a true checksum.
fn forged(disk: &SimDisk, at: usize) -> Checked<SimDisk> {
    edited(disk, LOG_PATH, |log| {
        let field = log[at..].first_chunk_mut().expect("it is in the header");
        *field = (u64::from_le_bytes(*field) + 1).to_le_bytes();
        let checksum = xxh3_64(&log[..CHECKSUM]) as u32;
        log[CHECKSUM..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
    })
}
