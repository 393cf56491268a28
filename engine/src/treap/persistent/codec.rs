//! A node as an object.
//!
//! ```text
//! references: the left child, the right child, then the payload's blobs
//! body:       children: u8 (1 = left, 2 = right) | priority: u32 | postcard(key) | payload
//! ```

use std::any::type_name;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pager::{Meta, Node};
use crate::blob::{BlobId, declared_by};
use crate::encoding::Cost;
use crate::schema::Schema;
use crate::store::ObjectId;
use crate::treap::Priority;
use crate::treap::tree::Link;
use crate::volume::object::{self, Object, ObjectKind};
use crate::{Encoding, Error, Result};

/// The most that a key and its payload may take when encoded, and the most in one blob. With 8
/// bytes for each blob that it can name, such an entry still fits in an object.
pub(super) const ENTRY_BYTES_MAX: usize = 16 << 20;

const CHILD_BITS: [u8; 2] = [1, 2];

/// An entry as it reads back. The tree keeps this copy, since the caller's own may have any amount of
/// spare capacity, which the budget could not count.
pub(super) struct Admitted<K, V> {
    pub key: K,
    pub payload: (V, Meta),
    /// Those that the payload owns.
    pub blobs: Vec<BlobId>,
}

/// Buffers that are reused from one node to the next.
pub(super) struct Encoder {
    encoding: Encoding,
    entry: Vec<u8>,
    references: Vec<ObjectId>,
    object: Vec<u8>,
}

impl Encoder {
    pub(super) fn new(encoding: Encoding) -> Self {
        Self {
            encoding,
            entry: Vec::new(),
            references: Vec::new(),
            object: Vec::new(),
        }
    }

    /// Makes sure that an entry will read back, and returns it as it does.
    ///
    /// Serde can write types that postcard cannot read, such as untagged enums. Finding that out
    /// when the node is next loaded would be too late.
    pub(super) fn admit<K, V>(
        &mut self,
        schema: &Schema,
        key: &K,
        payload: V,
    ) -> Result<Admitted<K, V>>
    where
        K: Ord + Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        Encoding::Compact.check(key, &[])?;
        schema.check_payload(&payload)?;
        let blobs = self.encode_entry(key, &payload)?;
        drop(payload);
        check_size("an entry", self.entry.len())?;
        let decoded = decode_entry::<K, V>(&self.entry, schema, blobs.iter().copied());
        let checked = decoded
            .and_then(|(entry, cost)| Ok((entry, cost.check_stack().map_err(misread::<K, V>)?)));
        match checked {
            Ok(((decoded, payload), cost)) if decoded == *key => {
                schema.admitting::<K, V>(&self.entry)?;
                let meta = Meta::new(self.entry.len(), cost, !blobs.is_empty());
                Ok(Admitted {
                    key: decoded,
                    payload: (payload, meta),
                    blobs,
                })
            }
            Ok(_) => Err(Error::Encode(format!(
                "a key of type {}: it reads back as another key",
                type_name::<K>()
            ))),
            Err(cause) => Err(Error::Encode(format!(
                "an entry that would not read back as {cause}"
            ))),
        }
    }

    pub(super) fn blobs_of<K: Serialize, V: Serialize>(
        &mut self,
        node: &Node<K, V>,
    ) -> Result<Vec<BlobId>> {
        if node.meta.owns_blobs {
            self.encode_entry(&node.key, &node.payload)
        } else {
            Ok(Vec::new())
        }
    }

    pub(super) fn encode<K: Serialize, V: Serialize>(
        &mut self,
        id: ObjectId,
        node: &Node<K, V>,
        children: [Option<ObjectId>; 2],
    ) -> Result<&[u8]> {
        let blobs = self.encode_entry(&node.key, &node.payload)?;
        let entry = std::mem::take(&mut self.entry);
        let skeleton = Skeleton {
            priority: node.priority,
            children,
            entry: &entry,
        };
        self.frame(id, &skeleton, &blobs);
        self.entry = entry;
        Ok(&self.object)
    }

    /// The object of a node whose entry is encoded already.
    #[inline]
    pub(super) fn frame(&mut self, id: ObjectId, node: &Skeleton<'_>, blobs: &[BlobId]) -> &[u8] {
        self.references.clear();
        self.references.extend(node.children.into_iter().flatten());
        self.references
            .extend(blobs.iter().map(|blob| blob.object()));
        let bits =
            (node.children.iter().zip(CHILD_BITS)).filter_map(|(child, bit)| child.and(Some(bit)));
        let [a, b, c, d] = node.priority.0.to_le_bytes();
        let body = [&[bits.sum(), a, b, c, d], node.entry];
        object::frame(
            &mut self.object,
            id,
            ObjectKind::TreapNode,
            &self.references,
            &body,
        );
        &self.object
    }

    /// The entry that was last admitted or encoded.
    pub(super) fn entry(&self) -> &[u8] {
        &self.entry
    }

    pub(super) fn encode_blob(&mut self, blob: BlobId, contents: &[u8]) -> &[u8] {
        object::frame(&mut self.object, blob.0, ObjectKind::Blob, &[], &[contents]);
        &self.object
    }

    /// Returns the blobs that the payload owns.
    pub(super) fn encode_entry<K: Serialize, V: Serialize>(
        &mut self,
        key: &K,
        payload: &V,
    ) -> Result<Vec<BlobId>> {
        self.entry.clear();
        if !append(&mut self.entry, key, Encoding::Compact)?.is_empty() {
            return Err(Error::InvalidInput("a key cannot own a blob".to_owned()));
        }
        append(&mut self.entry, payload, self.encoding)
    }
}

