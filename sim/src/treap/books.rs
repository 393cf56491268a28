//! The harness's own account of a store: each object as it was written, and each step's calls.
//!
//! Checks read these books and never the store, so they use up no fault and see no rot.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, OnceLock};

use treefall_engine::harness;
use treefall_engine::store::ObjectId;

use super::data::{Carried, Payload, Raw, Seen};
use crate::plan::Bytes;
use crate::run::Violation;

/// No check may depend on the order of these: where one reports the first of several, it sorts.
pub(super) type IdMap<T> = HashMap<ObjectId, T, BuildHasherDefault<IdHasher>>;
pub(super) type IdSet = HashSet<ObjectId, BuildHasherDefault<IdHasher>>;

#[derive(Default)]
pub(super) struct IdHasher(u64);

impl Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0 ^ word)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[derive(Default)]
pub(super) struct Books {
    /// Whether the nodes are a set's, and so have no payload.
    pub is_set: bool,
    pub record: Option<Arc<[u8]>>,
    /// What the store held when it opened, with each write since and without each delete.
    pub objects: IdMap<Arc<Object>>,
    /// Since the last check.
    pub calls: Calls,
    /// A sync has failed, so the engine must refuse to write.
    pub poisoned: bool,
    /// The first call that broke the store's contract.
    pub breach: Option<Violation>,
}

#[derive(Default)]
pub(super) struct Calls {
    pub read: Vec<Arc<Object>>,
    pub written: Vec<Arc<Object>>,
    pub freed: Vec<Arc<Object>>,
    pub published: bool,
    /// An id of a run was written by itself.
    pub unbatched: bool,
    pub delete_failed: bool,
}

pub(super) struct Object {
    pub id: ObjectId,
    pub bytes: Arc<[u8]>,
    is_set: bool,
    decoded: OnceLock<Decoded>,
}

pub(super) enum Decoded {
    Node(Seen, [Option<ObjectId>; 2]),
    Blob(Bytes),
    /// With the reason why it is not a node.
    Garbage(String),
}

impl Books {
    pub(super) fn insert(&mut self, id: ObjectId, bytes: Arc<[u8]>) -> Arc<Object> {
        let object = Arc::new(Object {
            id,
            bytes,
            is_set: self.is_set,
            decoded: OnceLock::new(),
        });
        self.objects.insert(id, Arc::clone(&object));
        object
    }
}

impl Object {
    pub(super) fn decoded(&self) -> &Decoded {
        self.decoded.get_or_init(|| {
            let node = if self.is_set {
                self.node::<()>()
            } else {
                self.node::<Payload>()
            };
            node.unwrap_or_else(|error| match harness::decode_blob(self.id, &self.bytes) {
                Ok(contents) => Decoded::Blob(contents.into()),
                Err(_) => Decoded::Garbage(error.to_string()),
            })
        })
    }

    /// The key, if it is a node.
    pub(super) fn key(&self) -> Option<&Bytes> {
        match self.decoded() {
            Decoded::Node(entry, _) => Some(&entry.key),
            _ => None,
        }
    }

    fn node<V: Carried + serde::de::DeserializeOwned>(&self) -> treefall_engine::Result<Decoded> {
        harness::decode_node::<Raw, V, _>(self.id, &self.bytes, |entry, children| {
            let seen = Seen {
                key: entry.key().0.clone(),
                payload: entry.payload().payload(),
                priority: entry.priority().0,
            };
            Decoded::Node(seen, children)
        })
    }
}
