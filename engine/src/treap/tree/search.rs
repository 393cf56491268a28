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

/// Where a search goes on, given a stored node that it will not keep. See [`Source::approach`].
trait Shortcut<K, M: Mode>: Fn(M::Id, Bounds<'_, K>) -> Result<Option<M::Id>, M::Error> {}

impl<K, M: Mode, F> Shortcut<K, M> for F where
    F: Fn(M::Id, Bounds<'_, K>) -> Result<Option<M::Id>, M::Error>
{
}

fn no_shortcut<K, M: Mode>(id: M::Id, _: Bounds<'_, K>) -> Result<Option<M::Id>, M::Error> {
    Ok(Some(id))
}

/// Loads the node `id`, or the one that `shortcut` leads to, for this search alone.
fn pass<'a, K, V, M: Mode, S: Source<K, V, M>>(
    id: M::Id,
    source: &S,
    bounds: Bounds<'_, K>,
    shortcut: &impl Shortcut<K, M>,
) -> Result<Found<'a, K, V, M>, M::Error> {
    let load = |id| Ok(Held::Transient(id, source.load(id, bounds)?));
    shortcut(id, bounds)?.map(load).transpose()
}

/// One step of a search, from a resident node.
fn follow<'a, K, V, M: Mode, S: Source<K, V, M>>(
    link: &'a Link<K, V, M>,
    source: &S,
    bounds: Bounds<'_, K>,
    room: &mut Room,
    shortcut: &impl Shortcut<K, M>,
) -> Result<Found<'a, K, V, M>, M::Error> {
    let node = match link.edge() {
        Edge::Absent => return Ok(None),
        Edge::Resident(node) => node,
        Edge::Evicted(id) if *room == Room::None => return pass(id, source, bounds, shortcut),
        Edge::Evicted(id) => {
            let loaded = source.load(id, bounds)?;
            if !source.may_keep(&loaded.meta) {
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
    /// The node of `key`. The path is left resident, as far as the source has room for it.
    #[inline]
    pub(in crate::treap) fn find<'a, Q: Ord + ?Sized, S: Source<K, V, M>>(
        &'a self,
        source: &S,
        key: &Q,
    ) -> Result<Found<'a, K, V, M>, M::Error>
    where
        K: Borrow<Q>,
    {
        let steer = |node: &Node<K, V, M>| side_of(key, &node.key);
        self.search(source, steer, |id, bounds: Bounds<'_, K>| {
            source.approach(id, bounds, key)
        })
    }

    /// Goes to whichever side `steer` says, and returns the node at which it says `None`.
    #[inline]
    fn search<'a, S: Source<K, V, M>>(
        &'a self,
        source: &S,
        steer: impl Fn(&Node<K, V, M>) -> Option<Side>,
        shortcut: impl Shortcut<K, M>,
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
            Some(_) => self.search_and_load(source, steer, shortcut),
        }
    }

    #[inline(never)]
    fn search_and_load<'a, S: Source<K, V, M>>(
        &'a self,
        source: &S,
        mut steer: impl FnMut(&Node<K, V, M>) -> Option<Side>,
        shortcut: impl Shortcut<K, M>,
    ) -> Result<Found<'a, K, V, M>, M::Error> {
        let room = &mut source.room();
        // The nearest ancestor on each side.
        let mut ancestors: [Found<'a, K, V, M>; 2] = [None, None];
        let mut next = follow(&self.root, source, Bounds::NONE, room, &shortcut);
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
            next = match (resident, edge) {
                (Some(node), _) => follow(&node[side], source, bounds, room, &shortcut),
                (None, Edge::Evicted(id)) => pass(id, source, bounds, &shortcut),
                (None, _) => Ok(None),
            };
        }
    }

    /// As [`find`](Self::find), showing `visit` each node on the way.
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
        let steer = |node: &Node<K, V, M>| {
            visited = visit(node);
            visited.as_ref().ok().and_then(|()| side_of(key, &node.key))
        };
        let found = self.search_and_load(source, steer, no_shortcut::<K, M>)?;
        Ok(visited.map(|()| found))
    }

    /// The node furthest to `side`.
    pub(in crate::treap) fn extreme<S: Source<K, V, M>>(
        &self,
        source: &S,
        side: Side,
    ) -> Result<Found<'_, K, V, M>, M::Error> {
        self.search(
            source,
            |node| (!node[side].is_absent()).then_some(side),
            no_shortcut::<K, M>,
        )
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
