//! Scans, in either direction.
//!
//! A scan copies one leaf at a time, at one version, and remembers the place where that leaf ended.
//! The copies cover each place once, which is why no key comes twice and none is passed over.

#![allow(unsafe_code)]

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;

use super::leaf::{Entry, Leaf, Raw, Tail};
use super::node::{Field, LeafRef, Ref, prefetch};
use super::pinned::Protected;
use super::place::{Place, SLICE_BYTES};
use super::tree::{Access, Reading};
use super::{Form, Pinned};
use crate::locks::StdLocks;
use crate::reclaim::Reclaiming;

/// An iterator over a range of a [`Pinned`] tree, from either end.
///
/// It is no snapshot, and holds up no writer. Under concurrent writes its keys are in order, none
/// comes twice, each that was there throughout comes, and each value was its key's at some time
/// during the scan.
#[must_use]
pub struct Scan<'g, 't, F: Form, const WIDTH: usize = 15, T: Reclaiming = StdLocks> {
    pinned: &'g Pinned<'t, F, WIDTH, T>,
    front: Cursor<'g, T, WIDTH, true>,
    back: Cursor<'g, T, WIDTH, false>,
    is_over: bool,
}

impl<'g, 't, F: Form, const WIDTH: usize, T: Reclaiming> Scan<'g, 't, F, WIDTH, T> {
    pub(super) fn new(
        pinned: &'g Pinned<'t, F, WIDTH, T>,
        [start, end]: [Bound<Vec<u8>>; 2],
    ) -> Self {
        Self {
            pinned,
            front: Cursor::new(start),
            back: Cursor::new(end),
            is_over: false,
        }
    }

    /// As [`next`](Iterator::next), but it lends the key and so allocates nothing.
    #[inline]
    pub fn next_borrowed(&mut self) -> Option<(&[u8], F::Ref<'g>)> {
        Self::step(self.pinned, &mut self.front, &self.back, &mut self.is_over)
    }

    /// As [`next_back`](DoubleEndedIterator::next_back), but it lends the key.
    #[inline]
    pub fn next_back_borrowed(&mut self) -> Option<(&[u8], F::Ref<'g>)> {
        Self::step(self.pinned, &mut self.back, &self.front, &mut self.is_over)
    }

    #[inline(always)]
    fn step<'c, const NEAR: bool, const FAR: bool>(
        pinned: &'g Pinned<'t, F, WIDTH, T>,
        near: &'c mut Cursor<'g, T, WIDTH, NEAR>,
        far: &Cursor<'g, T, WIDTH, FAR>,
        is_over: &mut bool,
    ) -> Option<(&'c [u8], F::Ref<'g>)> {
        if *is_over {
            return None;
        }
        let access = pinned.access();
        let found = near.advance(access).filter(|_| far.has_ahead(near.key()));
        *is_over = found.is_none();
        // SAFETY: The cursor read it from a validated leaf.
        let value = unsafe { Protected::<F>::new::<T>(found?, access.pin) };
        Some((near.key(), value.lend()))
    }
}

/// One end of a scan.
struct Cursor<'g, T: Reclaiming, const W: usize, const ASCENDS: bool> {
    /// Where it starts.
    bound: Bound<Vec<u8>>,
    /// It has yielded a key, which is then the current one.
    is_under_way: bool,
    /// The current key is the first `length` bytes. There is room for two slices after a layer's.
    bytes: Vec<u8>,
    length: usize,
    /// The layers that it is in, outermost first.
    layers: Vec<Layer<'g, T, W>>,
    /// What is left of each layer's current leaf, with the next entry last.
    entries: Vec<Entry>,
}

struct Layer<'g, T: Reclaiming, const W: usize> {
    first_leaf: LeafRef<'g, T, W>,
    /// Where the next leaf is to be read from, and which leaf that probably is.
    onward: Option<(Place, Option<LeafRef<'g, T, W>>)>,
    /// How many of the cursor's entries belong to outer layers.
    outer_entries: usize,
}

impl<'g, T: Reclaiming, const W: usize, const ASCENDS: bool> Cursor<'g, T, W, ASCENDS> {
    fn new(bound: Bound<Vec<u8>>) -> Self {
        Self {
            bound,
            is_under_way: false,
            bytes: Vec::new(),
            length: 0,
            layers: Vec::new(),
            entries: Vec::new(),
        }
    }

