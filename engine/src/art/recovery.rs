//! A tree in a directory: creating it, recovering it, and verifying it.
//!
//! A writable recovery ends with a checkpoint and a new, empty log. That one step cuts off any torn
//! tail, and makes durable whatever was replayed, even what a failed sync left only in the cache.

use std::io;
use std::path::{Path, PathBuf};

use super::batch::Change;
use super::engine::Engine;
use super::log::{self, Contents, FileHeader, Location, Log, Mark, Sequence, TreeId};
use super::tree::{Stamp, Tree};
use super::{Options, Report, probes};
use crate::hooks::{Bug, Hooks};
use crate::store::FileStore;
use crate::threads::Threads;
use crate::vfs::OpenMode;
use crate::{Error, Result, Volume};

pub(super) const FRAMES_FILE: &str = "frames.treefall";
pub(super) const LOG_FILE: &str = "log.treefall";
pub(super) const ROOT_NAME: &str = "art";

pub(super) struct Directory<'a> {
    path: &'a Path,
    options: &'a Options,
    log: Location,
}

/// A tree with its log replayed.
struct Replayed<L: Threads> {
    engine: Engine<L>,
    mark: Mark,
    records: u64,
}

impl<'a> Directory<'a> {
    pub(super) fn new(path: &'a Path, options: &'a Options, salt: u64) -> Result<Self> {
        options.check()?;
        let log = Location {
            vfs: options.file.vfs.clone(),
            path: path.join(LOG_FILE),
            salt,
        };
        Ok(Self { path, options, log })
    }

    pub(super) fn open<L: Threads>(&self, hooks: Hooks) -> Result<Engine<L>> {
        if self.options.file.read_only {
            return Ok(self.replay(self.store(true), hooks)?.engine);
        }
        match self.log.vfs.create_dir(self.path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                let cause = format!("cannot create {}: {error}", self.path.display());
                return Err(io::Error::new(error.kind(), cause).into());
            }
            _ => self.log.vfs.sync_name(self.path)?,
        }
        self.check_checkpoint_is_there()?;
        let Replayed {
            mut engine, mark, ..
        } = self.replay(self.store(false), hooks.clone())?;
        let is_unwritten = mark.last == Sequence::default();
        if !is_unwritten {
            engine.tree.checkpoint(Stamp::Through(mark))?;
        }
        engine.log = Some(Log::create(self.log.clone(), mark, self.options, hooks)?);
        if is_unwritten {
            // From now on the frames say that there is a log, and which, so its loss is noticed.
            engine.tree.checkpoint(Stamp::Through(mark))?;
        }
        engine.tree.trim();
        Ok(engine)
    }

    pub(super) fn verify<L: Threads>(&self) -> Result<Report> {
        if !self
            .log
            .vfs
            .list(self.path)?
            .iter()
            .any(|name| name == FRAMES_FILE || name == LOG_FILE)
        {
            return Err(Error::Foreign);
        }
        let Replayed::<L> {
            engine, records, ..
        } = self.replay(self.store(true), Hooks::default())?;
        let file = Volume::verify_file(&self.store(true))?.file;
        let stats = engine.stats()?;
        if stats.total.keys != engine.tree.len() {
            return Err(Error::Corrupt(format!(
                "the frames hold {} keys, and the root says {}",
                stats.total.keys,
                engine.tree.len()
            )));
        }
        Ok(Report {
            keys: stats.total.keys,
            frames: stats.frames.len() as u64,
            log_records: records,
            discarded_commit: engine.discarded_commit,
            file,
        })
    }

    fn store(&self, read_only: bool) -> FileStore {
        let path: PathBuf = self.path.join(FRAMES_FILE);
        FileStore::with_options(path, self.options.file.clone().read_only(read_only))
    }

    /// A store takes damage to its newest commit for a tear, and a writable one then erases that
    /// commit. If the log has been trimmed since, it is the only copy, so look before opening.
    fn check_checkpoint_is_there(&self) -> Result<()> {
        let header = self.read_log(log::FILE_HEADER_BYTES as u64)?;
        let start = header
            .map(|header| FileHeader::parse(&header).map(FileHeader::start))
            .transpose()?;
        let Some(start) = start.filter(|start| start.last > Sequence::default()) else {
            return Ok(());
        };
        let roots = match Volume::with_store(self.store(true)) {
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                return Err(Error::Truncated(format!("{FRAMES_FILE} is missing")));
            }
            volume => volume?.roots()?,
        };
        let stamp = roots.get(ROOT_NAME).map(Stamp::of).transpose()?;
        checkpointed(stamp, start).map(drop)
    }

    fn replay<L: Threads>(&self, mut store: FileStore, hooks: Hooks) -> Result<Replayed<L>> {
        store.hooks = hooks.clone();
        let volume = Volume::<L>::start(Box::new(store), hooks.clone())?;
        let (tree, stamp) = Tree::open(&volume, ROOT_NAME, self.options)?;
        let mut replayed = Replayed {
            engine: Engine::new(tree),
            // A new tree is known by the salt of its first log.
            mark: Mark {
                tree: TreeId(self.log.salt),
                last: Sequence::default(),
            },
            records: 0,
        };
        let Some(log) = self.read_log(u64::MAX)? else {
            // The log is there before the first checkpoint, and is only ever replaced.
            return match stamp {
                None => Ok(replayed),
                Some(_) => Err(Error::Truncated(format!("{LOG_FILE} is missing"))),
            };
        };
        let contents = Contents::read(&log)?;
        replayed.mark = checkpointed(stamp, contents.start)?;
        if contents.torn {
            hooks.reach(probes::TORN_TAIL_CUT);
            replayed.engine.discarded_commit = true;
        }
        for (sequence, body) in contents.records() {
            if sequence <= replayed.mark.last && !hooks.planted(Bug::ReplayTwice) {
                hooks.reach(probes::RECORD_SKIPPED);
                continue;
            }
            let Replayed { engine, mark, .. } = &replayed;
            if engine.tree.pool.is_clogged() && !volume.is_read_only() {
                hooks.reach(probes::CHECKPOINT_IN_REPLAY);
                engine.tree.checkpoint(Stamp::Through(*mark))?;
            }
            engine.trimming(|engine| redo(engine, sequence, body))?;
            replayed.mark.last = replayed.mark.last.max(sequence);
            replayed.records += 1;
        }
        Ok(replayed)
    }

    /// Up to `bytes_max` of the log, if there is one.
    fn read_log(&self, bytes_max: u64) -> Result<Option<Vec<u8>>> {
        let file = match self.log.vfs.open(&self.log.path, OpenMode::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
                let cause = format!(
                    "{} is a file, and a radix tree needs a directory",
                    self.path.display()
                );
                return Err(Error::InvalidInput(cause));
            }
            file => file?,
        };
        let length = usize::try_from(file.length()?.min(bytes_max)).map_err(io::Error::other)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(length).map_err(io::Error::from)?;
        bytes.resize(length, 0);
        file.read_exact_at(&mut bytes, 0)?;
        Ok(Some(bytes))
    }
}

