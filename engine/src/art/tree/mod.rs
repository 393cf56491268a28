//! The tree of frames: finding a key's frame, and loading what is not in memory.
//!
//! A search holds one latch at a time, and none during I/O. When the frame that it is heading for
//! has left memory, it starts again from the root.

mod checkpoint;
mod curtain;
mod get;
mod list;
mod upkeep;
mod write;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(super) use checkpoint::Stamp;
use curtain::Curtain;

use super::frame::{Crossing, Frame, FrameId, Link, Lookup, Outline};
use super::pool::{Arrival, Pool, ROOT, Resident, State};
use super::{Options, probes};
use crate::Result;
use crate::hooks::Hooks;
use crate::store::ObjectId;
use crate::threads::Threads;
use crate::volume::RootHandle;
use crate::volume::object::Object;

pub(super) struct Tree<L: Threads> {
    pub pool: Pool<L>,
    pub hooks: Hooks,
    pub frame_bytes: usize,
    /// `None` for a tree in memory, whose frames are never clean.
    pub home: Option<RootHandle<L>>,
    pub accounts: L::Mutex<Accounts>,
    curtain: Curtain<L>,
    keys: AtomicU64,
}

/// How the tree stands to its last checkpoint.
#[derive(Default)]
pub(super) struct Accounts {
    pub root: Option<ObjectId>,
    pub stamp: Stamp,
    /// The objects of frames that have been freed since.
    pub garbage: Vec<ObjectId>,
}

/// A frame, and the length of its path.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub frame: FrameId,
    pub depth: usize,
}

impl Place {
    pub(super) const TOP: Self = Self {
        frame: ROOT,
        depth: 0,
    };
}

/// A get through an outline reads about this much, or a quarter of a frame if that is less.
const PIECE_BYTES_MAX: usize = 4 << 10;

/// What a search keeps of the frames that it has to read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Loading {
    Frames,
    /// Once the budget is full it also makes their outlines, which outlast them.
    FramesAndOutlines,
}

/// Where each search begins.
const START: (Place, Arrival) = (Place::TOP, Arrival::Found);

/// A key's value, as a writer reads it.
pub(super) struct Current {
    pub value: Option<Vec<u8>>,
    /// The key's frame, if that is dirty already and so needs no [pinning](Tree::pin).
    pub pinned: Option<Place>,
}

impl<L: Threads> Tree<L> {
    pub(super) fn in_memory(options: &Options) -> Self {
        Self::new(Frame::default(), u64::MAX, options, Hooks::default())
    }

