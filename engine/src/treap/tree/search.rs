//! Going down from the root to one node.

use std::borrow::Borrow;
use std::cmp::Ordering;

use super::{Bounds, Edge, Held, Link, Mode, Node, Side, Source, Tree};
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

/// One step of a search, from a resident node.
fn follow<'a, K, V, M: Mode, S: Source<K, V, M>>(
    link: &'a Link<K, V, M>,
    source: &S,
    bounds: Bounds<'_, K>,
    room: &mut Room,
) -> Result<Found<'a, K, V, M>, M::Error> {
    let node = match link.edge() {
        Edge::Absent => return Ok(None),
        Edge::Resident(node) => node,
        Edge::Evicted(id) => {
            let loaded = source.load(id, bounds)?;
            if *room == Room::None || !source.may_keep(&loaded.meta) {
                return Ok(Some(Held::Transient(id, loaded)));
            }
            if *room == Room::ForOne {
                *room = Room::None;
            }
            link.fill(loaded, source)
        }
    };
    Ok(Some(Held::Resident(node.used(source))))
}

impl<K, V, M: Mode> Tree<K, V, M> {
    /// Goes to whichever side `steer` says, and returns the node at which it says `None`.
    ///
    /// The path is left resident, as far as the source has room for it.
    #[inline]
    pub(in crate::treap) fn search<'a, S: Source<K, V, M>>(
        &'a self,
        source: &S,
        steer: impl Fn(&Node<K, V, M>) -> Option<Side>,
    ) -> Result<Found<'a, K, V, M>, M::Error> {
        let mut link = &self.root;
        while let Some(node) = link.resident() {
            match steer(node.used(source)) {
                Some(side) => link = &node[side],
                None => return Ok(Some(Held::Resident(node))),
            }
        }
        match link.id {
            None => Ok(None),
            // Starting again spares a search that loads nothing the cost of keeping its bounds.
            Some(_) => self.search_and_load(source, steer),
        }
    }

    #[inline(never)]
    fn search_and_load<'a, S: Source<K, V, M>>(
        &'a self,
        source: &S,
        mut steer: impl FnMut(&Node<K, V, M>) -> Option<Side>,
    ) -> Result<Found<'a, K, V, M>, M::Error> {
        let room = &mut source.room();
        // The nearest ancestor on each side.
        let mut ancestors: [Found<'a, K, V, M>; 2] = [None, None];
        let mut next = follow(&self.root, source, Bounds::NONE, room);
        loop {
            if next.is_err() && source.planted(Bug::ReadErrorAsAbsent) {
                return Ok(None);
            }
            let Some(node) = next? else {
                return Ok(None);
            };
            let Some(side) = steer(&node) else {
                return Ok(Some(node));
            };
            let (resident, edge) = (node.resident(), node.edge(side));
            ancestors[!side as usize] = Some(node);
            let bounds = Bounds::new(|side| Some(&ancestors[side as usize].as_ref()?.key));
            next = match resident {
                Some(node) => follow(&node[side], source, bounds, room),
                None => Held::borrow_or_load(edge, source, || bounds),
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
        let found = self.search_and_load(source, |node| {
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
