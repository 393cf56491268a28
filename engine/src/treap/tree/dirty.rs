//! The nodes that a commit writes.
//!
//! They are found, and later made clean, level by level. A walk in depth would wait for memory at
//! each node, whereas the nodes of one level can be fetched together.

use std::collections::VecDeque;

use super::{Link, Mode, Node, Side};

/// A node is asked for from memory this many ahead of its turn.
const PREFETCH_DISTANCE: usize = 12;

/// The dirty nodes of a tree, in the order in which they are written. None is below a clean one.
///
/// Children come before their parent, and of two subtrees the larger comes last. Most searches go on
/// into the larger, so a node is mostly followed on their path by its neighbour in the file.
pub(in crate::treap) struct Dirty<'a, K, V, M: Mode> {
    /// Each with the side of the dirty child that comes last.
    post_order: Vec<(&'a Node<K, V, M>, Side)>,
    /// Level by level, each node's place in `post_order`.
    places: Vec<usize>,
}

/// An id for each dirty node, level by level.
pub(in crate::treap) struct Naming<M: Mode>(Vec<M::Id>);

impl<'a, K, V, M: Mode> Dirty<'a, K, V, M> {
    pub(in crate::treap) fn below(root: &'a Link<K, V, M>) -> Self {
        let dirty = |link: &'a Link<K, V, M>| link.resident().filter(|_| link.is_dirty());
        let mut by_level = Vec::from_iter(dirty(root));
        // The children of the node at `index` are from `bounds[index]` to the next bound.
        let mut bounds = vec![by_level.len()];
        while let Some(node) = by_level.get(bounds.len() - 1) {
            by_level.extend(node.children.iter().filter_map(dirty));
            (by_level.get(bounds.len() + PREFETCH_DISTANCE)).inspect(|it| it.prefetch_links());
            bounds.push(by_level.len());
        }
        let (places, last_sides) = post_order_places(&bounds);
        let mut post_order = Vec::from_iter(by_level.iter().map(|&node| (node, Side::Right)));
        for (node, &place) in by_level.into_iter().zip(last_sides).zip(&places) {
            post_order[place] = node;
        }
        Self { post_order, places }
    }

    pub(in crate::treap) fn len(&self) -> usize {
        self.places.len()
    }

    /// Each node, and if it has two dirty children then the side of the one that came last.
    pub(in crate::treap) fn post_order(&self) -> impl Iterator<Item = (&'a Node<K, V, M>, Side)> {
        self.post_order.iter().enumerate().map(|(place, &node)| {
            (self.post_order.get(place + PREFETCH_DISTANCE)).inspect(|it| it.0.prefetch_all());
            node
        })
    }

    /// `ids` has one for each node, in post-order.
    pub(in crate::treap) fn name(&self, ids: &[M::Id]) -> Naming<M> {
        Naming(self.places.iter().map(|&place| ids[place]).collect())
    }
}

fn post_order_places(bounds: &[usize]) -> (Vec<usize>, Vec<Side>) {
    let (count, children) = (bounds.len() - 1, |index| bounds[index]..bounds[index + 1]);
    let mut sizes = vec![0; count];
    for index in (0..count).rev() {
        sizes[index] = 1 + sizes[children(index)].iter().sum::<usize>();
    }
    // Until its own turn, a node has the place at which its subtree begins.
    let (mut places, mut last_sides) = (vec![0; count], vec![Side::Right; count]);
    for index in 0..count {
        let mut place = |child: usize| {
            places[child] = places[index];
            places[index] += sizes[child];
        };
        match sizes[children(index)] {
            [left, right] if left > right => {
                last_sides[index] = Side::Left;
                children(index).rev().for_each(&mut place);
            }
            _ => children(index).for_each(&mut place),
        }
    }
    (places, last_sides)
}

impl<M: Mode> Naming<M> {
    /// Makes the dirty nodes clean under their new ids, and shows `cleaned` each. The tree has not
    /// changed since they were named.
    pub(in crate::treap) fn apply<K, V>(
        self,
        root: &mut Link<K, V, M>,
        mut cleaned: impl FnMut(&mut M::Meta),
    ) {
        let mut pending = VecDeque::from([root]);
        for id in self.0 {
            let link = pending.pop_front().expect("each id is for a dirty link");
            link.id = Some(id);
            let node = link.resident_mut().expect("a dirty link has a node");
            cleaned(&mut node.meta);
            pending.extend(node.children.iter_mut().filter(|it| it.is_dirty()));
            (pending.get(PREFETCH_DISTANCE)).inspect(|it| it.prefetch());
        }
    }
}
