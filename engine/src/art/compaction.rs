//! Compacting a tree while it is written to.
//!
//! Each merge of two frames is a step of its own, made as a write is, under one key lock. Writers
//! all wait only for checkpoints, which come often enough to be short.

use super::engine::Engine;
use super::room::{Growth, Room};
use crate::Result;
use crate::store::file::Compaction;
use crate::threads::Threads;

/// A compaction makes a checkpoint each time that it has merged children into this many frames.
const FRAMES_PER_CHECKPOINT: usize = 128;

/// While the file is compacted, writers have room for this share of it.
const HEADROOM_DIVISOR: usize = 8;

impl<L: Threads> Engine<L> {
    pub(super) fn compact(&self) -> Result<()> {
        self.check_writable()?;
        self.compact_frames()?;
        let locked = self.locks.lock_all();
        self.checkpoint_now(&locked)?;
        self.secure_headroom()?;
        drop(locked);
        match (&self.room, &self.tree.home) {
            (Some(room), _) => self.compact_file(room),
            (None, Some(home)) => home.volume.compact(),
            (None, None) => Ok(()),
        }
    }

    fn compact_frames(&self) -> Result<()> {
        let mut rewritten = 0;
        self.tree.each_frame_bottom_up(|path| {
            let mut has_merged = false;
            let mut children = self.tree.children_of(path)?;
            while let Some(child) = children.pop() {
                if self.tree.fit_together(path, &child)? {
                    // Any one key lock keeps checkpoints out.
                    let _lock = self.locks.lock(&child);
                    children.extend(self.tree.merge(path, &child)?);
                    has_merged = true;
                }
                self.tree.trim();
            }
            self.tree.repack(path)?;
            rewritten += usize::from(has_merged);
            if rewritten == FRAMES_PER_CHECKPOINT {
                rewritten = 0;
                return self.checkpoint();
            }
            self.relieve(path)
        })
    }

    /// Makes a checkpoint if one is due, or if there is no room for the dirty frames to go on.
    fn relieve(&self, path: &[u8]) -> Result<()> {
        let lock = self.locks.lock(path);
        let admitted = self.admit(Growth::default());
        drop(lock);
        match admitted {
            Err(error) if error.is_full() => self.checkpoint(),
            Ok(()) if self.is_checkpoint_due() => self.checkpoint_if_due(&self.locks.lock_all()),
            result => result,
        }
    }

    /// A write that has to ask the store for room would wait for a step, so this asks ahead.
    /// A file that is no larger than one checkpoint is not worth growing for that.
    fn secure_headroom(&self) -> Result<()> {
        let file_bytes = usize::try_from(self.file_bytes()).unwrap_or(usize::MAX);
        if file_bytes <= FRAMES_PER_CHECKPOINT * self.tree.frame_bytes {
            return Ok(());
        }
        let bytes = file_bytes / HEADROOM_DIVISOR;
        match self.admit(Growth::default().with(&[], None, Some(bytes))) {
            Err(error) if error.is_full() => Ok(()),
            result => result,
        }
    }

    /// Writers go on during each step, and wait only while the file is cut short, since that takes
    /// back the room that their next checkpoint needs.
    fn compact_file(&self, room: &Room<L>) -> Result<()> {
        let mut compaction = Compaction::gradual();
        while room.compact_some(&mut compaction)? {
            // A writer that waits for the store has its key's lock, so this lets it have its turn.
            drop(self.locks.lock_all());
        }
        let locked = self.locks.lock_all();
        self.checkpoint_now(&locked)?;
        room.finish_compaction(compaction)
    }
}
