//! Opening a file: finding the last whole commit, and then making sure that it stays.
//!
//! Nothing is written until all that is read has been accepted, so a file that is refused is left
//! as it was.

use std::sync::atomic::Ordering::Relaxed;

use super::codec::Extent;
use super::device::Device;
use super::header::{DATA_START, Headers};
use super::journal::{Body, Commit, Frame, Journal, not_a_tear};
use super::reserve::Reserve;
use super::shared::Shared;
use super::table::Manifest;
use super::view::View;
use super::writer::Writer;
use super::{FileStore, pieces, probes};
use crate::hooks::Bug;
use crate::vfs::{Call, LockMode, NamedFile, OpenMode};
use crate::{Error, Result};

/// A file that has been read, and not yet changed.
pub(super) struct Recovered {
    pub shared: Shared,
    pub record: Option<Vec<u8>>,
    pub discarded_commit: bool,
    pub headers_agree: bool,
    /// The file has no header yet.
    pub is_blank: bool,
    journal: Journal,
    /// A commit in the journal proves that both copies of the header were synced.
    has_commits: bool,
    /// All that the last commit wrote, unless it is known to have been synced.
    unconfirmed: Vec<Extent>,
}

/// A commit, with where its frame is, and where its body is if that is not in the frame.
struct Found {
    commit: Commit,
    frame: Extent,
    elsewhere: Option<Extent>,
}

impl Found {
    fn load(device: &Device, frame: Frame) -> Result<Self> {
        let (commit, elsewhere) = match frame.body {
            Body::Here(commit) => (commit, None),
            Body::Elsewhere(extent) => (Commit::load(device, extent)?, Some(extent)),
        };
        let found = Self {
            commit,
            frame: frame.extent,
            elsewhere,
        };
        let end = found.extents().map(|extent| extent.end()).fold(0, u64::max);
        device.require(end, "a commit")?;
        Ok(found)
    }

    /// As [`load`](Self::load), for a commit of which any part may be missing.
    fn load_whole(device: &Device, frame: Frame) -> Result<Self> {
        let found = Self::load(device, frame)?;
        for block in &found.commit.blocks {
            block.load(device)?;
        }
        Ok(found)
    }

    fn extents(&self) -> impl Iterator<Item = Extent> {
        let blocks = self.commit.blocks.iter().map(|block| block.extent);
        let outside = blocks.filter(|block| !self.frame.span().contains(&block.offset));
        outside.chain(self.elsewhere).chain([self.frame])
    }
}

impl Recovered {
    pub(super) fn read(store: &FileStore, read_only: bool) -> Result<Self> {
        let geometry = store.options.check()?;
        let device = open_locked(store, read_only)?;
        let Headers {
            newest,
            agree,
            is_blank,
        } = Headers::read(&device)?;
        let (mut manifest, mut manifest_pieces) = (Manifest::empty(geometry), Vec::new());
        if !newest.is_initial() {
            (manifest, manifest_pieces) = pieces::load(&device, &newest)?;
            device.require(manifest.reach(), "the last checkpoint")?;
        }
        let mut journal = Journal::new(manifest.journal.clone(), &newest);
        let mut replay = journal.replay(&device)?;
        let has_commits = !replay.frames.is_empty();

        // A frame is written only after the one before it is durable, so only the last is in doubt.
        let (mut tail, mut discarded_commit) = (None, replay.torn);
        if let Some(frame) = replay.frames.pop_if(|_| !replay.sealed) {
            let extent = frame.extent;
            match Found::load_whole(&device, frame) {
                Ok(found) => tail = Some(found),
                Err(error) if !error.is_corruption() => return Err(error),
                // Nothing is written after a frame until it is durable.
                Err(_) if replay.torn || replay.seal_touched => {
                    return Err(not_a_tear(extent.offset));
                }
                Err(_) => {
                    journal.give_up(extent);
                    discarded_commit = true;
                }
            }
        }
        if discarded_commit {
            store.hooks.reach(probes::COMMIT_DISCARDED);
        }
        let unconfirmed = tail.iter().flat_map(Found::extents).collect();

        let (mut last, mut record) = (manifest.last, manifest.record.take());
        let condemned = std::mem::take(&mut manifest.condemned);
        let mut view = View::new(newest, manifest, manifest_pieces);
        view.dead.extend(condemned.iter());
        let confirmed = replay.frames.into_iter();
        let confirmed = confirmed.map(|frame| Found::load(&device, frame));
        for found in confirmed.chain(tail.map(Ok)) {
            let Found {
                commit, elsewhere, ..
            } = found?;
            view.add(commit.blocks, elsewhere);
            view.dead.extend(commit.garbage.iter());
            (last, record) = (commit.last, Some(commit.record));
        }
        let (options, hooks) = (store.options.clone(), store.hooks.clone());
        let mut shared = Shared::new(device, options, hooks, view, last);
        *shared.journal_bytes.get_mut() = journal.used_bytes();
        Ok(Self {
            shared,
            record,
            discarded_commit,
            headers_agree: agree,
            is_blank,
            journal,
            has_commits,
            unconfirmed,
        })
    }

    /// Makes what was read durable.
    ///
    /// Syncing is not enough: what a failed sync dropped can still be read, and is durable only
    /// once it has been written again.
    pub(super) fn settle(self, store: &FileStore) -> Result<(Shared, Writer)> {
        let shared = self.shared;
        let device = &shared.device;
        let mut writer = Writer::new(&shared, self.journal, self.record);
        let creating = shared.view().header.is_initial();
        if creating {
            // The length comes first, so that no half-made store looks like a truncated one.
            device.set_length(DATA_START)?;
            writer.sync(&shared)?;
            writer.reserve = Reserve::new(DATA_START);
        }
        if !creating && !self.headers_agree {
            shared.hooks.reach(probes::HEADER_REPAIRED);
        }
        writer.header_pending = !self.headers_agree || !self.has_commits;
        // The second copy is written only once the first is durable. So if they agree, what was read
        // will stay, and making sure of the second can wait for the first write.
        if creating || !self.headers_agree {
            writer.write_header(&shared)?;
        }
        if creating && !shared.hooks.planted(Bug::SkipDirectorySync) {
            let synced = store.options.vfs.sync_name(&store.path);
            synced
                .map_err(Call::SyncName.on(&store.path))
                .map_err(Error::Io)?;
        }
        if !self.unconfirmed.is_empty() {
            shared.hooks.reach(probes::TAIL_REWRITTEN);
            for extent in self.unconfirmed {
                device.write(&device.load(extent, "the last commit")?, extent.offset)?;
            }
            writer.sync(&shared)?;
            writer.journal.synced();
        }
        if self.discarded_commit {
            // It must stay discarded, even if the bytes that it lacks should read well again.
            writer.journal.cancel_torn(device)?;
            writer.sync(&shared)?;
            // If there can be no new journal now, reads still work, and the first commit tries again.
            match writer.checkpoint_if_due(&shared) {
                Err(error) if error.is_full() || error.is_corruption() => {}
                result => result?,
            }
            (shared.journal_bytes).store(writer.journal.used_bytes(), Relaxed);
        }
        Ok((shared, writer))
    }
}

fn open_locked(store: &FileStore, read_only: bool) -> Result<Device> {
    let (mode, lock) = match read_only {
        true => (OpenMode::Read, LockMode::Shared),
        false => (OpenMode::Create, LockMode::Exclusive),
    };
    let file = NamedFile::open(&*store.options.vfs, &store.path, mode)?;
    if !file.try_lock(lock)? {
        return Err(Error::Locked);
    }
    Device::new(file)
}
