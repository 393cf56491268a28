//! A node as an object.
//!
//! ```text
//! references: a directory node's children
//! body:       level: u8 | layout: u8 | count: u32 | count × box | count × item
//! box:        for each axis, the low end as f64, and the high end unless the layout is points
//! item:       the payload in a leaf, and otherwise the child's split history as u64
//! ```

use std::any::type_name;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cache::{Durable, Slot};
use crate::blob::declared_by;
use crate::encoding::Cost;
use crate::schema::Schema;
use crate::store::ObjectId;
use crate::volume::object::{Object, ObjectKind};
use crate::xtree::options::Shape;
use crate::xtree::rect::Span;
use crate::xtree::tree::{Boxes, Child, History, Items, Mode, Node};
use crate::{Error, Result};

/// A full leaf of these, with its boxes, fits in an object.
const PAYLOAD_BYTES_MAX: usize = 512 << 10;

const BOXES: u8 = 0;
const POINTS: u8 = 1;

/// What the budget counts for a directory node's child. The figures are fixed, so that the same
/// nodes are evicted on every platform.
pub(super) fn child_weight(dimensions: usize) -> u64 {
    16 * dimensions as u64 + 128
}

/// What the budget counts for the box of an entry.
pub(super) fn box_weight(mut spans: impl Iterator<Item = Span>, dimensions: usize) -> u64 {
    dimensions as u64 * if spans.all(Span::is_point) { 8 } else { 16 }
}

fn node_weight(boxes: &Boxes, level: u8, payload_bytes: u64) -> u64 {
    let (len, dimensions) = (boxes.len(), boxes.dimensions());
    if level > 0 {
        return len as u64 * child_weight(dimensions);
    }
    let weights = (0..len).map(|index| box_weight(boxes.spans(index), dimensions));
    weights.sum::<u64>() + payload_bytes
}

/// Makes sure that a payload can be stored and will read back. Returns it as it reads back, with its
/// weight. The caller's own copy may have any amount of spare capacity, which the budget could not count.
///
/// Serde can write types that postcard cannot read, such as untagged enums. Finding that out when
/// the leaf is next loaded would be too late.
pub(super) fn admit<V: Serialize + DeserializeOwned>(
    schema: &Schema,
    payload: &V,
) -> Result<(V, u64)> {
    schema.check_payload(payload)?;
    let (mut bytes, encoding) = (Vec::new(), schema.encoding);
    let (encoded, blobs) = declared_by(|| encoding.append(&mut bytes, payload));
    encoded?;
    if !blobs.is_empty() {
        let cause = "the payload of an X-tree cannot own a blob";
        return Err(Error::InvalidInput(cause.to_owned()));
    }
    if bytes.len() > PAYLOAD_BYTES_MAX {
        return Err(Error::InvalidInput(format!(
            "a payload takes {} bytes, and the limit is {PAYLOAD_BYTES_MAX}",
            bytes.len()
        )));
    }
    let mut admitted = None;
    let cost = decode_payloads(&bytes, 1, schema, |payload| admitted = Some(payload))
        .and_then(|cost| cost.check_stack().map_err(misread::<V>))
        .map_err(|cause| Error::Encode(format!("a payload that would not read back as {cause}")))?;
    schema.admitting::<(), V>(&bytes)?;
    Ok((admitted.expect("one payload was decoded"), cost.bytes))
}

/// What the budget has counted for a payload that is in the index.
pub(super) fn payload_weight<V: Serialize + DeserializeOwned>(schema: &Schema, payload: &V) -> u64 {
    let mut bytes = Vec::new();
    let encoded = schema.encoding.append(&mut bytes, payload);
    encoded.map_or(0, |()| payloads_weight::<V>(&bytes, 1, schema))
}

/// Only decoding measures a payload. Those that do not decode on this thread count as their bytes.
fn payloads_weight<V: DeserializeOwned>(bytes: &[u8], count: usize, schema: &Schema) -> u64 {
    let cost = decode_payloads::<V>(bytes, count, schema, drop);
    cost.map_or(bytes.len() as u64, |cost| cost.bytes)
}

/// Gives `keep` each payload. The error is the type, and what is wrong.
fn decode_payloads<V: DeserializeOwned>(
    mut bytes: &[u8],
    count: usize,
    schema: &Schema,
    mut keep: impl FnMut(V),
) -> Result<Cost, String> {
    let mut total = Cost::default();
    for _ in 0..count {
        let (payload, cost) = schema.take_payload(&mut bytes).map_err(misread::<V>)?;
        keep(payload);
        total = total + cost;
    }
    match bytes.len() {
        0 => Ok(total),
        left => Err(misread::<V>(format!("{left} bytes are left over"))),
    }
}

