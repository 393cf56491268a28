//! Changing keys, in two steps.
//!
//! [`Tree::pin`] does all that can fail: it loads a key's frames and marks them dirty, which keeps
//! them in memory. [`Tree::apply`] then needs no I/O. The caller holds the key's lock through both,
//! and that keeps checkpoints out.

use std::sync::atomic::Ordering::Relaxed;

use super::{Loading, Place, Tree};
use crate::Result;
use crate::art::frame::{Crossing, Edit, FrameId, Link, Lookup};
use crate::art::pool::{Editing, ROOT, State};
use crate::art::probes;
use crate::threads::Threads;

impl<L: Threads> Tree<L> {
    /// Marks each frame from the root to that of `key` dirty, and returns the last.
    pub(in crate::art) fn pin(&self, key: &[u8]) -> Result<Place> {
        let mut place = Place::TOP;
        loop {
            let Some(mut resident) = self.pool.write(place.frame) else {
                place = Place::TOP;
                continue;
            };
            resident.state = State::Dirty;
            let Lookup::Beyond(crossing) = resident.frame.get(&key[place.depth..]) else {
                return Ok(place);
            };
            drop(resident);
            place = (self.cross(place, crossing, Loading::Frames)?)
                .map_or(Place::TOP, |(place, _)| place);
        }
    }

    /// Gives a key that was pinned at `place` this value, or none.
    pub(in crate::art) fn apply(&self, place: Place, key: &[u8], value: Option<&[u8]>) {
        self.count(self.edit(place, key, value) as i64);
    }

    /// As [`apply`](Self::apply) for distinct keys, which readers see change all at once.
    pub(in crate::art) fn apply_all<'a>(
        &self,
        changes: impl Iterator<Item = (Place, &'a [u8], Option<&'a [u8]>)>,
    ) {
        self.curtain.behind(|| {
            let edits = changes.map(|(place, key, value)| self.edit(place, key, value) as i64);
            self.count(edits.sum());
        });
    }

    fn count(&self, added: i64) {
        if added != 0 {
            self.keys.fetch_add(added as u64, Relaxed);
        }
    }

    fn edit(&self, mut place: Place, key: &[u8], value: Option<&[u8]>) -> Edit {
        loop {
            let Some(mut resident) = self.pool.write(place.frame) else {
                place = Place::TOP;
                continue;
            };
            let (frame, rest) = (&mut resident.frame, &key[place.depth..]);
            let lookup = match value {
                Some(value) => frame.insert(rest, value, &self.hooks),
                None if frame.is_single() && place.frame != ROOT => {
                    drop(resident);
                    match self.remove_with_frames(key) {
                        Some(edit) => return edit,
                        None => continue,
                    }
                }
                None => frame.remove(rest, &self.hooks),
            };
            match lookup {
                Lookup::Here(edit) => {
                    self.settle(resident);
                    return edit;
                }
                Lookup::Beyond(crossing) => place = beyond(place, crossing),
            }
        }
    }

    /// Removes a key that may be the last in its frame, and each frame that this would leave empty.
    /// They go in one step, so no reader ever finds a link to nothing. `None` asks for another try.
    #[cold]
    fn remove_with_frames(&self, key: &[u8]) -> Option<Edit> {
        let (mut place, mut keeper_depth) = (Place::TOP, 0);
        // The lowest frame that will stay, and then those that hold nothing but the way to the key.
        let mut held = vec![self.pool.write(ROOT)?];
        let mut objects = Vec::new();
        let present = loop {
            let crossing = match held.last()?.frame.get(&key[place.depth..]) {
                Lookup::Here(value) => break value.is_some(),
                Lookup::Beyond(crossing) => crossing,
            };
            place = beyond(place, crossing);
            let child = self.pool.write(place.frame)?;
            objects.extend(crossing.link.object());
            if !child.frame.is_single() {
                held.clear();
                objects.clear();
                keeper_depth = place.depth;
            }
            held.push(child);
        };
        if !present {
            return Some(Edit::SameKeys);
        }
        let emptied = held.split_off(1);
        let mut keeper = held.pop()?;
        if emptied.is_empty() {
            keeper.frame.remove(&key[keeper_depth..], &self.hooks);
        } else {
            self.hooks.reach(match emptied.len() {
                1 => probes::FRAME_FREED,
                _ => probes::FRAMES_FREED_IN_CASCADE,
            });
            keeper.frame.unlink(&key[keeper_depth..], &self.hooks);
            emptied.into_iter().for_each(|frame| drop(frame.vacate()));
            L::lock(&self.accounts).garbage.append(&mut objects);
        }
        self.settle(keeper);
        Some(Edit::Removed)
    }

    /// Follows an edit: spills from a frame that is too large, or repacks one that is untidy.
    #[inline]
    pub(super) fn settle(&self, mut resident: Editing<'_, L>) {
        debug_assert_eq!(resident.state, State::Dirty);
        resident.edits += 1;
        if resident.frame.live_bytes() > self.frame_bytes {
            self.spill(resident);
        } else if resident.frame.wants_repacking() {
            resident.frame.repack(self.frame_bytes);
        }
    }

    #[cold]
    fn spill(&self, first: Editing<'_, L>) {
        let mut too_large: Vec<FrameId> = Vec::new();
        let mut next = Some(first);
        while let Some(mut resident) = next {
            resident.frame.spill(self.frame_bytes, |child| {
                self.hooks.reach(match child.links().next() {
                    None => probes::FRAME_SPILLED,
                    Some(_) => probes::LINKS_SPILLED,
                });
                let oversize = child.live_bytes() > self.frame_bytes;
                let child = self.pool.admit(child, State::Dirty);
                too_large.extend(oversize.then_some(child));
                Link::Unwritten(child)
            });
            if resident.frame.live_bytes() > self.frame_bytes {
                self.hooks.reach(probes::FRAME_OVERSIZE);
            }
            if resident.frame.wants_repacking() {
                resident.frame.repack(self.frame_bytes);
            }
            resident.edits += 1;
            drop(resident);
            next = std::iter::from_fn(|| too_large.pop()).find_map(|child| self.pool.write(child));
        }
    }
}

/// The next frame on the way to a pinned key. Others' edits can add frames to the way and take
/// frames out of it, but can never lead it into a frame that was there already.
fn beyond(place: Place, Crossing { link, consumed }: Crossing) -> Place {
    Place {
        frame: link
            .frame()
            .expect("the frames of a pinned key are in memory"),
        depth: place.depth + consumed,
    }
}
