//! A reader's get. Where its way leaves the frames in memory, it tries their outlines before it loads any.

use super::{Loading, Place, Tree};
use crate::Result;
use crate::art::frame::{Crossing, Finding, Lookup};
use crate::art::pool::Arrival;
use crate::art::probes;
use crate::store::ObjectId;
use crate::threads::Threads;

/// A link to a frame that was not in memory while the link's own frame was latched. So at that instant
/// all below the link was as it is stored.
struct Departure {
    from: Place,
    object: ObjectId,
    /// The length of the stored frame's path.
    depth: usize,
}

impl<L: Threads> Tree<L> {
    /// It looks for a child frame while the parent is latched, as a [`Departure`] needs and
    /// [`descend`](Self::descend) does not do.
    #[inline]
    pub(in crate::art) fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut from = Place::TOP;
        let value = loop {
            let Some(resident) = self.pool.read(from.frame, Arrival::Found) else {
                from = Place::TOP;
                continue;
            };
            let Crossing { link, consumed } = match resident.frame.get(&key[from.depth..]) {
                Lookup::Here(value) => break value.map(Vec::from),
                Lookup::Beyond(crossing) => crossing,
            };
            let depth = from.depth + consumed;
            let held = link.frame().filter(|&frame| self.pool.holds(frame));
            drop(resident);
            from = match (held, link.object()) {
                (Some(frame), _) => Place { frame, depth },
                (None, Some(object)) => {
                    let departure = Departure {
                        from,
                        object,
                        depth,
                    };
                    break self.get_stored(key, &departure)?;
                }
                (None, None) => Place::TOP,
            };
        };
        self.curtain.await_open();
        Ok(value)
    }

    #[inline(never)]
    fn get_stored(&self, key: &[u8], departure: &Departure) -> Result<Option<Vec<u8>>> {
        if let Some(value) = self.get_by_outlines(departure.object, &key[departure.depth..]) {
            return Ok(value);
        }
        let start = (departure.from, Arrival::Counted);
        Ok(self.find(key, start, Loading::FramesAndOutlines)?.value)
    }

    /// `None` if the frames have to be loaded. A checkpoint may also have freed them meanwhile.
    fn get_by_outlines(&self, mut object: ObjectId, mut key: &[u8]) -> Option<Option<Vec<u8>>> {
        let (store, mut frames) = (self.home.as_ref()?.volume.store(), 1);
        loop {
            match self.pool.outline(object)?.find(key, store)? {
                Finding::Beyond(child, consumed) => {
                    (object, key, frames) = (child, &key[consumed..], frames + 1);
                    self.hooks.reach(probes::OUTLINE_LED_ON);
                }
                Finding::Here(value) => {
                    self.hooks.reach(probes::OUTLINE_ANSWERED);
                    self.pool.count_misses(frames);
                    return Some(value);
                }
            }
        }
    }
}
