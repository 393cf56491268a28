//! Iteration over a persistent treap, a batch of entries for each hold of the read lock.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::{Bound, RangeBounds};

use serde::de::DeserializeOwned;

use super::PersistentTreapMap;
use super::map::State;
use super::read::owned;
use crate::locks::Locks;
use crate::treap::tree::{InOrder, Side};
use crate::{Error, Result};

/// Batches start small, for a caller who wants only a few entries, and double up to this.
const BATCH_BYTES_MAX: u64 = 256 << 10;
const BATCH_BYTES_FIRST: u64 = 512;

/// Drawn priorities make no tree this tall.
const HEIGHT_ORDINARY_MAX: u64 = 128;

pub(super) struct Range<'a, K, V, L: Locks, Q: ?Sized, R> {
    map: &'a PersistentTreapMap<K, V, L>,
    /// The state, if a transaction holds the lock already.
    held: Option<&'a State<K, V>>,
    range: R,
    ends: [End<K, V>; 2],
    batch_bytes: u64,
    middle: Middle,
    query: PhantomData<fn(&Q)>,
}

struct End<K, V> {
    /// Fetched and not yet given, outermost first.
    fetched: VecDeque<(K, V)>,
    innermost: Option<K>,
}

/// What lies between the entries that the two ends have fetched.
enum Middle {
    Unread,
    Nothing,
    /// A read failed. The entries before it are given first.
    Failed(Error),
}

impl<'a, K, V, L: Locks, Q: Ord + ?Sized, R: RangeBounds<Q>> Range<'a, K, V, L, Q, R>
where
    K: Ord + Borrow<Q> + Clone + DeserializeOwned,
    V: Clone + DeserializeOwned,
{
    pub(super) fn new(
        map: &'a PersistentTreapMap<K, V, L>,
        held: Option<&'a State<K, V>>,
        range: R,
    ) -> Self {
        Self {
            map,
            held,
            range,
            ends: [(); 2].map(|()| End {
                fetched: VecDeque::new(),
                innermost: None,
            }),
            batch_bytes: BATCH_BYTES_FIRST,
            middle: Middle::Unread,
            query: PhantomData,
        }
    }

    fn next_from(&mut self, side: Side) -> Option<Result<(K, V)>> {
        if self.ends[side as usize].fetched.is_empty() && matches!(self.middle, Middle::Unread) {
            self.middle = self.fetch(side).unwrap_or_else(Middle::Failed);
        }
        if let Some(entry) = self.ends[side as usize].fetched.pop_front() {
            return Some(Ok(entry));
        }
        let opposite = &mut self.ends[!side as usize].fetched;
        if let Middle::Failed(error) = std::mem::replace(&mut self.middle, Middle::Nothing) {
            opposite.clear();
            return Some(Err(error));
        }
        opposite.pop_back().map(Ok)
    }

    fn fetch(&mut self, side: Side) -> Result<Middle> {
        let guard;
        let state = match self.held {
            Some(state) => state,
            None => {
                guard = self.map.state.read()?;
                &*guard
            }
        };
        self.map.pager.check_order()?;
        let access = self.map.access();
        let [front, back] = &mut self.ends;
        let start = narrowed(self.range.start_bound(), &front.innermost);
        let end = narrowed(self.range.end_bound(), &back.innermost);
        let (fetched, from) = match side {
            Side::Left => (&mut front.fetched, start),
            Side::Right => (&mut back.fetched, end),
        };
        let mut walk = InOrder::hybrid(&state.tree.root, side);
        walk.seek(&access, from)?;
        let mut room = self.batch_bytes;
        // Each batch starts at the root. In a degenerate tree that would make iteration quadratic,
        // were a batch not as long as the way down to it.
        walk.peek(&access, None)?;
        let mut owed = walk.entered().saturating_sub(HEIGHT_ORDINARY_MAX);
        while room > 0 || owed > 0 {
            owed = owed.saturating_sub(1);
            match walk.next(&access, fetched.back().map(|(key, _)| key))? {
                Some(node) if (start, end).contains(node.key.borrow()) => {
                    room = room.saturating_sub(node.meta.weight.into());
                    fetched.push_back(owned(node));
                }
                _ => return Ok(Middle::Nothing),
            }
        }
        self.ends[side as usize].innermost = fetched.back().map(|(key, _)| key.clone());
        self.batch_bytes = BATCH_BYTES_MAX.min(self.batch_bytes * 2);
        Ok(Middle::Unread)
    }
}

fn narrowed<'a, K: Borrow<Q>, Q: ?Sized>(
    bound: Bound<&'a Q>,
    fetched: &'a Option<K>,
) -> Bound<&'a Q> {
    fetched
        .as_ref()
        .map_or(bound, |key| Bound::Excluded(key.borrow()))
}

impl<K, V, L: Locks, Q: Ord + ?Sized, R: RangeBounds<Q>> Iterator for Range<'_, K, V, L, Q, R>
where
    K: Ord + Borrow<Q> + Clone + DeserializeOwned,
    V: Clone + DeserializeOwned,
{
    type Item = Result<(K, V)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_from(Side::Left)
    }
}

impl<K, V, L: Locks, Q: Ord + ?Sized, R: RangeBounds<Q>> DoubleEndedIterator
    for Range<'_, K, V, L, Q, R>
where
    K: Ord + Borrow<Q> + Clone + DeserializeOwned,
    V: Clone + DeserializeOwned,
{
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_from(Side::Right)
    }
}
