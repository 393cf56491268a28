//! The key and payload types that the simulated application keeps in its treaps.

use std::borrow::Borrow;
use std::cell::Cell;

use serde::{Deserialize, Serialize};
use treefall_core::Bytes;
use treefall_engine::BlobId;
use treefall_engine::harness::blob_object;
use treefall_engine::treap::Entry;

use crate::volume::Raw;

/// What a treap's budget counts for a node, beyond its encoded key and payload.
const NODE_OVERHEAD_BYTES: u64 = 128;

thread_local! {
    static KEYS_ALIVE: Cell<usize> = const { Cell::new(0) };
}

/// A key that counts its instances. Each node holds one, so the count is of the nodes in memory,
/// whatever the engine says of itself.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Raw")]
pub(super) struct Key(Raw);

impl Key {
    pub(super) fn new(bytes: &Bytes) -> Self {
        Raw(bytes.clone()).into()
    }

    /// How many exist on this thread.
    pub(super) fn alive() -> usize {
        KEYS_ALIVE.get()
    }

    pub(super) fn bytes(&self) -> Bytes {
        self.0.0.clone()
    }
}

impl From<Raw> for Key {
    fn from(raw: Raw) -> Self {
        KEYS_ALIVE.set(KEYS_ALIVE.get() + 1);
        Self(raw)
    }
}

impl Clone for Key {
    fn clone(&self) -> Self {
        self.0.clone().into()
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        KEYS_ALIVE.set(KEYS_ALIVE.get() - 1);
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        &self.0.0
    }
}

/// A map's payload. A set's is taken to be the default one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Payload {
    pub value: Raw,
    pub blob: Option<BlobId>,
}

impl Payload {
    pub(super) fn new(value: &Bytes, blob: Option<BlobId>) -> Self {
        let value = Raw(value.clone());
        Self { value, blob }
    }
}

/// What a map or a set keeps with each key.
pub(super) trait Carried {
    fn payload(&self) -> Payload;
}

impl Carried for Payload {
    fn payload(&self) -> Payload {
        self.clone()
    }
}

impl Carried for () {
    fn payload(&self) -> Payload {
        thread_local!(static NOTHING: Payload = Payload::default());
        NOTHING.with(Payload::clone)
    }
}

/// A copy of an entry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct EntryCopy {
    pub key: Bytes,
    pub payload: Payload,
    pub priority: u32,
}

impl EntryCopy {
    pub(super) fn of<V: Carried>(entry: Entry<'_, Key, V>) -> Self {
        Self {
            key: entry.key().bytes(),
            payload: entry.payload().payload(),
            priority: entry.priority().0,
        }
    }

    /// What the memory budget should count for it.
    pub(super) fn weight(&self, is_set: bool) -> u64 {
        let varint = |number: u64| u64::from((number | 1).ilog2() / 7 + 1);
        let string = |bytes: &[u8]| varint(bytes.len() as u64) + bytes.len() as u64;
        let Payload { value, blob } = &self.payload;
        let blob = blob.map_or(0, |blob| varint(blob_object(blob).slot() << u16::BITS));
        let payload = if is_set {
            0
        } else {
            string(&value.0) + 1 + blob
        };
        string(&self.key) + payload + NODE_OVERHEAD_BYTES
    }
}