/// Where the checkpoint ends, if a log that begins at `start` carries on from it.
fn checkpointed(stamp: Option<Stamp>, start: Mark) -> Result<Mark> {
    let beginning = Mark {
        last: Sequence::default(),
        ..start
    };
    match stamp.unwrap_or(Stamp::Through(beginning)) {
        Stamp::Through(mark) if mark.tree != start.tree => Err(Error::Corrupt(format!(
            "{LOG_FILE} and {FRAMES_FILE} belong to different trees"
        ))),
        Stamp::Through(mark) if mark.last >= start.last => Ok(mark),
        Stamp::Through(Mark { last, .. }) => Err(Error::Corrupt(format!(
            "the log starts after record {}, and the last intact checkpoint ends at record {last}",
            start.last
        ))),
        Stamp::Unlogged => Err(Error::WrongType(format!(
            "{FRAMES_FILE} holds a tree that has no log"
        ))),
    }
}

fn redo<L: Threads>(engine: &Engine<L>, sequence: Sequence, body: &[u8]) -> Result<()> {
    let flawed = |how| Error::Corrupt(format!("log record {sequence} {how}"));
    let changes = Change::decode_all(body).ok_or_else(|| flawed("is malformed"))?;
    if changes
        .iter()
        .any(|change| matches!(change, Change::Rename { .. }))
    {
        engine.tree.hooks.reach(probes::RENAME_REPLAYED);
    }
    engine.commit(&changes).map_err(|error| match error {
        Error::NotFound | Error::DstExists => flawed("has a rename that does not fit the tree"),
        error => error,
    })
}