    #[inline(always)]
    fn key(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// Whether `key` is on the side that the cursor has yet to go through.
    #[inline(always)]
    fn has_ahead(&self, key: &[u8]) -> bool {
        let is_past = |mark: &[u8]| if ASCENDS { key > mark } else { key < mark };
        match &self.bound {
            _ if self.is_under_way => is_past(self.key()),
            Bound::Unbounded => true,
            Bound::Excluded(bound) => is_past(bound),
            Bound::Included(bound) => is_past(bound) || key == bound,
        }
    }

    /// Moves to the next key, and returns its value. It is not called again after `None`.
    #[inline(always)]
    fn advance(&mut self, access: Access<'g, '_, T, W>) -> Option<Raw> {
        if self.layers.is_empty() {
            self.enter(access.top());
        }
        loop {
            if self.entries.len() == self.layers.last()?.outer_entries {
                self.read_onward(access);
                continue;
            }
            let entry = self.entries.pop()?;
            let (place, start) = (entry.place(), (self.layers.len() - 1) * SLICE_BYTES);
            let slices = &mut self.bytes[start..start + 2 * SLICE_BYTES];
            slices[..SLICE_BYTES].copy_from_slice(&place.slice.to_be_bytes());
            self.length = start + place.length();
            match entry.tail() {
                Tail::Inline(suffix, length) => {
                    slices[SLICE_BYTES..].copy_from_slice(&suffix);
                    self.length += length;
                }
                Tail::Heap(_) => access.with_suffix(&entry, |suffix| self.append(suffix)),
                Tail::Layer(_) => {
                    self.enter(access.layer_of(&entry)?);
                    continue;
                }
            }
            if self.is_under_way || self.has_ahead(self.key()) {
                self.is_under_way = true;
                return Some(entry.value);
            }
        }
    }

    fn append(&mut self, suffix: &[u8]) {
        let end = self.length + suffix.len();
        self.bytes.resize(self.bytes.len().max(end), 0);
        self.bytes[self.length..end].copy_from_slice(suffix);
        self.length = end;
    }

    /// Goes into the layer that the current key is the way to.
    fn enter(&mut self, first_leaf: LeafRef<'g, T, W>) {
        let rest_of_bound = match &self.bound {
            Bound::Included(bound) | Bound::Excluded(bound) if !self.is_under_way => {
                bound.strip_prefix(self.key())
            }
            _ => None,
        };
        let whole = if ASCENDS { Place::FIRST } else { Place::LAST };
        let start = rest_of_bound.map_or(whole, Place::of);
        let room = self.length + 2 * SLICE_BYTES;
        self.bytes.resize(self.bytes.len().max(room), 0);
        self.layers.push(Layer {
            first_leaf,
            onward: Some((start, None)),
            outer_entries: self.entries.len(),
        });
    }

    /// Copies the innermost layer's next leaf, or leaves that layer.
    fn read_onward(&mut self, access: Access<'g, '_, T, W>) {
        let (Some(layer), entries) = (self.layers.last_mut(), &mut self.entries) else {
            return;
        };
        let Some((from, near)) = layer.onward.take() else {
            self.layers.pop();
            return;
        };
        let outer = layer.outer_entries;
        entries.reserve(W);
        let copy = |leaf: &Leaf<T, W>, kinds| {
            let next = leaf.next.get();
            if ASCENDS {
                prefetch::<Leaf<T, W>>(next);
            }
            entries.truncate(outer);
            let slots = leaf.permutation().slots();
            let entry = |slot| leaf.entry(slot, kinds);
            match ASCENDS {
                true => entries.extend(slots.rev().map(entry)),
                false => entries.extend(slots.map(entry)),
            }
            (leaf.limit(kinds), next)
        };
        let reading = match ASCENDS {
            true => access.read::<false, _>(layer.first_leaf, near, from, copy),
            false => access.read::<true, _>(layer.first_leaf, near, from, copy),
        };
        // A layer that has been collected had no key throughout.
        let Some(Reading { floor, result, .. }) = reading else {
            return entries.truncate(outer);
        };
        let is_behind = |it: &Entry| match ASCENDS {
            true => it.place() < from,
            false => it.place() > from,
        };
        while entries.len() > outer && entries.last().is_some_and(is_behind) {
            entries.pop();
        }
        let (limit, next) = result;
        if ASCENDS && limit != Place::END {
            // SAFETY: The version held, and a leaf with a limit has a next.
            layer.onward = Some((limit, Some(unsafe { Ref::follow::<T>(next, access.pin) })));
        } else if !ASCENDS && floor != Place::FIRST {
            // The leaf may have taken over places below `floor`, and the next reading covers those.
            let below = entries[outer..].partition_point(|entry| entry.place() < floor);
            entries.drain(outer..outer + below);
            layer.onward = Some((floor.before(), None));
        }
    }
}

impl<'g, F: Form, const WIDTH: usize, T: Reclaiming> Iterator for Scan<'g, '_, F, WIDTH, T> {
    type Item = (Vec<u8>, F::Ref<'g>);

    fn next(&mut self) -> Option<Self::Item> {
        (self.next_borrowed()).map(|(key, value)| (key.to_vec(), value))
    }
}

impl<F: Form, const WIDTH: usize, T: Reclaiming> DoubleEndedIterator for Scan<'_, '_, F, WIDTH, T> {
    fn next_back(&mut self) -> Option<Self::Item> {
        (self.next_back_borrowed()).map(|(key, value)| (key.to_vec(), value))
    }
}

impl<F: Form, const WIDTH: usize, T: Reclaiming> FusedIterator for Scan<'_, '_, F, WIDTH, T> {}

impl<F: Form, const WIDTH: usize, T: Reclaiming> fmt::Debug for Scan<'_, '_, F, WIDTH, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan")
            .field("start", &self.front.bound)
            .field("end", &self.back.bound)
            .finish_non_exhaustive()
    }
}