#[cold]
fn misread<V>(cause: String) -> String {
    format!("{}: {cause}", type_name::<V>())
}

/// Replaces the contents of `body` with that of `node`, and returns the node's weight.
pub(super) fn encode<V: Serialize + DeserializeOwned, M: Mode>(
    node: &Node<V, M>,
    schema: &Schema,
    body: &mut Vec<u8>,
) -> Result<u64> {
    let spans = || (0..node.len()).flat_map(|index| node.boxes.spans(index));
    let are_points = node.level() == 0 && spans().all(Span::is_point);
    body.clear();
    body.extend([node.level(), if are_points { POINTS } else { BOXES }]);
    body.extend((node.len() as u32).to_le_bytes());
    for span in spans() {
        body.extend(span.low.to_le_bytes());
        if !are_points {
            body.extend(span.high.to_le_bytes());
        }
    }
    let items_start = body.len();
    for child in node.children() {
        body.extend(child.history.0.to_le_bytes());
    }
    for payload in node.payloads() {
        schema.encoding.append(body, payload)?;
    }
    let payloads = match node.level() {
        0 => payloads_weight::<V>(&body[items_start..], node.len(), schema),
        _ => 0,
    };
    Ok(node_weight(&node.boxes, node.level(), payloads))
}

/// All of a stored node that can be read without the type of its payloads.
pub(in crate::xtree) struct Skeleton<'a> {
    id: ObjectId,
    level: u8,
    pub boxes: Boxes,
    pub children: Vec<ObjectId>,
    items: &'a [u8],
}

impl<'a> Skeleton<'a> {
    /// Accepts only a node of `level` on which every operation is safe.
    pub(in crate::xtree) fn decode(object: &Object<'a>, shape: &Shape, level: u8) -> Result<Self> {
        let id = object.id;
        let damaged = |how: &str| Error::Corrupt(format!("X-tree node {id} {how}"));
        let body = object.body(ObjectKind::XTreeNode)?;
        let (&[own_level, layout, count @ ..], rest) =
            (body.split_first_chunk::<6>()).ok_or_else(|| damaged("has no header"))?;
        if own_level != level {
            return Err(damaged(&format!("is at level {own_level}, not {level}")));
        }
        let ends = match (layout, level) {
            (POINTS, 0) => 1,
            (BOXES, _) => 2,
            _ => return Err(damaged("has an unknown layout")),
        };
        let count = u32::from_le_bytes(count) as usize;
        let fewest = if level == 0 { 1 } else { 2 };
        if !(fewest..=shape.fill_max(level)).contains(&count) {
            return Err(damaged(&format!("has {count} entries")));
        }
        let row_bytes = shape.dimensions * ends * 8;
        let (rows, items) =
            (rest.split_at_checked(count * row_bytes)).ok_or_else(|| damaged("is cut short"))?;
        let children = Vec::from_iter(object.references());
        let expected = if level == 0 { 0 } else { count };
        if children.len() != expected || (level > 0 && items.len() != count * 8) {
            return Err(damaged("does not have a child for each box"));
        }
        let mut boxes = Boxes::new(shape.dimensions, layout == POINTS, count);
        for row in rows.chunks_exact(row_bytes) {
            let spans = row.as_chunks().0.chunks_exact(ends).map(|pair| Span {
                low: f64::from_le_bytes(pair[0]),
                high: f64::from_le_bytes(pair[ends - 1]),
            });
            if !spans.clone().all(Span::is_sound) {
                return Err(damaged("has a box that is inverted or not a number"));
            }
            boxes.push(spans);
        }
        Ok(Self {
            id,
            level,
            boxes,
            children,
            items,
        })
    }

    /// The node, and its cost, whose bytes are its weight.
    pub(in crate::xtree) fn into_node<V: DeserializeOwned>(
        self,
        schema: &Schema,
    ) -> Result<(Node<V, Durable>, Cost)> {
        let Self {
            id, level, boxes, ..
        } = self;
        let mut cost = Cost::default();
        let items = if level == 0 {
            let misread = |cause| Error::WrongType(format!("object {id} does not read as {cause}"));
            schema.loading::<(), V>(self.items, boxes.len())?;
            let mut payloads = Vec::with_capacity(boxes.len());
            cost = decode_payloads(self.items, boxes.len(), schema, |it| payloads.push(it))
                .map_err(misread)?;
            Items::Payloads(payloads)
        } else {
            let pairs = self.children.into_iter().zip(self.items.as_chunks().0);
            let children = pairs.map(|(id, history)| Child {
                slot: Slot::stored(id, level - 1),
                history: History(u64::from_le_bytes(*history)),
            });
            Items::Children(level, children.collect())
        };
        cost.bytes = node_weight(&boxes, level, cost.bytes);
        Ok((Node { boxes, items }, cost))
    }
}
