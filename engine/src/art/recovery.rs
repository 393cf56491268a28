//! A tree in a directory: creating it, recovering it, and verifying it.
//!
//! A writable recovery ends with a checkpoint and an empty log. That one step cuts off any torn tail,
//! and makes durable whatever was replayed, even what a failed sync left only in the cache. If the
//! disk has no room for it, the log is written again where it is, and is carried on.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::batch::Change;
use super::engine::Engine;
use super::frame::STORED_OVERHEAD_BYTES;
use super::log::{self, Contents, Emptying, FileHeader, Location, Log, LogFile};
use super::log::{Mark, Sequence, TreeId};
use super::room::Room;
use super::tree::{Stamp, Tree};
use super::{Options, Report, probes};
use crate::hooks::{Bug, Hooks};
use crate::store::FileStore;
use crate::store::file::{Logged, Trend};
use crate::threads::Threads;
use crate::vfs::{Call, NamedFile, OpenMode};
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
    /// The log's file and its bytes, if it has one.
    log: Option<(LogFile, Vec<u8>)>,
    /// The room for its checkpoints, which replaying has no need to secure.
    room: Room<L>,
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
                return Err(Call::Create.on(self.path)(error).into());
            }
            _ => self.check_checkpoint_is_there()?,
        }
        self.sync_name(self.path)?;
        let Replayed {
            mut engine,
            mark,
            records,
            log,
            room,
        } = self.replay(self.store(false), hooks.clone())?;
        engine.room = Some(room);
        let (mut file, bytes) = match log {
            Some((file, bytes)) => (file, Some(bytes)),
            None => (self.log.create(mark)?, None),
        };
        // Once the frames have a checkpoint they say that there is a log, so its loss is noticed.
        self.sync_name(&self.log.path)?;
        let is_bare = |log: &Vec<u8>| FileHeader::parse(log).is_ok_and(|it| it.start() == mark);
        let emptying = match bytes.as_ref().is_none_or(is_bare) {
            true => Emptying::No,
            false => Emptying::Yes,
        };
        match (engine.checkpoint_through(mark, emptying), bytes) {
            (Ok(()), None) => {}
            (Ok(()), Some(_)) => match file.empty(mark) {
                Err(error) if error.is_full() => {}
                result => result?,
            },
            (Err(error), Some(bytes)) if error.is_full() && records > 0 => {
                hooks.reach(probes::LOG_KEPT_AT_OPEN);
                file.confirm(&bytes)?;
            }
            (Err(error), _) => return Err(error),
        }
        engine.log = Some(Log::new(file, self.options, hooks));
        engine.tree.trim();
        Ok(engine)
    }

    fn sync_name(&self, path: &Path) -> Result<()> {
        let synced = self.log.vfs.sync_name(path);
        synced.map_err(Call::SyncName.on(path)).map_err(Error::Io)
    }

    pub(super) fn verify<L: Threads>(&self) -> Result<Report> {
        let names = self
            .log
            .vfs
            .list(self.path)
            .map_err(Call::List.on(self.path))?;
        if !names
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
        let mut options = self.options.file.clone().read_only(read_only);
        options.logged = Some(Logged {
            rewritten_bytes_max: (self.options.frame_bytes + STORED_OVERHEAD_BYTES) as u64,
        });
        FileStore::with_options(self.path.join(FRAMES_FILE), options)
    }

    /// A store takes damage to an unsealed newest commit for a tear, and a writable one then erases
    /// that commit. If the log has been emptied since, it is the only copy, so look before opening.
    fn check_checkpoint_is_there(&self) -> Result<()> {
        let beyond_header = log::FILE_HEADER_BYTES as u64 + 1;
        let Some((_, mut header)) = self.read_log(OpenMode::Read, beyond_header)? else {
            return Ok(());
        };
        if FileHeader::parse(&header).is_ok_and(|it| it.base == Sequence::default()) {
            return Ok(());
        }
        let volume = match Volume::with_store(self.store(true)) {
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                FileHeader::parse(&header)?;
                return Err(Error::Truncated(format!("{FRAMES_FILE} is missing")));
            }
            volume => volume?,
        };
        let stamp = volume.roots()?.get(ROOT_NAME).map(Stamp::of).transpose()?;
        mend_header(&mut header, stamp, &volume);
        checkpointed(stamp, FileHeader::parse(&header)?.start()).map(drop)
    }

    fn replay<L: Threads>(&self, mut store: FileStore, hooks: Hooks) -> Result<Replayed<L>> {
        store.hooks = hooks.clone();
        let store = Arc::new(store);
        let volume = Volume::<L>::start(Box::new(Arc::clone(&store)), hooks.clone())?;
        let (tree, stamp) = Tree::open(&volume, ROOT_NAME, self.options)?;
        let mut replayed = Replayed {
            engine: Engine::new(tree),
            log: None,
            room: Room::new(volume.clone(), store),
            // A new tree is known by the salt of its first log.
            mark: Mark {
                tree: TreeId(self.log.salt),
                last: Sequence::default(),
            },
            records: 0,
        };
        let mode = match volume.is_read_only() {
            true => OpenMode::Read,
            false => OpenMode::Write,
        };
        let Some((file, mut log)) = self.read_log(mode, u64::MAX)? else {
            // The log is there before the first checkpoint, and is never removed.
            return match stamp {
                None => Ok(replayed),
                Some(_) => Err(Error::Truncated(format!("{LOG_FILE} is missing"))),
            };
        };
        mend_header(&mut log, stamp, &volume);
        replayed.mark = checkpointed(stamp, FileHeader::parse(&log)?.start())?;
        let contents = Contents::read(&log, replayed.mark.last)?;
        replayed.engine.found_log_bytes = contents.record_bytes();
        let mut can_checkpoint = !volume.is_read_only();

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
            if engine.tree.pool.is_clogged() && can_checkpoint {
                hooks.reach(probes::CHECKPOINT_IN_REPLAY);
                match engine.tree.checkpoint(Stamp::Through(*mark)) {
                    Err(error) if error.is_full() => can_checkpoint = false,
                    result => result?,
                }
            }
            engine.trimming(|engine| redo(engine, sequence, body))?;
            replayed.mark.last = replayed.mark.last.max(sequence);
            replayed.records += 1;
        }
        replayed.log = Some((LogFile::found(file, &contents), log));
        Ok(replayed)
    }

    /// The log's file and up to `bytes_max` of it, if there is one.
    fn read_log(&self, mode: OpenMode, bytes_max: u64) -> Result<Option<(NamedFile, Vec<u8>)>> {
        let file = match NamedFile::open(&*self.log.vfs, &self.log.path, mode) {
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
        Ok(Some((file, bytes)))
    }
}

/// Puts right a header that tore as the log was being emptied. The checkpoint before that was sealed,
/// so a commit that the store has discarded is a later one, which failed.
fn mend_header<L: Threads>(log: &mut Vec<u8>, stamp: Option<Stamp>, volume: &Volume<L>) {
    if let Some(Stamp::Through(mark)) = stamp
        && let Some(header) = FileHeader::mend(log, mark)
    {
        volume.hooks().reach(probes::LOG_HEADER_MENDED);
        *log = header;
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
    engine
        .commit(&changes, &mut Trend::Grows)
        .map_err(|error| match error {
            Error::NotFound | Error::DstExists => flawed("has a rename that does not fit the tree"),
            error => error,
        })
}