pub(super) fn check_size(what: &str, bytes: usize) -> Result<()> {
    if bytes > ENTRY_BYTES_MAX {
        return Err(Error::InvalidInput(format!(
            "{what} takes {bytes} bytes, and the limit is {ENTRY_BYTES_MAX}"
        )));
    }
    Ok(())
}

fn append<T: Serialize>(out: &mut Vec<u8>, value: &T, encoding: Encoding) -> Result<Vec<BlobId>> {
    let (encoded, blobs) = declared_by(|| encoding.append(out, value));
    encoded.map(|()| blobs)
}

/// A stored node, with its entry still encoded.
pub(super) struct Skeleton<'a> {
    pub priority: Priority,
    pub children: [Option<ObjectId>; 2],
    pub entry: &'a [u8],
}

impl<'a> Skeleton<'a> {
    #[inline]
    fn decode(object: &Object<'a>) -> Result<Self> {
        let malformed =
            || Error::Corrupt(format!("object {} is not a well-formed node", object.id));
        let body = object.body(ObjectKind::TreapNode)?;
        let (&[bits, a, b, c, d], entry) = body.split_first_chunk().ok_or_else(malformed)?;
        let mut references = object.references();
        let children = CHILD_BITS.map(|bit| (bits & bit != 0).then(|| references.next()).flatten());
        if children.iter().flatten().count() != bits.count_ones() as usize {
            return Err(malformed());
        }
        Ok(Self {
            priority: Priority(u32::from_le_bytes([a, b, c, d])),
            children,
            entry,
        })
    }
}

/// A node's key and its children.
type Keyed<K> = (K, [Option<ObjectId>; 2]);

/// Reads no further than the key. It is `None` if that does not read as a `K`.
#[inline]
pub(super) fn decode_key<K: DeserializeOwned>(
    object: &Object<'_>,
    schema: &Schema,
) -> Result<Option<Keyed<K>>> {
    let Skeleton {
        children,
        mut entry,
        ..
    } = Skeleton::decode(object)?;
    let taken = schema.take_key(&mut entry).ok();
    Ok(taken.map(|(key, _)| (key, children)))
}

pub(super) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    object: &Object<'_>,
    schema: &Schema,
) -> Result<Node<K, V>> {
    let Skeleton {
        priority,
        children,
        entry,
    } = Skeleton::decode(object)?;
    let blobs = object.references().skip(children.iter().flatten().count());
    let mut blobs = blobs.map(BlobId).peekable();
    let owns_blobs = blobs.peek().is_some();
    schema.loading::<K, V>(entry, 1)?;
    let ((key, payload), cost) = decode_entry(entry, schema, blobs).map_err(|cause| {
        Error::WrongType(format!("object {} does not read as {cause}", object.id))
    })?;
    Ok(Node {
        key,
        payload,
        priority,
        children: children.map(|id| Link::new(id, None)),
        meta: Meta::new(entry.len(), cost, owns_blobs),
    })
}

/// The error is the types, and what is wrong.
fn decode_entry<K: DeserializeOwned, V: DeserializeOwned>(
    mut bytes: &[u8],
    schema: &Schema,
    mut blobs: impl Iterator<Item = BlobId>,
) -> Result<((K, V), Cost), String> {
    let (key, key_cost) = schema.take_key(&mut bytes).map_err(misread::<K, V>)?;
    let mut take_payload = || schema.take_payload(&mut bytes);
    let taken = match schema.encoding {
        Encoding::Compact => take_payload(),
        // A payload can read past a blob's id, as `serde_json::Value` does. Writing that back would
        // leave the blob without an owner, so the payload must take each of `blobs` as a `BlobId`.
        Encoding::SelfDescribing => match declared_by(take_payload) {
            (Ok(taken), held) => match blobs.find(|blob| held.binary_search(blob).is_err()) {
                Some(blob) => Err(format!("it would lose blob {blob}")),
                None => Ok(taken),
            },
            (failed, _) => failed,
        },
    };
    let (payload, payload_cost) = taken.map_err(misread::<K, V>)?;
    match bytes.len() {
        0 => Ok(((key, payload), key_cost + payload_cost)),
        left => Err(misread::<K, V>(format!("{left} bytes are left over"))),
    }
}

#[cold]
fn misread<K, V>(cause: String) -> String {
    format!("{}: {cause}", type_name::<(K, V)>())
}
