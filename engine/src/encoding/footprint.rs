//! What a decoded value takes in memory.
//!
//! The figures are those of a 64-bit platform with a common allocator, and are used on every platform,
//! so that the same nodes are evicted everywhere. Where they must guess, they guess high.

use std::any::{TypeId, type_name};

/// The size of a type that a trace could not look into. It is that of the largest `serde_json::Value`.
pub(crate) const UNTRACED_BYTES: u64 = 72;
/// The size of a `String`.
pub(crate) const STRING_BYTES: u64 = 24;

/// Serde reserves no more than this for a collection, which then grows by doubling.
const RESERVED_BYTES_MAX: u64 = 1 << 20;
const B_TREE_NODE_ENTRIES: u64 = 11;
/// Keys that arrive in order leave each node with this many.
const B_TREE_NODE_ENTRIES_FILLED: u64 = 6;

/// The sizes of a type and of its parts, without what they keep on the heap.
#[derive(Default)]
pub(crate) struct Sizes {
    pub top: u64,
    /// By the type of the part's visitor, ascending.
    pub parts: Vec<(TypeId, PartSizes)>,
}

#[derive(Clone, Copy)]
pub(crate) struct PartSizes {
    pub own: u64,
    /// In a collection, the size of an element or a key, and that of a map's value.
    pub members: [u64; 2],
    /// Whether the first member is a pointer. A newtype's visitor does not show its member's type.
    pub holds_pointer: bool,
}

impl Sizes {
    #[inline]
    pub(super) fn of_visitor(&self, visitor: TypeId) -> Option<PartSizes> {
        let place = self.parts.binary_search_by_key(&visitor, |&(id, _)| id);
        Some(self.parts[place.ok()?].1)
    }
}

/// Whether the type of this name keeps its contents in an allocation of their own. Serde does not say.
#[inline(always)]
pub(crate) fn is_pointer(name: &str) -> bool {
    name.starts_with("alloc::boxed::Box<")
        || name.starts_with("alloc::rc::Rc<")
        || name.starts_with("alloc::sync::Arc<")
}

/// Whether the type of this name is an `Option` of such a type.
#[inline(always)]
pub(crate) fn is_optional_pointer(name: &str) -> bool {
    (name.strip_prefix("core::option::Option<")).is_some_and(is_pointer)
}

/// What an allocation of `bytes` takes from the heap.
#[inline]
pub(super) fn allocation(bytes: u64) -> u64 {
    match bytes {
        0 => 0,
        _ => (bytes + 8).next_multiple_of(16).max(32),
    }
}

/// What a `Box`, an `Rc` or an `Arc` takes for contents of this size.
pub(super) fn pointee(bytes: u64) -> u64 {
    allocation(bytes + 16)
}

/// How a collection keeps its elements.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Collection {
    /// One allocation, reserved ahead.
    Array,
    LinkedList,
    BTree,
    HashTable,
    /// Not one of the standard library's, or one that a type such as `serde_json::Value` builds.
    Other,
}

impl Collection {
    /// An optimised build works this out at compile time.
    #[inline(always)]
    pub(super) fn of<T>() -> Self {
        let name = type_name::<T>();
        if name.starts_with("alloc::vec::Vec<")
            || name.starts_with("alloc::collections::vec_deque::")
            || name.starts_with("alloc::collections::binary_heap::")
        {
            Self::Array
        } else if name.starts_with("alloc::collections::linked_list::") {
            Self::LinkedList
        } else if name.starts_with("alloc::collections::btree::") {
            Self::BTree
        } else if name.starts_with("std::collections::hash::") {
            Self::HashTable
        } else {
            Self::Other
        }
    }

    /// What a sequence or a set of `len` elements of this size takes from the heap.
    #[inline]
    pub(super) fn heap_bytes(self, len: u64, element: u64) -> u64 {
        match self {
            _ if len == 0 => 0,
            Self::Array if len * element <= RESERVED_BYTES_MAX => allocation(len * element),
            Self::Array | Self::Other => allocation(len.max(4).next_power_of_two() * element),
            Self::LinkedList => len * allocation(element + 16),
            Self::BTree => {
                let node = allocation(B_TREE_NODE_ENTRIES * element + 16);
                match len {
                    ..=B_TREE_NODE_ENTRIES => node,
                    // Each node has a pointer in its parent, and some room for more.
                    _ => (len / B_TREE_NODE_ENTRIES_FILLED + 2) * (node + 16),
                }
            }
            Self::HashTable => {
                let buckets = (len * 8 / 7 + 1).max(4).next_power_of_two();
                allocation(buckets * (element + 1) + 16)
            }
        }
    }

    /// The same for a map.
    pub(super) fn map_heap_bytes(self, len: u64, key: u64, value: u64) -> u64 {
        let pair = (key + value).next_multiple_of(8);
        match self {
            Self::BTree => self.heap_bytes(len, key + value),
            // It is a B-tree, or else an array of entries with their hashes and a table of indices.
            Self::Other => Self::BTree
                .heap_bytes(len, pair)
                .max(self.heap_bytes(len, pair + 8) + Self::HashTable.heap_bytes(len, 8)),
            _ => self.heap_bytes(len, pair),
        }
    }
}
