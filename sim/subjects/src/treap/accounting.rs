//! A treap's objects, as the accounts show them.

use treefall_core::Bytes;
use treefall_engine::harness;
use treefall_engine::store::ObjectId;

use super::{Carried, EntryCopy, Payload};
use crate::volume::{self, Decoder, Raw};

pub(super) type Accounts = volume::Accounts<Nodes>;

pub(super) type Calls = volume::Calls<Nodes>;
pub(super) type Object = volume::Object<Nodes>;

#[derive(Clone, Default)]
pub(super) struct Nodes {
    /// Whether the nodes are a set's, and so have no payload.
    pub is_set: bool,
}

pub(super) enum Decoded {
    Node(EntryCopy, [Option<ObjectId>; 2]),
    Blob(Bytes),
    /// With the reason why it is not a node.
    Garbage(String),
}

impl Decoder for Nodes {
    type Decoded = Decoded;

    fn decode(&self, id: ObjectId, bytes: &[u8]) -> Decoded {
        let node = match self.is_set {
            true => node::<()>(id, bytes),
            false => node::<Payload>(id, bytes),
        };
        node.unwrap_or_else(|error| match harness::decode_blob(id, bytes) {
            Ok(contents) => Decoded::Blob(contents.into()),
            Err(_) => Decoded::Garbage(error.to_string()),
        })
    }

    fn describe(decoded: &Decoded) -> String {
        match decoded {
            Decoded::Node(entry, _) => format!("key {}", entry.key),
            _ => "no node".to_owned(),
        }
    }
}

impl Object {
    /// The key, if it is a node.
    pub(super) fn key(&self) -> Option<&Bytes> {
        match self.decoded() {
            Decoded::Node(entry, _) => Some(&entry.key),
            _ => None,
        }
    }
}

fn node<V>(id: ObjectId, bytes: &[u8]) -> treefall_engine::Result<Decoded>
where
    V: Carried + serde::de::DeserializeOwned,
{
    harness::decode_node::<Raw, V, _>(id, bytes, |entry, children| {
        let seen = EntryCopy {
            key: entry.key().0.clone(),
            payload: entry.payload().payload(),
            priority: entry.priority().0,
        };
        Decoded::Node(seen, children)
    })
}
