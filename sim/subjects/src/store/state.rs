//! What a simulated store holds: in its cache, on its medium, and in between.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use treefall_disk::Injector;
use treefall_disk::fault::{Effect, Fate, Survival};
use treefall_engine::store::ObjectId;

use super::DELETE_LANDED_AFTER_CRASH;

/// Ids start above the keys of the scenarios, so that a trace never confuses the two.
const SLOT_FIRST: u64 = 101;

#[derive(Default)]
pub(super) struct StoreState {
    /// What reads see.
    pub cache: StoredObjects,
    /// What a crash leaves, before the unsynced changes meet their fates.
    medium: StoredObjects,
    unsynced: Vec<Change>,
    /// Deletes that have yet to land, each with whether the power has failed since.
    delayed: Vec<(ObjectId, bool)>,
    /// The bit that has rotted in each object, or under `None` in the record.
    pub flipped: BTreeMap<Option<ObjectId>, usize>,
    pub claimed: bool,
    slots_used: u64,
    /// Slots that are free again, under their next tags.
    reusable: Vec<ObjectId>,
}

#[derive(Clone, Default)]
pub(super) struct StoredObjects {
    pub record: Option<Arc<[u8]>>,
    pub objects: BTreeMap<ObjectId, Arc<[u8]>>,
}

#[derive(Clone)]
pub(super) enum Change {
    Write(ObjectId, Arc<[u8]>),
    Delete(ObjectId),
    Publish(Arc<[u8]>),
}

impl Change {
    /// The object that it changes, or `None` for the record.
    fn target(&self) -> Option<ObjectId> {
        match self {
            Self::Write(id, _) | Self::Delete(id) => Some(*id),
            Self::Publish(_) => None,
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Write(id, _) => write!(f, "write of {id}"),
            Self::Delete(id) => write!(f, "delete of {id}"),
            Self::Publish(_) => f.write_str("publish"),
        }
    }
}

impl StoredObjects {
    /// Returns what the change replaced.
    fn apply(&mut self, change: Change) -> Option<Arc<[u8]>> {
        match change {
            Change::Write(id, bytes) => self.objects.insert(id, bytes),
            Change::Delete(id) => self.objects.remove(&id),
            Change::Publish(record) => self.record.replace(record),
        }
    }
}

/// Ids.
impl StoreState {
    pub(super) fn fresh_id(&self) -> ObjectId {
        ObjectId::new(SLOT_FIRST + self.slots_used, 0).expect("no run uses 2^48 slots")
    }

    pub(super) fn next_id(&self) -> ObjectId {
        self.reusable
            .last()
            .copied()
            .unwrap_or_else(|| self.fresh_id())
    }

    pub(super) fn take(&mut self, id: ObjectId) {
        if self.reusable.pop_if(|last| *last == id).is_none() {
            self.slots_used += 1;
        }
    }

    fn reuse(&mut self, freed: ObjectId) {
        let next = freed
            .tag()
            .checked_add(1)
            .and_then(|tag| ObjectId::new(freed.slot(), tag));
        self.reusable.extend(next);
    }
}

/// The subject's calls.
impl StoreState {
    pub(super) fn change(&mut self, change: Change) {
        self.flipped.remove(&change.target());
        let replaced = self.cache.apply(change.clone());
        if replaced.is_some() || !matches!(change, Change::Delete(_)) {
            self.unsynced.push(change);
        }
    }

    pub(super) fn delay(&mut self, ids: &[ObjectId]) {
        self.delayed.extend(ids.iter().map(|&id| (id, false)));
    }

    pub(super) fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Option<()> {
        bytes.clear();
        bytes.extend_from_slice(self.cache.objects.get(&id)?);
        self.show_rot(Some(id), bytes);
        Some(())
    }

    /// Makes the record that reads see durable, and returns it.
    pub(super) fn confirm_record(&mut self) -> Option<Vec<u8>> {
        self.unsynced.retain(|change| change.target().is_some());
        self.medium.record.clone_from(&self.cache.record);
        let mut record = self.cache.record.as_ref()?.to_vec();
        self.show_rot(None, &mut record);
        Some(record)
    }

