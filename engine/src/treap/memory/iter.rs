//! Iteration over an in-memory treap, from both ends.

use std::borrow::Borrow;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::RangeBounds;

use super::{InMemory, resident};
use crate::treap::tree::{InOrder, Link, Side};

/// The entries of a [`TreapMap`](super::TreapMap), or of a range of it, in order of key.
pub struct Iter<'a, K, V> {
    /// A walk from each side, until they have met.
    walks: Option<[InOrder<'a, K, V, InMemory>; 2]>,
}

impl<'a, K, V> Iter<'a, K, V> {
    pub(super) fn all(root: &'a Link<K, V, InMemory>) -> Self {
        Self {
            walks: Some(Self::walks(root)),
        }
    }

    pub(super) fn range<Q: Ord + ?Sized>(
        root: &'a Link<K, V, InMemory>,
        range: impl RangeBounds<Q>,
    ) -> Self
    where
        K: Borrow<Q>,
    {
        let [mut front, mut back] = Self::walks(root);
        let Ok(()) = front.seek(&InMemory, range.start_bound());
        let Ok(()) = back.seek(&InMemory, range.end_bound());
        let Ok(first) = front.peek(&InMemory, None);
        let any = first.is_some_and(|first| range.contains(first.key.borrow()));
        Self {
            walks: any.then_some([front, back]),
        }
    }

    fn walks(root: &'a Link<K, V, InMemory>) -> [InOrder<'a, K, V, InMemory>; 2] {
        [Side::Left, Side::Right].map(|side| InOrder::hybrid(root, side))
    }

    fn next_from(&mut self, side: Side) -> Option<(&'a K, &'a V)> {
        let walks = self.walks.as_mut()?;
        let Ok(node) = walks[side as usize].next(&InMemory, None);
        let node = resident(node?);
        let Ok(opposite) = walks[!side as usize].peek(&InMemory, None);
        if opposite.is_none_or(|opposite| std::ptr::eq(node, &**opposite)) {
            self.walks = None;
        }
        Some((&node.key, &node.payload))
    }
}

impl<'a, K, V> Iterator for Iter<'a, K, V> {
    type Item = (&'a K, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        self.next_from(Side::Left)
    }
}

impl<K, V> DoubleEndedIterator for Iter<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_from(Side::Right)
    }
}

impl<K, V> FusedIterator for Iter<'_, K, V> {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

/// The keys of a [`TreapSet`](super::TreapSet), or of a range of it, in order.
#[derive(Debug)]
pub struct Keys<'a, K>(pub(super) Iter<'a, K, ()>);

impl<'a, K> Iterator for Keys<'a, K> {
    type Item = &'a K;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|(key, ())| key)
    }
}

impl<K> DoubleEndedIterator for Keys<'_, K> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back().map(|(key, ())| key)
    }
}

impl<K> FusedIterator for Keys<'_, K> {}
