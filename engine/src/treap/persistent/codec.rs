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

    /// Makes sure that an entry will read back, and returns its meta and the blobs that it owns.
    ///
    /// Serde can write types that postcard cannot read, such as untagged enums. Finding that out
    /// when the node is next loaded would be too late.
    pub(super) fn admit<K, V>(
        &mut self,
        schema: &Schema,
        key: &K,
        payload: &V,
    ) -> Result<(Meta, Vec<BlobId>)>
    where
        K: Ord + Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        let blobs = self.encode_entry(key, payload)?;
        check_size("an entry", self.entry.len())?;
        schema.check_unambiguous(payload)?;
        match decode_entry::<K, V>(&self.entry, self.encoding, blobs.iter().copied()) {
            Ok((decoded, _)) if decoded == *key => {
                schema.admitting::<K, V>(&self.entry)?;
                Ok((Meta::new(self.entry.len(), !blobs.is_empty()), blobs))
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
        self.references.clear();
        self.references.extend(children.into_iter().flatten());
        self.references
            .extend(blobs.into_iter().map(BlobId::object));
        let bits = children
            .iter()
            .zip(CHILD_BITS)
            .filter_map(|(child, bit)| child.and(Some(bit)));
        let body = [
            &[bits.sum()][..],
            &node.priority.0.to_le_bytes(),
            &self.entry,
        ];
        object::frame(
            &mut self.object,
            id,
            ObjectKind::TreapNode,
            &self.references,
            &body,
        );
        Ok(&self.object)
    }

    pub(super) fn encode_blob(&mut self, blob: BlobId, contents: &[u8]) -> &[u8] {
        object::frame(&mut self.object, blob.0, ObjectKind::Blob, &[], &[contents]);
        &self.object
    }

    fn encode_entry<K: Serialize, V: Serialize>(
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

pub(super) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
    object: &Object<'_>,
    schema: &Schema,
) -> Result<Node<K, V>> {
    let malformed = || Error::Corrupt(format!("object {} is not a well-formed node", object.id));
    let body = object.body(ObjectKind::TreapNode)?;
    let (&[bits, a, b, c, d], entry) = body.split_first_chunk().ok_or_else(malformed)?;
    let mut references = object.references();
    let children = CHILD_BITS.map(|bit| (bits & bit != 0).then(|| references.next()).flatten());
    if children.iter().flatten().count() != bits.count_ones() as usize {
        return Err(malformed());
    }
    let mut blobs = references.map(BlobId).peekable();
    let owns_blobs = blobs.peek().is_some();
    schema.loading::<K, V>(entry, 1)?;
    let (key, payload) = decode_entry(entry, schema.encoding, blobs).map_err(|cause| {
        Error::WrongType(format!("object {} does not read as {cause}", object.id))
    })?;
    Ok(Node {
        key,
        payload,
        priority: Priority(u32::from_le_bytes([a, b, c, d])),
        children: children.map(|id| Link::new(id, None)),
        meta: Meta::new(entry.len(), owns_blobs),
    })
}

/// The error is the types, and what is wrong.
fn decode_entry<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &[u8],
    encoding: Encoding,
    blobs: impl Iterator<Item = BlobId>,
) -> Result<(K, V), String> {
    let taken = match encoding {
        Encoding::Compact => encoding.take(bytes),
        Encoding::SelfDescribing => take_described(bytes, blobs),
    };
    let cause = match taken {
        Ok((entry, [])) => return Ok(entry),
        Ok((_, rest)) => format!("{} bytes are left over", rest.len()),
        Err(cause) => cause,
    };
    Err(format!("{}: {cause}", type_name::<(K, V)>()))
}

/// A payload can read past a blob's id, as `serde_json::Value` does. Writing that back would leave
/// the blob without an owner, so it must take each of `blobs` as a [`BlobId`].
#[inline(never)]
fn take_described<K: DeserializeOwned, V: DeserializeOwned>(
    bytes: &[u8],
    mut blobs: impl Iterator<Item = BlobId>,
) -> Result<((K, V), &[u8]), String> {
    let (key, rest) = Encoding::Compact.take(bytes)?;
    let (taken, held) = declared_by(|| Encoding::SelfDescribing.take(rest));
    let (payload, rest) = taken?;
    match blobs.find(|blob| held.binary_search(blob).is_err()) {
        Some(blob) => Err(format!("it would lose blob {blob}")),
        None => Ok(((key, payload), rest)),
    }
}
