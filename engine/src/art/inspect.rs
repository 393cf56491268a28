//! What the harness needs of the radix tree. Looking loads nothing, and counts as no use.

use std::path::Path;

use super::batch::Change;
use super::frame::{Frame, FrameId, Link};
pub use super::frame::{Kind, inspect::NodeView};
use super::log::{self, Contents};
pub use super::pool::latch::Latches;
use super::pool::{ROOT, State};
pub use super::probes::ALL as PROBES;
use super::{Art, Counts, Options, recovery};
use crate::Result;
use crate::hooks::Hooks;
use crate::store::ObjectId;
use crate::threads::Threads;
use crate::volume::object::Object;

/// The name of the log.
pub const LOG_FILE: &str = recovery::LOG_FILE;
/// The name of the root in the file of frames.
pub const ROOT_NAME: &str = recovery::ROOT_NAME;

/// Opens the tree in `directory` with these hooks, and with the primitives `L`. Its log is not
/// salted, so that a run repeats exactly.
pub fn open<L: Threads>(directory: &Path, options: &Options, hooks: Hooks) -> Result<Art<L>> {
    Art::open_hooked(directory, options, hooks, 0)
}

/// A link, as its parent has it.
#[derive(Clone, Copy, Debug)]
pub struct LinkView {
    /// The object that the last checkpoint has for the child, if it has the child at all.
    pub object: Option<ObjectId>,
    frame: Option<FrameId>,
}

/// A copy of one frame.
pub struct FrameView {
    frame: Frame,
    /// Whether it waits for a checkpoint.
    pub dirty: bool,
}

impl FrameView {
    /// The frame in the object `id`, whose path has `depth` bytes.
    pub fn decode(id: ObjectId, bytes: &[u8], depth: usize) -> Result<Self> {
        let frame = Frame::decode(&Object::parse(id, bytes)?, depth)?;
        Ok(Self {
            frame,
            dirty: false,
        })
    }

    /// The nodes in key order, each ahead of its children, and for a link where it leads.
    pub fn nodes(&self) -> impl Iterator<Item = (NodeView<'_>, Option<LinkView>)> {
        let view = |link: Link| LinkView {
            object: link.object(),
            frame: link.frame(),
        };
        self.frame
            .nodes()
            .map(move |(node, link)| (node, link.map(view)))
    }

    /// What the frame's own counters say.
    pub fn counts(&self) -> Counts {
        Counts::of(&self.frame)
    }

    /// What the frame counts for in the budget.
    pub fn weight(&self) -> u64 {
        self.frame.weight()
    }
}

/// A tree's accounts.
#[derive(Clone, Debug)]
pub struct TreeView {
    /// Leads to the root frame.
    pub root: LinkView,
    /// The objects of the frames that were freed since the last checkpoint.
    pub garbage: Vec<ObjectId>,
    /// The objects that the volume has yet to delete.
    pub queued: Vec<ObjectId>,
    /// How many frames the pool holds.
    pub frames: usize,
    /// The weight that the pool has for the clean frames, but for the root.
    pub clean_bytes: u64,
    /// The weight that it has for the dirty ones.
    pub dirty_bytes: u64,
    /// The object and the weight of each outline.
    pub outlines: Vec<(ObjectId, u64)>,
    /// The bytes that have been logged since the log was trimmed.
    pub log_bytes: u64,
}

/// The accounts of `art`.
pub fn tree<L: Threads>(art: &Art<L>) -> Result<TreeView> {
    let tree = &art.0.tree;
    let unsettled = tree
        .home
        .as_ref()
        .map(|home| home.volume.unsettled())
        .transpose()?;
    let accounts = L::lock(&tree.accounts);
    Ok(TreeView {
        root: LinkView {
            object: accounts.root,
            frame: Some(ROOT),
        },
        garbage: accounts.garbage.clone(),
        queued: unsettled.unwrap_or_default().0,
        frames: tree.pool.frames(),
        clean_bytes: tree.pool.clean_bytes(),
        dirty_bytes: tree.pool.dirty_bytes(),
        outlines: tree.pool.outlines.list(),
        log_bytes: art.0.log.as_ref().map_or(0, |log| log.bytes()),
    })
}

/// The frame that `link` leads to, if it is in memory.
pub fn resident<L: Threads>(art: &Art<L>, link: LinkView) -> Option<FrameView> {
    let resident = art.0.tree.pool.peek(link.frame?)?;
    Some(FrameView {
        frame: resident.frame.duplicate(),
        dirty: resident.state == State::Dirty,
    })
}

/// A log, as recovery reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogView<'a> {
    /// The number of the record before its first.
    pub base: u64,
    /// The body of each whole record.
    pub bodies: Vec<&'a [u8]>,
    /// How many of them decode to changes.
    pub well_formed: usize,
    /// Whether something follows them.
    pub torn: bool,
}

/// Reads a log.
pub fn read_log(bytes: &[u8]) -> Result<LogView<'_>> {
    let Contents {
        start,
        bodies,
        torn,
        ..
    } = Contents::read(bytes, Default::default())?;
    Ok(LogView {
        base: start.last.0,
        well_formed: bodies
            .iter()
            .filter_map(|body| Change::decode_all(body))
            .count(),
        bodies,
        torn,
    })
}

/// A log of these records, each written after the last was synced.
pub fn write_log(base: u64, bodies: &[&[u8]]) -> Vec<u8> {
    log::assemble(log::Sequence(base), bodies)
}