    fn new(root: Frame, budget: u64, options: &Options, hooks: Hooks) -> Self {
        Self {
            pool: Pool::new(root, budget),
            hooks,
            frame_bytes: options.frame_bytes,
            home: None,
            accounts: L::mutex(Accounts::default()),
            curtain: Curtain::new(),
            keys: AtomicU64::new(0),
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.keys.load(Relaxed)
    }

    pub(super) fn trim(&self) {
        self.pool.trim(&self.hooks);
    }

    /// For a writer that has locked `key`, and so cannot meet half of a batch there.
    #[inline]
    pub(super) fn current(&self, key: &[u8]) -> Result<Current> {
        self.find(key, START, Loading::Frames)
    }

    #[inline]
    fn find(&self, key: &[u8], start: (Place, Arrival), loading: Loading) -> Result<Current> {
        self.descend(start, loading, |resident, place| {
            match resident.frame.get(&key[place.depth..]) {
                Lookup::Beyond(crossing) => Lookup::Beyond(crossing),
                Lookup::Here(value) => Lookup::Here(Current {
                    value: value.map(<[u8]>::to_vec),
                    pinned: (resident.state == State::Dirty).then_some(place),
                }),
            }
        })
    }

    /// The length and the value of the longest key that `key` starts with.
    pub(super) fn longest_prefix(&self, key: &[u8]) -> Result<Option<(usize, Vec<u8>)>> {
        self.curtain.between_batches(|| {
            loop {
                let (mut longest, mut passed) = (None, Vec::new());
                self.descend(
                    START,
                    Loading::Frames,
                    |resident, Place { frame, depth }| {
                        if frame == ROOT {
                            (longest, passed) = (None, Vec::new());
                        }
                        let (found, beyond) = resident.frame.longest_prefix(&key[depth..]);
                        if let Some((length, value)) = found {
                            longest = Some((depth + length, value.to_vec()));
                        }
                        passed.extend(beyond.map(|_| (frame, resident.edits)));
                        beyond.map_or(Lookup::Here(()), Lookup::Beyond)
                    },
                )?;
                // The answer rests on several frames, and is right if they were all so at once.
                let unchanged = |&(frame, edits): &(FrameId, u64)| {
                    self.pool
                        .read(frame, Arrival::Counted)
                        .is_some_and(|resident| resident.edits == edits)
                };
                if passed.iter().all(unchanged) {
                    return Ok(longest);
                }
            }
        })
    }

    /// Shows `visit` the frame at `start`, and then each frame that it asks for.
    #[inline]
    fn descend<T>(
        &self,
        start: (Place, Arrival),
        loading: Loading,
        mut visit: impl FnMut(&Resident, Place) -> Lookup<T>,
    ) -> Result<T> {
        let (mut place, mut arrival) = start;
        loop {
            let lookup = self
                .pool
                .read(place.frame, arrival)
                .map(|resident| visit(&resident, place));
            (place, arrival) = match lookup {
                Some(Lookup::Here(found)) => return Ok(found),
                Some(Lookup::Beyond(crossing)) => {
                    self.cross(place, crossing, loading)?.unwrap_or(START)
                }
                None => START,
            };
        }
    }

    /// The frame beyond a link, or `None` if the link has changed since it was read.
    #[inline]
    fn cross(
        &self,
        from: Place,
        Crossing { link, consumed }: Crossing,
        loading: Loading,
    ) -> Result<Option<(Place, Arrival)>> {
        let depth = from.depth + consumed;
        let (frame, arrival) = match link.frame().filter(|&frame| self.pool.holds(frame)) {
            Some(frame) => (Some(frame), Arrival::Found),
            None => (
                self.load(from.frame, link, depth, loading)?,
                Arrival::Counted,
            ),
        };
        Ok(frame.map(|frame| (Place { frame, depth }, arrival)))
    }

    #[cold]
    fn load(
        &self,
        parent: FrameId,
        link: Link,
        depth: usize,
        loading: Loading,
    ) -> Result<Option<FrameId>> {
        let (Some(home), Some(object)) = (&self.home, link.object()) else {
            return Ok(None);
        };

        self.pool.count_misses(1);
        let mut buffer = Vec::new();
        let frame = read_frame(home, object, depth, &mut buffer);
        self.pool.note_load(buffer.len());
        let outline = (frame.as_ref().ok())
            .filter(|_| loading == Loading::FramesAndOutlines)
            .and_then(|frame| self.outline(frame, object, buffer.len()));
        let Some(mut parent) = self.pool.write(parent) else {
            return Ok(None);
        };
        // If the link has changed, a checkpoint may have freed the object, and an error means nothing.
        let Some(link) = parent.frame.links_mut().find(|other| **other == link) else {
            return Ok(None);
        };
        if link.frame().is_some() {
            self.hooks.reach(probes::FRAME_RELOADED);
        }
        // Under the latch, so that no checkpoint has freed the object.
        if let Some(outline) = outline {
            self.pool.keep_outline(outline);
        }
        let frame = self.pool.admit(frame?, State::Clean);
        *link = Link::Loaded(object, frame);
        Ok(Some(frame))
    }

    /// The outline of a frame that has just been read, if it is worth its memory.
    fn outline(&self, frame: &Frame, object: ObjectId, object_bytes: usize) -> Option<Outline> {
        let piece_bytes = PIECE_BYTES_MAX.min(self.frame_bytes / 4);
        (self.pool.lacks_room_for(frame))
            .then(|| Outline::of(frame, object, object_bytes, piece_bytes))
            .filter(|outline| outline.weight() <= frame.weight() / 3 * 2)
    }
}

fn read_frame<L: Threads>(
    home: &RootHandle<L>,
    object: ObjectId,
    depth: usize,
    buffer: &mut Vec<u8>,
) -> Result<Frame> {
    Frame::decode(&Object::read(home.volume.store(), object, buffer)?, depth)
}
