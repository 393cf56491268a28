//! The right end of a treap as encoded entries, which become objects without ever being nodes.

use std::ops::Range;

use super::codec::{Encoder, Skeleton};
use crate::store::{Batch, ObjectId};
use crate::treap::Priority;
use crate::treap::tree::Side;
use crate::volume::Commit;
use crate::{BlobId, Result};

/// What an entry counts for beyond its encoding. It is fixed, so that every platform commits alike.
const ENTRY_OVERHEAD_BYTES: u64 = 104;
/// So many objects go to the store at once. Small ones are then still in the processor's cache.
const BATCH_OBJECTS: usize = 1024;

#[derive(Clone, Copy)]
enum Child {
    Stored(ObjectId),
    /// An entry of the run, by its index.
    InRun(usize),
}

struct Entry {
    priority: Priority,
    children: [Option<Child>; 2],
    /// Its parts of the run's `bytes` and `blobs`.
    bytes: Range<usize>,
    blobs: Range<usize>,
}

/// The nodes on a stored tree's right spine, from the root down, and then new entries. Keys ascend.
#[derive(Default)]
pub(super) struct SortedRun {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
    blobs: Vec<BlobId>,
    /// The entries from the root down to the last.
    spine: Vec<usize>,
}

impl SortedRun {
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.bytes.clear();
        self.blobs.clear();
        self.spine.clear();
    }

    /// The memory that it takes.
    pub(super) fn weight(&self) -> u64 {
        self.bytes.len() as u64 + self.entries.len() as u64 * ENTRY_OVERHEAD_BYTES
    }

    /// Adds the next node of the stored spine, which keeps its `left` child.
    pub(super) fn push_stored(
        &mut self,
        priority: Priority,
        left: Option<ObjectId>,
        entry: &[u8],
        blobs: &[BlobId],
    ) {
        self.push(priority, left.map(Child::Stored), entry, blobs);
    }

    /// Adds a new entry. What it outranks on the spine becomes its left subtree, as by rotations.
    #[inline]
    pub(super) fn push_new(&mut self, priority: Priority, entry: &[u8], blobs: &[BlobId]) {
        let mut left = None;
        while let Some(last) = (self.spine).pop_if(|last| self.entries[*last].priority < priority) {
            left = Some(Child::InRun(last));
        }
        self.push(priority, left, entry, blobs);
    }

    #[inline]
    fn push(&mut self, priority: Priority, left: Option<Child>, entry: &[u8], blobs: &[BlobId]) {
        let index = self.entries.len();
        if let Some(&parent) = self.spine.last() {
            self.entries[parent].children[Side::Right as usize] = Some(Child::InRun(index));
        }
        self.spine.push(index);
        self.entries.push(Entry {
            priority,
            children: [left, None],
            bytes: extended(&mut self.bytes, entry),
            blobs: extended(&mut self.blobs, blobs),
        });
    }

    /// Writes an object for each entry, and returns the root.
    pub(super) fn write(
        &self,
        commit: &mut Commit<'_>,
        encoder: &mut Encoder,
    ) -> Result<Option<ObjectId>> {
        let (mut written, mut batch) = (vec![None; self.entries.len()], Batch::default());
        for indices in self.writing_order().chunks(BATCH_OBJECTS) {
            let ids = commit.allocate(indices.len())?;
            batch.clear();
            for (&index, id) in indices.iter().zip(ids.to_vec()) {
                let entry = &self.entries[index];
                let children = entry.children.map(|child| match child? {
                    Child::Stored(id) => Some(id),
                    Child::InRun(index) => written[index],
                });
                let skeleton = Skeleton {
                    priority: entry.priority,
                    children,
                    entry: &self.bytes[entry.bytes.clone()],
                };
                batch.push(encoder.frame(id, &skeleton, &self.blobs[entry.blobs.clone()]));
                written[index] = Some(id);
            }
            commit.write(&ids, &batch)?;
        }
        Ok(self.spine.first().and_then(|&root| written[root]))
    }

    /// As for [dirty nodes](crate::treap::tree::Dirty): each follows its larger subtree, and that the other.
    fn writing_order(&self) -> Vec<usize> {
        let mut order = Vec::with_capacity(self.entries.len());
        // A subtree is its top, and a range of the entries.
        let mut pending = Vec::from_iter(self.spine.first().map(|&it| (it, 0..self.entries.len())));
        while let Some((top, subtree)) = pending.pop() {
            order.push(top);
            let [left, right] = self.entries[top].children;
            let mut sides = [(left, subtree.start..top), (right, top + 1..subtree.end)];
            if sides[0].1.len() > sides[1].1.len() {
                sides.reverse();
            }
            for (child, subtree) in sides {
                if let Some(Child::InRun(top)) = child {
                    pending.push((top, subtree));
                }
            }
        }
        order.reverse();
        order
    }
}

/// Appends `items`, and returns where they are.
#[inline]
fn extended<T: Copy>(all: &mut Vec<T>, items: &[T]) -> Range<usize> {
    all.extend_from_slice(items);
    all.len() - items.len()..all.len()
}
