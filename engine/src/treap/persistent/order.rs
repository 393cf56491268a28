//! Checks that the stored keys are in the order of their type, whose `Ord` may have changed since
//! they were written. No shape shows that, so only the keys themselves can.

use std::any::type_name;
use std::collections::VecDeque;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{PersistentTreapMap, PersistentTreapSet, codec};
use crate::locks::Locks;
use crate::schema::Schema;
use crate::treap::tree::{Bounds, Side};
use crate::volume::RootHandle;
use crate::volume::object::Object;
use crate::{Error, Result, Root};

/// Opening checks every key of a tree that has no more than this.
const SMALL_TREE_KEYS: usize = 1024;
/// Of a larger tree it checks so many from the top, where they are spread over the whole range. Each
/// costs a read of the file.
const SAMPLE_KEYS: usize = 32;
/// And so many if the shape of the keys has changed.
const SAMPLE_KEYS_NEW_SHAPE: usize = 256;
/// It stops once it has read this much.
const SAMPLE_BYTES: usize = 1 << 20;

pub(super) fn disorder<K>(root: &str) -> String {
    format!(
        "the keys of root {root:?} are not in the order of {}; if its `Ord` has changed, \
         `migrate_in` sorts them again",
        type_name::<K>()
    )
}

/// Reads the top of the tree level by level, and checks each key against its ancestors.
pub(super) fn check_sample<K: Ord + DeserializeOwned, V: DeserializeOwned, L: Locks>(
    RootHandle { volume, name, .. }: &RootHandle<L>,
    root: &Root,
    schema: &Schema,
) -> Result<()> {
    let count = match (root.entries <= SMALL_TREE_KEYS as u64, schema.has_new_keys) {
        (true, _) => SMALL_TREE_KEYS,
        (false, true) => SAMPLE_KEYS_NEW_SHAPE,
        (false, false) => SAMPLE_KEYS,
    };
    let (mut keys, mut buffer, mut bytes) = (Vec::<K>::new(), Vec::new(), 0);
    // Each node to read, with the places in `keys` of its nearest ancestor on each side.
    let mut pending = VecDeque::from_iter(root.object.map(|id| (id, [None::<usize>; 2])));
    while let Some((id, ancestors)) = pending.pop_front()
        && keys.len() < count
        && bytes < SAMPLE_BYTES
    {
        let read = Object::read(volume.store(), id, &mut buffer).and_then(|object| {
            // A whole entry can show what lies past an element that a trace needs a real value for.
            if schema.has_new_keys || schema.is_behind() && keys.is_empty() {
                codec::decode::<K, V>(&object, schema)?;
            }
            codec::decode_key::<K>(&object, schema)
        });
        let (key, children) = match read {
            Ok(Some(node)) => node,
            // One damaged or unreadable entry must not put the others out of reach.
            Ok(None) => continue,
            Err(error) if error.is_corruption() => continue,
            Err(error) => return Err(error),
        };
        if !Bounds::new(|side| Some(&keys[ancestors[side as usize]?])).contain(&key) {
            return Err(Error::WrongType(disorder::<K>(name)));
        }
        for side in [Side::Left, Side::Right] {
            let mut ancestors = ancestors;
            ancestors[!side as usize] = Some(keys.len());
            pending.extend(children[side as usize].map(|child| (child, ancestors)));
        }
        keys.push(key);
        bytes += buffer.len();
    }
    Ok(())
}

impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Reads every entry of the last commit from the store, and checks that it is intact, that it is
    /// of the map's types, and that the keys ascend by `K`'s `Ord`.
    ///
    /// It reads a [snapshot](Self::snapshot), so writers go on meanwhile. Keys that are out of order
    /// are [`Error::WrongType`], from this and from each later call on the map.
    /// [`migrate_in`](Self::migrate_in) sorts them again.
    pub fn verify(&self) -> Result<()> {
        let (snapshot, mut found) = (self.snapshot()?, 0);
        let visited = snapshot.in_order_visit(|_| {
            found += 1;
            Ok::<_, Error>(())
        });
        self.pager.adopt_disorder(&snapshot.pager);
        visited?;
        if found != snapshot.len() {
            return Err(Error::Corrupt(format!(
                "root {:?} has {found} entries, and claims {}",
                self.root.name,
                snapshot.len()
            )));
        }
        Ok(())
    }
}

impl<K: Ord + Serialize + DeserializeOwned, L: Locks> PersistentTreapSet<K, L> {
    /// Reads every key of the last commit from the store, and checks it and its order. See
    /// [`PersistentTreapMap::verify`].
    pub fn verify(&self) -> Result<()> {
        self.0.verify()
    }
}