    pub(super) fn sync(&mut self) {
        for change in std::mem::take(&mut self.unsynced) {
            if let (Change::Delete(id), Some(_)) = (change.clone(), self.medium.apply(change)) {
                self.reuse(id);
            }
        }
    }

    fn show_rot(&self, target: Option<ObjectId>, bytes: &mut [u8]) {
        if let Some(bit) = self.flipped.get(&target)
            && let Some(byte) = bytes.get_mut(bit / 8)
        {
            *byte ^= 1 << (bit % 8);
        }
    }
}

/// What happens to it.
impl StoreState {
    /// Gives each unsynced change its fate. The cache goes on showing them all.
    pub(super) fn settle(&mut self, survival: &Survival, injector: &Injector) {
        for (index, change) in std::mem::take(&mut self.unsynced).into_iter().enumerate() {
            let (fate, lost) = match (survival.fate(index), &change) {
                (fate, Change::Write(..)) => (fate, Effect::LostWrite),
                (Fate::Lost, Change::Delete(_)) => (Fate::Lost, Effect::LostDelete),
                (Fate::Lost, Change::Publish(_)) => (Fate::Lost, Effect::LostWrite),
                _ => (Fate::Kept, Effect::LostWrite),
            };
            injector.settled(fate, lost, || change.to_string());
            match (fate, change) {
                (Fate::Lost, _) => {}
                (Fate::Torn, Change::Write(id, new)) => {
                    let old = self.medium.objects.get(&id);
                    let mut torn = old.map(|old| old.to_vec()).unwrap_or_default();
                    for piece in survival.pieces(index, 0..new.len() as u64, 1) {
                        let piece = piece.start as usize..piece.end as usize;
                        torn.resize(torn.len().max(piece.end), 0);
                        torn[piece.clone()].copy_from_slice(&new[piece]);
                    }
                    self.medium.objects.insert(id, torn.into());
                }
                (_, change) => drop(self.medium.apply(change)),
            }
        }
    }

    pub(super) fn restart(&mut self) {
        self.claimed = false;
        self.delayed
            .iter_mut()
            .for_each(|(_, crashed)| *crashed = true);
        self.drop_cache();
    }

    pub(super) fn drop_cache(&mut self) {
        self.cache = self.medium.clone();
        for change in &self.unsynced {
            self.cache.apply(change.clone());
        }
        let objects = &self.cache.objects;
        self.flipped
            .retain(|target, _| target.is_none_or(|id| objects.contains_key(&id)));
    }

    pub(super) fn write_back(&mut self, pick: u32, injector: &Injector) {
        let waiting = self.delayed.len() + self.unsynced.len();
        let Some(pick) = (pick as usize).checked_rem(waiting) else {
            return;
        };
        if let Some(index) = pick.checked_sub(self.delayed.len()) {
            // Changes to one object keep their order, so the oldest of them goes.
            let target = self.unsynced[index].target();
            let oldest = self
                .unsynced
                .iter()
                .position(|change| change.target() == target);
            let change = self.unsynced.remove(oldest.unwrap_or(index));
            injector.note(|| format!("the {change} reaches the medium"));
            self.medium.apply(change);
        } else {
            let (id, crashed) = self.delayed.remove(pick);
            injector.event(|| format!("the delayed delete of {id} lands"));
            if crashed {
                injector.probe(DELETE_LANDED_AFTER_CRASH);
            }
            self.change(Change::Delete(id));
        }
    }

    pub(super) fn rot(&mut self, pick: u32, injector: &Injector) {
        let objects = self
            .cache
            .objects
            .iter()
            .map(|(&id, bytes)| (Some(id), bytes));
        let record = self.cache.record.iter().map(|bytes| (None, bytes));
        let stored: Vec<_> = objects
            .chain(record)
            .filter(|(_, bytes)| !bytes.is_empty())
            .collect();
        let Some(index) = (pick as usize).checked_rem(stored.len()) else {
            return;
        };
        let (target, bytes) = stored[index];
        let bit = pick as usize / stored.len() % (bytes.len() * 8);
        injector.effect(Effect::BitRot);
        injector.event(|| match target {
            Some(id) => format!("bit {bit} of object {id} flips"),
            None => format!("bit {bit} of the record flips"),
        });
        self.flipped.insert(target, bit);
    }
}
