//! Going down from the root to one node.

use std::borrow::Borrow;
use std::cmp::Ordering;

use super::{Held, Link, Mode, Node, Side, Source, Tree};
use crate::hooks::Bug;

type Found<'a, K, V, M> = Option<Held<'a, K, V, M>>;
/// What was found, or the error with which a visitor stopped the search.
type Traced<'a, K, V, M, E> = Result<Found<'a, K, V, M>, E>;

/// The side of `node_key` on which `key` belongs, or `None` if it is that key.
pub(in crate::treap) fn side_of<K: Borrow<Q>, Q: Ord + ?Sized>(
    key: &Q,
    node_key: &K,
) -> Option<Side> {
    match key.cmp(node_key.borrow()) {
        Ordering::Less => Some(Side::Left),
        Ordering::Equal => None,
        Ordering::Greater => Some(Side::Right),
    }
}

/// How many of the nodes that it loads a search may leave in memory, from the top of its path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::treap) enum Room {
    None,
    ForOne,
    Ample,
}

/// One step of a search. Left to the compiler, it may be a call for each node on the path.
#[inline(always)]
fn follow<'a, K, V, M: Mode, S: Source<K, V, M>>(
    link: &'a Link<K, V, M>,
    source: &S,
    room: &mut Room,
) -> Result<Found<'a, K, V, M>, M::Error> {
    if link.resident().is_none() {
        match room {
            Room::None => return Held::borrow_or_load(link.edge(), source),
            Room::ForOne => *room = Room::None,
            Room::Ample => {}
        }
    }
    Ok(link.hydrate(source)?.map(Held::Resident))
}

impl<K, V, M: Mode> Tree<K, V, M> {
    /// Goes to whichever side `steer` says, and returns the node at which it says `None`.
    ///
    /// The path is left resident, as far as the source has room for it.
    pub(in crate::treap) fn search<'a, S: Source<K, V, M>>(
        &'a self,
        source: &S,
        mut steer: impl FnMut(&Node<K, V, M>) -> Option<Side>,
    ) -> Result<Found<'a, K, V, M>, M::Error> {
        let room = &mut source.room();
        let mut next = follow(&self.root, source, room);
        loop {
            if next.is_err() && source.planted(Bug::ReadErrorAsAbsent) {
                return Ok(None);
            }
            let Some(node) = next? else {
                return Ok(None);
            };
            next = match (steer(&node), node) {
                (None, node) => return Ok(Some(node)),
                (Some(side), Held::Resident(node)) => follow(&node[side], source, room),
                (Some(side), node) => Held::borrow_or_load(node.edge(side), source),
            };
        }
    }

    /// As [`search`](Self::search) for `key`, showing `visit` each node on the way.
    pub(in crate::treap) fn trace<'a, Q: Ord + ?Sized, E, S: Source<K, V, M>>(
        &'a self,
        source: &S,
        key: &Q,
        mut visit: impl FnMut(&Node<K, V, M>) -> Result<(), E>,
    ) -> Result<Traced<'a, K, V, M, E>, M::Error>
    where
        K: Borrow<Q>,
    {
        let mut visited = Ok(());
        let found = self.search(source, |node| {
            visited = visit(node);
            visited.as_ref().ok().and_then(|()| side_of(key, &node.key))
        })?;
        Ok(visited.map(|()| found))
    }

    /// The node furthest to `side`.
    pub(in crate::treap) fn extreme<S: Source<K, V, M>>(
        &self,
        source: &S,
        side: Side,
    ) -> Result<Found<'_, K, V, M>, M::Error> {
        self.search(source, |node| (!node[side].is_absent()).then_some(side))
    }

    /// The link to `key`, or the one at which the resident part of its path ends.
    pub(in crate::treap) fn resident_link_mut<Q: Ord + ?Sized>(
        &mut self,
        key: &Q,
    ) -> &mut Link<K, V, M>
    where
        K: Borrow<Q>,
    {
        let mut link = &mut self.root;
        while let Some(side) = link.resident().and_then(|node| side_of(key, &node.key)) {
            link = &mut link.resident_mut().expect("it was resident a moment ago")[side];
        }
        link
    }
}
