//! Work on every frame: counting, and the steps of a compaction.
//!
//! Readers may evict any clean frame meanwhile, so a frame is remembered by its path. During a
//! compaction writers may also free it, and the path then leads to the frame above.

use super::{Loading, Place, START, Tree};
use crate::Result;
use crate::art::frame::{Crossing, Lookup};
use crate::art::pool::{Resident, State};
use crate::art::{FrameStats, probes};
use crate::threads::Threads;

impl<L: Threads> Tree<L> {
    /// Each frame ahead of its children, and those in key order. The caller keeps writers out.
    pub(in crate::art) fn frame_stats(&self) -> Result<Vec<FrameStats>> {
        let (mut all, mut pending) = (Vec::new(), vec![(Vec::new(), 0)]);
        while let Some((path, level)) = pending.pop() {
            all.push(self.look_at(&path, |resident, _| {
                let children = child_paths(&path, resident).rev();
                pending.extend(children.map(|child| (child, level + 1)));
                FrameStats::new(path.clone(), level, &resident.frame)
            })?);
            self.trim();
        }
        Ok(all)
    }

    /// Calls `visit` with the path of each frame, after those of its children. A frame that is made
    /// meanwhile may be left out, and one that is visited may be gone.
    pub(in crate::art) fn each_frame_bottom_up(
        &self,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        enum Task {
            Enter(Vec<u8>),
            Leave(Vec<u8>),
        }
        let mut tasks = vec![Task::Enter(Vec::new())];
        while let Some(task) = tasks.pop() {
            match task {
                Task::Enter(path) => {
                    let children = self.children_of(&path)?;
                    tasks.push(Task::Leave(path));
                    tasks.extend(children.into_iter().map(Task::Enter));
                }
                Task::Leave(path) => visit(&path)?,
            }
            self.trim();
        }
        Ok(())
    }

    /// The paths of a frame's children. There are none if the frame is gone.
    pub(in crate::art) fn children_of(&self, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.look_at(path, |resident, place| match place.depth == path.len() {
            true => child_paths(path, resident).collect(),
            false => Vec::new(),
        })
    }

    /// Whether two frames are, for now, small enough to be merged.
    pub(in crate::art) fn fit_together(&self, parent: &[u8], child: &[u8]) -> Result<bool> {
        let bytes = |path: &[u8]| self.look_at(path, |resident, _| resident.frame.live_bytes());
        Ok(bytes(parent)? + bytes(child)? <= self.merged_bytes_max())
    }

    /// Some room is left, so that the next insertion does not spill the frame again.
    fn merged_bytes_max(&self) -> usize {
        self.frame_bytes / 8 * 7
    }

    /// Merges a frame into its parent, unless a writer has parted them or made them too large, and
    /// returns the paths of the children that the parent has gained. The caller keeps checkpoints
    /// out. A writer that has pinned the child finds its key in the parent, which it has pinned too.
    pub(in crate::art) fn merge(
        &self,
        parent_path: &[u8],
        child_path: &[u8],
    ) -> Result<Vec<Vec<u8>>> {
        let (above, below) = (self.pin_frame(parent_path)?, self.pin_frame(child_path)?);
        let Some(mut parent) = self.pool.write(above.frame) else {
            return Ok(Vec::new());
        };
        let rest = &child_path[above.depth..];
        let link = match parent.frame.get(rest) {
            Lookup::Beyond(Crossing { link, consumed })
                if consumed == rest.len() && link.frame() == Some(below.frame) =>
            {
                link
            }
            _ => return Ok(Vec::new()),
        };
        let child = (self.pool.write(below.frame)).expect("a dirty frame stays while it is linked");
        if parent.frame.live_bytes() + child.frame.live_bytes() > self.merged_bytes_max() {
            return Ok(Vec::new());
        }
        L::lock(&self.accounts).garbage.extend(link.object());
        let gained = child_paths(child_path, &child).collect();
        parent.frame.merge(rest, &child.vacate());
        self.hooks.reach(probes::FRAME_MERGED);
        self.settle(parent);
        Ok(gained)
    }

    /// Frees the memory that a frame does not need. The stored frame is packed already, so this
    /// leaves a clean one clean.
    pub(in crate::art) fn repack(&self, path: &[u8]) -> Result<()> {
        let place = self.look_at(path, |_, place| place)?;
        if let Some(mut resident) = self.pool.write(place.frame) {
            resident.frame.repack_tightly();
        }
        Ok(())
    }

    /// A frame's own links lie deeper than its path, so the path as a key ends in the frame.
    fn pin_frame(&self, path: &[u8]) -> Result<Place> {
        let pinned = |resident: &Resident, place| (resident.state == State::Dirty).then_some(place);
        self.look_at(path, pinned)?
            .map_or_else(|| self.pin(path), Ok)
    }

    fn look_at<T>(&self, path: &[u8], mut look: impl FnMut(&Resident, Place) -> T) -> Result<T> {
        self.descend(START, Loading::Frames, |resident, place| {
            match resident.frame.get(&path[place.depth..]) {
                Lookup::Beyond(crossing) => Lookup::Beyond(crossing),
                Lookup::Here(_) => Lookup::Here(look(resident, place)),
            }
        })
    }
}

fn child_paths(path: &[u8], resident: &Resident) -> impl DoubleEndedIterator<Item = Vec<u8>> {
    let tails = resident.frame.child_paths().into_iter();
    tails.map(move |tail| [path, &tail].concat())
}
